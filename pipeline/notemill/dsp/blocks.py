"""Working through a long recording in overlapping blocks, so that the working memory does not grow with it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from notemill.music import FRAMES_PER_S, HOP_SAMPLES, N_KEYS, Array, Notes, Posteriors, frame_count, to_frames


def overlapping_blocks(audio: Array, n_blocks: int, *, margin_frames: int) -> Iterator[tuple[Array, slice, slice]]:
    """Each block's samples with its margins, and its own frames: counted in those samples, and in the whole."""
    for first, last in pairwise(np.linspace(0, frame_count(len(audio)), n_blocks + 1).astype(int).tolist()):
        start = max(first - margin_frames, 0)
        samples = audio[start * HOP_SAMPLES : (last + margin_frames) * HOP_SAMPLES]
        yield samples, slice(first - start, last - start), slice(first, last)


def hear_in_blocks(
    hear: Callable[[Array], Posteriors], audio: Array, n_blocks: int, *, margin_frames: int
) -> Posteriors:
    """What `hear` makes of each block, joined. A note belongs to the block in which it starts."""
    n_frames = frame_count(len(audio))
    sounding, struck = np.zeros((2, n_frames, N_KEYS), dtype=np.float32)
    tables, melodies = [], []
    part_names: tuple[str, ...] = ()
    for samples, own, place in overlapping_blocks(audio, n_blocks, margin_frames=margin_frames):
        heard = hear(samples)
        sounding[place], struck[place] = heard.sounding[own], heard.struck[own]
        onsets = to_frames(heard.notes.onset_s)
        starting = heard.notes[(onsets >= own.start) & (onsets < own.stop)]
        tables.append(starting.retimed(partial(np.add, (place.start - own.start) / FRAMES_PER_S)))
        if heard.f0_hz is not None:
            melodies.append(heard.f0_hz[own])
        part_names = heard.part_names or part_names
    f0_hz = np.concatenate(melodies, dtype=np.float32) if melodies else None
    return Posteriors(sounding, struck, Notes.concatenate(tables), f0_hz, part_names)
