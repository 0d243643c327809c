"""Recordings of single notes, made ready to be played as an instrument."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from notemill.dsp.single_note import extent
from notemill.formats.sf2 import Sample
from notemill.music import RATE_HZ, Array

_LENGTH_S = 8.0
_GRAIN_S = 0.6
_RELEASE_S = 0.7
_ATTACK_SAMPLES = RATE_HZ // 4


def as_samples(notes: Sequence[tuple[Array, int]]) -> list[Sample]:
    """(audio, pitch) pairs, trimmed to their attacks, lengthened and levelled. Those of a pitch go softest first."""
    trimmed = []
    for audio, pitch in notes:
        onset_s, _end_s, silent_s = extent(audio, pitch)
        tone = audio[round(max(onset_s - 0.005, 0) * RATE_HZ) : round(silent_s * RATE_HZ)]
        trimmed.append((float(tone[:_ATTACK_SAMPLES].std()), _lengthened(tone), pitch))
    samples = []
    for level, tone, pitch in sorted(trimmed, key=lambda each: each[0]):
        # Velocity sets the level, so the layers only differ in timbre. High notes are softer, as on any instrument.
        gain = min(0.1 * 2 ** (-max(pitch - 66, 0) / 20) / max(level, 1e-9), 0.99 / np.abs(tone).max())
        samples.append(Sample(tone * gain, pitch, _RELEASE_S))
    return samples


def _lengthened(tone: Array) -> Array:
    """A recording that stops early would leave a held note labelled but silent. Its late sound is repeated instead."""
    grain_length = 2 * round(min(_GRAIN_S * RATE_HZ, 0.3 * len(tone)) / 2)
    n_samples, hop = round(_LENGTH_S * RATE_HZ), grain_length // 2
    if len(tone) >= n_samples or hop < 400:
        return tone
    start = round(0.75 * len(tone)) - grain_length  # Before the player's own release or an editor's fade.
    grain, earlier = tone[start : start + grain_length], tone[start - grain_length : start]
    decay = min(float(grain.std() / max(earlier.std(), 1e-9)), 1.0) ** 0.5
    window = np.sin(np.pi * (np.arange(grain_length) + 0.5) / grain_length)
    out = np.zeros(n_samples + grain_length, dtype=np.float32)
    out[: start + grain_length] = tone[: start + grain_length]
    out[start + hop : start + grain_length] *= window[hop:]
    for count, first in enumerate(range(start + hop, n_samples, hop), start=1):
        out[first : first + grain_length] += grain * window * decay**count
    return out[:n_samples]
