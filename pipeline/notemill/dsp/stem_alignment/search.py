"""The rough search: the stem's transposition, and a DTW path through each stretch that it shares with the mix."""

from __future__ import annotations

import numpy as np

from notemill.dsp.dtw import Stretch, matching_stretches, pooled, row_lengths, warp_path
from notemill.dsp.stem_alignment.features import transposed
from notemill.music import Array

_POOL = 4  # The search takes 80 ms at a time.
_TRANSPOSITIONS_BINS = (0, -1, 1, -2, 2, -3, 3, -4, 4)  # up to 8% either way
_PROBES, _PROBE_FRAMES = 6, 64
_CHANCE_LIKENESS = 0.05
_MAX_FINE_CELLS = 10_000_000
_JUMP_COST, _STEP_COST = 0.5, 0.15


def find_transposition(stem: Array, mix: Array) -> int:
    """By how many bins the stem must be raised to match, judged on the busiest piece of each sixth of it."""
    stem, mix = pooled(stem, _POOL), pooled(mix, _POOL)
    if len(stem) > _PROBES * _PROBE_FRAMES:
        parts = np.array_split(stem, _PROBES)
        starts = [np.convolve(row_lengths(part), np.ones(_PROBE_FRAMES), "valid").argmax() for part in parts]
        stem = np.concatenate([part[start : start + _PROBE_FRAMES] for part, start in zip(parts, starts, strict=True)])
    return max(_TRANSPOSITIONS_BINS, key=lambda bins: _match(transposed(stem, bins), mix)[1])


def rough_paths(stem: Array, mix: Array) -> list[tuple[Array, Array]]:
    """For each shared stretch, in order: its steps in the stem, and roughly where each falls in the mix."""
    stem, mix = pooled(stem, _POOL), pooled(mix, _POOL)
    paths = []
    for found in _in_order(stem, mix, _match(stem, mix)[0], Stretch(0, len(stem), 0, len(mix))):
        path = warp_path(stem[found.x_start : found.x_stop], mix[found.y_start : found.y_stop], radius=48)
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


def _match(stem: Array, mix: Array) -> tuple[list[Stretch], float]:
    baseline = _CHANCE_LIKENESS * row_lengths(stem)
    return matching_stretches(stem, mix, baseline, jump_cost=_JUMP_COST, step_cost=_STEP_COST, wait_cost=np.inf)


def _in_order(stem: Array, mix: Array, stretches: list[Stretch], room: Stretch) -> list[Stretch]:
    """Keep the longest stretch, then settle what lies on each side of it within the room that it leaves.

    A chorus can match any of its repeats, so a stretch that is out of order is searched for again where it belongs.
    """
    slack = 6  # Stretches can overrun a cut by a few frames.
    if any(each.y_start < room.y_start - slack or each.y_stop > room.y_stop + slack for each in stretches):
        corner = np.repeat([room.x_start, room.y_start], 2)
        again = _match(stem[room.x_start : room.x_stop], mix[room.y_start : room.y_stop])[0]
        stretches = [Stretch(*(corner + each).tolist()) for each in again]
    if not stretches:
        return []
    at = int(np.argmax([each.x_stop - each.x_start for each in stretches]))
    longest = stretches[at]
    before = room._replace(x_stop=longest.x_start, y_stop=longest.y_start)
    after = room._replace(x_start=longest.x_stop, y_start=longest.y_stop)
    return [*_in_order(stem, mix, stretches[:at], before), longest, *_in_order(stem, mix, stretches[at + 1 :], after)]
