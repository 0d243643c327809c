"""The last stage: Viterbi draws each key's notes from its onsets and its held margins."""

from __future__ import annotations

import numpy as np
from numba import njit

from notemill.models.tied.proposals import Onsets
from notemill.music import FRAMES_PER_S, LOWEST_PITCH, N_KEYS, Array, Notes

_SHORTEST_FRAMES = 4


def draw_notes(held: Array, onsets: Onsets, confidence: Array, *, held_threshold: float, start_cost: float) -> Notes:
    """Notes from held margins (frames, 88). Every onset starts one; `start_cost` is the price of one without."""
    struck_at = onsets.frames.clip(0, len(held) - 1)
    by_key = np.lexsort((struck_at, onsets.keys))
    found = _viterbi(held, struck_at, onsets.keys, by_key, held_threshold, start_cost)
    key, first, last, onset = found.T
    starts = np.where(onset >= 0, np.r_[onsets.times_in_frames, 0][onset].clip(0), first)
    # A note that no onset announced is heard well enough, but its start is a guess.
    sureness = np.r_[confidence, 0.5][onset]
    ends = np.maximum(last - 0.5, starts + 1)
    return Notes.of(starts / FRAMES_PER_S, ends / FRAMES_PER_S, key + LOWEST_PITCH, confidence=sureness).sorted()


def lengthened(notes: Notes, by_s: float) -> Notes:
    """Notes that end later, but never past their key's next onset. Labels may end with the key, or with the sound."""
    order = np.lexsort((notes.onset_s, notes.pitch))
    next_onset_s = np.full(len(notes), np.inf)
    next_onset_s[order[:-1]] = np.where(np.diff(notes.pitch[order]) == 0, notes.onset_s[order[1:]], np.inf)
    ends_s = np.minimum(notes.release_s + by_s, next_onset_s)
    return notes.with_columns(release_s=ends_s, offset_s=ends_s)


@njit(cache=True, nogil=True)
def _viterbi(held: Array, struck_at: Array, keys: Array, by_key: Array, threshold: float, start_cost: float) -> Array:
    """Rows of (key, first frame, frame after the last, onset or -1): the best path through off and on, for each key."""
    n_frames = len(held)
    found = [(0, 0, 0, 0) for _ in range(0)]
    onset_at = np.empty(n_frames, dtype=np.int64)
    on_from_off, off_from_on = np.empty(n_frames, dtype=np.bool_), np.empty(n_frames, dtype=np.bool_)
    next_onset = 0
    for key in range(N_KEYS):
        onset_at[:] = -1
        while next_onset < len(by_key) and keys[by_key[next_onset]] == key:
            onset_at[struck_at[by_key[next_onset]]] = by_key[next_onset]
            next_onset += 1
        off, on, forced_until = 0.0, -np.inf, 0
        for frame in range(n_frames):
            if onset_at[frame] >= 0:
                forced_until = frame + _SHORTEST_FRAMES
            entering = off if onset_at[frame] >= 0 else off - start_cost
            on_from_off[frame], off_from_on[frame] = entering > on, on > off
            off, on = (
                -np.inf if frame < forced_until else max(off, on),
                max(on, entering) + held[frame, key] - threshold,
            )
        is_on, end = on > off, n_frames
        for frame in range(n_frames - 1, -1, -1):
            if not is_on:
                is_on, end = off_from_on[frame], frame
            elif onset_at[frame] >= 0 or on_from_off[frame]:
                if onset_at[frame] >= 0 or end - frame >= 2 * _SHORTEST_FRAMES:
                    found.append((key, frame, end, onset_at[frame]))
                is_on, end = not on_from_off[frame], frame
    rows = np.empty((len(found), 4), dtype=np.int64)
    for i, row in enumerate(found):
        rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3] = row
    return rows
