"""Notes from one voice's F0."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import uniform_filter1d

from notemill.dsp.viterbi import viterbi
from notemill.music import FRAMES_PER_S, Array, Notes, hz_to_midi

SHORTEST_FRAMES = 5
_NEW_NOTE_COST = 6.0  # In frames a semitone off: more than half a cycle of wide vibrato can pay.
_WORST_FRAME_COST = 2.0
_VIBRATO_FRAMES = 17


def notes_of_f0(hz: Array, confidence: Array, *, part: int = 0) -> Notes:
    """Cut an F0 track (0 or less where unvoiced) into notes, through vibrato and scoops.

    A pitch that is repeated with no unvoiced frame between stays one note.
    """
    (frames,) = np.nonzero(hz > 0)
    if not len(frames):
        return Notes.of()
    pitch = hz_to_midi(hz[frames])
    # A vibrato lingers at its extremes, so it is averaged out first. A tuning that is still unclear is left in.
    tuning = np.exp(2j * np.pi * uniform_filter1d(pitch, _VIBRATO_FRAMES)).mean()
    pitch -= np.angle(tuning) / (2 * np.pi) * (abs(tuning) > 0.2)
    keys = np.unique(np.rint(pitch))
    moves = -_NEW_NOTE_COST * (1 - np.eye(len(keys)))
    notes = []
    for run in np.split(np.arange(len(frames)), np.flatnonzero(np.diff(frames) > 1) + 1):
        path = viterbi(-np.minimum((pitch[run, None] - keys) ** 2, _WORST_FRAME_COST), moves)
        starts = np.flatnonzero(np.diff(path, prepend=-1))
        for key, held in zip(keys[path[starts]], np.split(frames[run], starts[1:]), strict=True):
            if len(held) >= SHORTEST_FRAMES:
                notes.append((held[0], held[-1] + 1, key, confidence[held].mean()))
    first, stop, key, sureness = np.array(notes).reshape(-1, 4).T
    return Notes.of(first / FRAMES_PER_S, stop / FRAMES_PER_S, key, part=part, confidence=sureness)
