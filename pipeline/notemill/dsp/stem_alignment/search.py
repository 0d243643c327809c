"""The rough search: the stem's transposition, and a DTW path through each stretch that it shares with the mix."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from notemill.dsp.dtw import Stretch, banded_path, matching_stretches, pooled, row_lengths
from notemill.dsp.stem_alignment.features import transposed
from notemill.music import Array

_POOL = 4  # The search takes 80 ms at a time.
_TRANSPOSITIONS_BINS = (0, -1, 1, -2, 2, -3, 3, -4, 4)  # up to 8% either way
_BEYOND_BINS = np.arange(6, 10)  # From the end of the range, a pitch 5 bins off is still measured rightly.
_PROBES, _PROBE_FRAMES = 6, 64
_CHANCE_LIKENESS = 0.05
_MAX_FINE_CELLS = 10_000_000
_JUMP_COST, _JUMP_COST_PER_FRAME, _STEP_COST = 0.5, 0.001, 0.15
_BAND_FRAMES = 500  # How far a stretch may stray from a straight line: 40 s.


def find_transposition(stem: Array, mix: Array) -> int | None:
    """By how many bins the stem must be raised to match, judged on the busiest piece of each sixth of it.

    None if that is out of range. Such a stem can still half match at the range's end, at a wrong pitch and clock.
    """
    stem, mix = pooled(stem, _POOL), pooled(mix, _POOL)
    if len(stem) > _PROBES * _PROBE_FRAMES:
        parts = np.array_split(stem, _PROBES)
        starts = [np.convolve(row_lengths(part), np.ones(_PROBE_FRAMES), "valid").argmax() for part in parts]
        stem = np.concatenate([part[start : start + _PROBE_FRAMES] for part, start in zip(parts, starts, strict=True)])

    def best_of(choices: Iterable[int]) -> int:
        return max(choices, key=lambda bins: _match(transposed(stem, bins), mix)[1])

    best = best_of(_TRANSPOSITIONS_BINS)
    at_end = abs(best) == max(_TRANSPOSITIONS_BINS)
    return None if at_end and best_of([best, *np.sign(best) * _BEYOND_BINS]) != best else best


def rough_paths(stem: Array, mix: Array) -> list[tuple[Array, Array]]:
    """For each shared stretch, in order: its steps in the stem, and roughly where each falls in the mix."""
    stem, mix = pooled(stem, _POOL), pooled(mix, _POOL)
    paths = []
    for found in _in_order(stem, mix, Stretch(0, len(stem), 0, len(mix))):
        x, y = stem[found.x_start : found.x_stop], mix[found.y_start : found.y_stop]
        line = np.linspace(0, len(y), len(x))
        path = banded_path(x, y, line - _BAND_FRAMES, line + _BAND_FRAMES)
        path = (path + np.array([found.x_start, found.y_start])) * _POOL
        steps = np.arange(found.x_start * _POOL, (found.x_stop - 1) * _POOL + 1)
        paths.append((steps, np.interp(steps, path[:, 0], path[:, 1])))
    return paths


def straight_match(stem: Array, mix: Array, room: Stretch, speed: float) -> Stretch | None:
    """The longest match at exactly `speed` in a small room. It hears detail that the rough search pools away."""
    steps = np.arange(room.x_start, room.x_stop - 1, 1 / speed)
    if not 0 < len(steps) * (room.y_stop - room.y_start) <= _MAX_FINE_CELLS:
        return None
    rows = stem[np.rint(steps).astype(np.int64)]
    baseline = _CHANCE_LIKENESS * row_lengths(rows)
    mix = mix[room.y_start : room.y_stop]
    stretches = matching_stretches(rows, mix, baseline, jump_cost=2.0, step_cost=2.0, wait_cost=np.inf)[0]
    if not stretches:
        return None
    best = max(stretches, key=lambda each: baseline[each.x_start : each.x_stop].sum())
    first, last = steps[[best.x_start, best.x_stop - 1]].round().astype(int).tolist()
    return Stretch(first, last + 1, room.y_start + best.y_start, room.y_start + best.y_stop)


def _match(stem: Array, mix: Array, room: Stretch | None = None) -> tuple[list[Stretch], float]:
    """The stretches that match within a room, in any order, and their total gain."""
    room = room or Stretch(0, len(stem), 0, len(mix))
    stem, mix = stem[room.x_start : room.x_stop], mix[room.y_start : room.y_stop]
    # In a large room a cheap jump would hop between a song's repeats, to whichever happens to fit a little better.
    jump_cost = max(_JUMP_COST, _JUMP_COST_PER_FRAME * min(len(stem), len(mix)))
    stretches, gain = matching_stretches(
        stem, mix, _CHANCE_LIKENESS * row_lengths(stem), jump_cost=jump_cost, step_cost=_STEP_COST, wait_cost=np.inf
    )
    corner = np.repeat([room.x_start, room.y_start], 2)
    return [Stretch(*(corner + each).tolist()) for each in stretches], gain


def _in_order(stem: Array, mix: Array, room: Stretch) -> list[Stretch]:
    """Keep the longest stretch, then search each side of it within the room that it leaves."""
    stretches = _match(stem, mix, room)[0] if min(_length(room), room.y_stop - room.y_start) > 2 else []
    if not stretches:
        return []
    longest = max(stretches, key=_length)
    # A chorus matches any of its repeats. One that would crowd out the other stretches gives way to one that fits.
    at = stretches.index(longest)
    ahead, behind = (int(0.9 * sum(map(_length, side))) for side in (stretches[:at], stretches[at + 1 :]))
    fitting = longest._replace(y_start=room.y_start + ahead, y_stop=max(room.y_stop - behind, 0))
    if longest.y_start < fitting.y_start or longest.y_stop > fitting.y_stop:
        repeats, gain = _match(stem, mix, fitting)
        if repeats and gain > 0.8 * _match(stem, mix, longest)[1]:
            longest = max(repeats, key=_length)
    before = room._replace(x_stop=longest.x_start, y_stop=longest.y_start)
    after = room._replace(x_start=longest.x_stop, y_start=longest.y_stop)
    return [*_in_order(stem, mix, before), longest, *_in_order(stem, mix, after)]


def _length(stretch: Stretch) -> int:
    return stretch.x_stop - stretch.x_start
