"""What the second held SVM sees: the first one's verdicts on this note, and on the notes that go with it.

A chord's keys mostly rise together, and a passage keeps one articulation. So a note that cannot be heard to end can
follow the notes that can.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from notemill.models.tied.held import ABSENT_SCORE, CHORD_FRAMES, STRIDE_FRAMES, Cells
from notemill.music import N_KEYS, Array

_OWN_ROWS = np.array([-6, -3, -1, 0, 1, 2, 4, 8])  # Of the grid, before and after a cell.
_HAND_SEMITONES, _VOICE_SEMITONES = 12, 5
_REACH_FRAMES, _FADE_FRAMES = 300, 150
# The other notes are put in groups: those struck with this one, then those struck before or after it.
_OCTAVE, _SAME_HAND, _OTHER_HAND, _SAME_KEY, _SAME_VOICE, _OTHER_VOICE = range(6)
_N_GROUPS = 6
_OWN_WEIGHT = 0.05  # An empty group agrees with the note itself.


def agreement_rows(cells: Cells, grid: Array) -> Array:
    """Bytes for each cell, given the first SVM's margins on the grid."""
    rows = cells.frames // STRIDE_FRAMES
    own = grid[(rows[:, None] + _OWN_ROWS).clip(0, len(grid) - 1), cells.keys[:, None]]
    ages = cells.frames - np.r_[cells.struck_at, 0][cells.notes]
    so_far = _since_onset(grid[rows, cells.keys], cells.notes, ages, len(cells.struck_at))
    means, weights = _at_the_same_age(grid, cells.frames, cells.keys, cells.notes, cells.struck_at, cells.struck_keys)
    margins = 40 * (np.hstack([own, so_far, means]) - ABSENT_SCORE)
    counts = 50 * np.log1p(np.hstack([weights, _fingers_down(grid, rows, cells.keys)]))
    return np.hstack([np.hstack([margins, counts]).clip(0, 200).astype(np.uint8), cells.story])


def _fingers_down(grid: Array, rows: Array, keys: Array) -> Array:
    """About how many other keys are held within a hand's reach, below and above."""
    before = np.pad(np.cumsum((grid + 0.5).clip(0, 1), axis=1), ((0, 0), (1, 0)))
    edges = (keys[:, None] + np.array([-_HAND_SEMITONES, 0, 1, _HAND_SEMITONES + 1])).clip(0, N_KEYS)
    return np.asarray(np.diff(before[rows[:, None], edges], axis=1)[:, ::2])


@njit(cache=True, nogil=True)
def _since_onset(margins: Array, notes: Array, ages_frames: Array, n_notes: int) -> Array:
    """The lowest and the mean of each cell's note's margins, up to that cell."""
    found = np.full((len(notes), 2), ABSENT_SCORE, dtype=np.float32)
    lowest, total, count = np.full(n_notes, 2.0), np.zeros(n_notes), np.zeros(n_notes)
    for cell, note in enumerate(notes):
        if note >= 0:
            if ages_frames[cell] >= STRIDE_FRAMES:
                lowest[note] = min(lowest[note], margins[cell])
            total[note] += margins[cell]
            count[note] += 1
            found[cell, 0], found[cell, 1] = lowest[note], total[note] / count[note]
    return found


@njit(cache=True, nogil=True, fastmath=True)
def _at_the_same_age(
    grid: Array, frames: Array, keys: Array, notes: Array, struck_at: Array, struck_keys: Array
) -> tuple[Array, Array]:
    """For each cell and group: the mean margin of those notes when they are as old, and their total weight."""
    means = np.full((len(notes), _N_GROUPS), ABSENT_SCORE, dtype=np.float32)
    weights = np.zeros_like(means)
    fading = np.exp(-np.arange(_REACH_FRAMES + 1) / _FADE_FRAMES)
    firsts, lasts = (
        np.searchsorted(struck_at, struck_at - _REACH_FRAMES),
        np.searchsorted(struck_at, struck_at + _REACH_FRAMES),
    )
    for cell, note in enumerate(notes):
        if note < 0:
            continue
        sums, weight = means[cell], weights[cell]
        sums[:] = _OWN_WEIGHT * grid[frames[cell] // STRIDE_FRAMES, keys[cell]]
        for other in range(firsts[note], lasts[note]):
            later, apart = struck_at[other] - struck_at[note], abs(struck_keys[other] - keys[cell])
            row = (frames[cell] + later + STRIDE_FRAMES // 2) // STRIDE_FRAMES
            if other == note or row >= len(grid):
                continue
            if abs(later) <= CHORD_FRAMES:
                group = _OCTAVE if apart == 12 else _SAME_HAND if apart <= _HAND_SEMITONES else _OTHER_HAND
            else:
                group = _SAME_KEY if apart == 0 else _SAME_VOICE if apart <= _VOICE_SEMITONES else _OTHER_VOICE
            sums[group] += fading[abs(later)] * max(grid[row, struck_keys[other]], -1.5)
            weight[group] += fading[abs(later)]
        for group in range(_N_GROUPS):
            sums[group] /= weight[group] + _OWN_WEIGHT
    return means, weights
