"""Turn keys and a pitch bend into the semitones that a listener would write down."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from notemill.music import Array, Curve, Notes

_SETTLED_S = 0.12  # Longer than any one swing of a vibrato stays near another semitone.
_IN_TUNE_SEMITONES = 0.35
_SHORTEST_VIBRATO_S = 0.3


def bent_notes(keys: Notes, bend: Curve) -> Notes:
    """Move each key by its bend. Where the bend settles on another semitone, a tied note starts."""
    if not len(bend.values) or np.abs(bend.values).max() < 0.5:
        return keys
    steps = np.rint(np.r_[0.0, bend.values])
    crossings_s = bend.times_s[np.diff(steps) != 0]
    first = np.searchsorted(crossings_s, keys.onset_s, side="right")
    is_steady = np.searchsorted(crossings_s, keys.offset_s, side="left") <= first
    steady = keys[is_steady]
    steady = steady.with_columns(pitch=steady.pitch + steps[np.searchsorted(bend.times_s, steady.onset_s, "right")])

    # The integral of the bend gives its mean over any stretch from two look-ups.
    knots_s = np.r_[bend.times_s, max(keys.end_s, bend.times_s[-1]) + 1]
    integral = np.r_[0.0, np.cumsum(np.diff(knots_s) * bend.values)]
    pieces: list[tuple[int, float, float, int]] = []
    for row in np.flatnonzero(~is_steady).tolist():
        onset_s, offset_s = keys.onset_s[row], keys.offset_s[row]
        edges_s = np.r_[onset_s, crossings_s[first[row] : np.searchsorted(crossings_s, offset_s)], offset_s]
        knot = np.searchsorted(knots_s, edges_s, side="right") - 1
        areas = np.where(knot < 0, 0.0, integral[knot] + (edges_s - knots_s[knot]) * bend.values[knot.clip(0)])
        starts_s, shifts = _settled_pitches(edges_s, areas)
        pieces += zip([row] * len(shifts), starts_s, [*starts_s[1:], offset_s], shifts, strict=True)
    if not pieces:
        return steady
    rows, piece_onset_s, piece_offset_s, semitones = map(np.array, zip(*pieces, strict=True))
    moving = keys[rows]
    moving = moving.with_columns(
        onset_s=piece_onset_s,
        release_s=np.clip(moving.release_s, piece_onset_s, piece_offset_s),
        offset_s=piece_offset_s,
        pitch=moving.pitch + semitones,
        tied=moving.tied | (piece_onset_s > moving.onset_s),
    )
    return Notes.concatenate([steady, moving])


def _settled_pitches(edges_s: Array, areas: Array) -> tuple[list[float], list[int]]:
    """Start times and shifts for one note, whose bend rounds to a new semitone at each inner edge."""

    def mean(first: int, last: int) -> float:
        return float((areas[last] - areas[first]) / (edges_s[last] - edges_s[first]))

    lengths_s = np.diff(edges_s)
    means = np.diff(areas) / lengths_s
    long_runs = np.flatnonzero(lengths_s >= _SETTLED_S).tolist()
    stretches = [(run, run + 1) for run in long_runs]
    for before, after in pairwise([-1, *long_runs, len(means)]):
        # A wide vibrato never rests, but has a centre. A slide has none.
        n_turns = np.count_nonzero(np.diff(np.sign(np.diff(means[before + 1 : after]))))
        if n_turns >= 2 and edges_s[after] - edges_s[before + 1] >= _SHORTEST_VIBRATO_S:
            stretches.append((before + 1, after))
    starts_s: list[float] = []
    shifts: list[int] = []
    for first, last in sorted(stretches):
        level = mean(first, last)
        if abs(level - round(level)) <= _IN_TUNE_SEMITONES and shifts[-1:] != [round(level)]:
            starts_s.append(edges_s[first] if shifts else edges_s[0])
            shifts.append(round(level))
    if shifts:
        return starts_s, shifts
    # Nothing settles: take the semitone that is held for half the note or, failing that, the mean.
    longest = int(np.argmax(lengths_s))
    return [edges_s[0]], [round(means[longest] if 2 * lengths_s[longest] >= lengths_s.sum() else mean(0, -1))]
