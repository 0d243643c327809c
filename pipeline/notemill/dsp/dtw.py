"""Dynamic time warping in memory that grows with the inputs' length, not with its square.

Features are (frames, dimensions). The likeness of two frames is their dot product and its cost is one minus
that, so rows from `unit_rows` give the cosine distance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit

from notemill.music import Array

_FULL_SEARCH_CELLS = 1_000_000
_LEVEL_FACTOR = 4
_BLOCK_CELLS = 2_000_000
_BOTH, _X_ONLY, _Y_ONLY = 0, 1, 2


def unit_rows(features: Array, *, silence: float = 1e-6) -> Array:
    """Rows of length one. An added column holds `silence`, so rows much shorter than that match only each other."""
    rows = np.empty((len(features), features.shape[1] + 1), dtype=np.float32)
    rows[:, :-1], rows[:, -1] = features, silence
    rows /= row_lengths(rows)[:, None]
    return rows


def pooled(features: Array, factor: int) -> Array:
    """The mean of every `factor` frames; the last may cover fewer."""
    whole = len(features) // factor * factor
    means = features[:whole].reshape(-1, factor, *features.shape[1:]).mean(axis=1, dtype=np.float32)
    if whole == len(features):
        return np.asarray(means)
    return np.concatenate([means, features[whole:].mean(axis=0, keepdims=True, dtype=np.float32)])


def warp_path(x: Array, y: Array, *, radius: int = 16, diagonal_weight: float = 1.0) -> Array:
    """The cheapest path from both first frames to both last, as rows of (frame of x, frame of y).

    Long inputs are solved at a quarter of the rate first, and then within `radius` coarse frames of that path.
    A step in both inputs costs `diagonal_weight` times its cell: 1 favours an even tempo, and 2 favours none.
    """
    x, y = np.ascontiguousarray(x, dtype=np.float32), np.ascontiguousarray(y, dtype=np.float32)
    if len(x) * len(y) <= _FULL_SEARCH_CELLS or min(len(x), len(y)) <= radius:
        return banded_path(x, y, np.zeros(len(x)), np.full(len(x), len(y)), diagonal_weight=diagonal_weight)
    coarse = warp_path(_coarser(x), _coarser(y), radius=radius, diagonal_weight=diagonal_weight)
    row = np.arange(len(x)) // _LEVEL_FACTOR
    first = coarse[np.searchsorted(coarse[:, 0], row - radius), 1] - radius
    last = coarse[np.searchsorted(coarse[:, 0], row + radius, side="right") - 1, 1] + radius
    return banded_path(x, y, first * _LEVEL_FACTOR, (last + 1) * _LEVEL_FACTOR, diagonal_weight=diagonal_weight)


def banded_path(x: Array, y: Array, starts: Array, stops: Array, *, diagonal_weight: float = 1.0) -> Array:
    """As `warp_path`, pairing frame i of x only with y[starts[i]:stops[i]]. A band with gaps is widened."""
    if not len(x) or not len(y):
        return np.zeros((0, 2), dtype=np.int64)
    starts = np.minimum.accumulate(np.clip(starts, 0, len(y) - 1).astype(np.int64)[::-1])[::-1].copy()
    starts[0] = 0
    stops = np.maximum(np.clip(stops, starts + 1, len(y)).astype(np.int64), np.r_[starts[1:], len(y)])
    x, y = np.ascontiguousarray(x, dtype=np.float32), np.ascontiguousarray(y, dtype=np.float32)
    return _banded_path(x, y, starts, np.maximum.accumulate(stops), float(diagonal_weight))


def x_at(path: Array, y_frames: Array) -> Array:
    """Where the path first reaches each (fractional) frame of y, in frames of x."""
    reached, first = np.unique(path[:, 1], return_index=True)
    return np.asarray(np.interp(y_frames, reached, path[first, 0]))


class Stretch(NamedTuple):
    """Frames x[x_start:x_stop] follow y[y_start:y_stop] without a jump."""

    x_start: int
    x_stop: int
    y_start: int
    y_stop: int


def matching_stretches(
    x: Array, y: Array, baseline: Array, *, jump_cost: float, step_cost: float, wait_cost: float
) -> tuple[list[Stretch], float]:
    """Cover x with stretches of y, in any order, leaving out what matches nothing. Also returns the total gain.

    A frame of x gains its likeness less its `baseline`, or nothing if it is left out. It moves on in y by one
    frame, or by 0, 2 or 3 at `step_cost` a frame of difference. It may also wait where it is at `wait_cost`,
    whatever it holds. Entering y after its start and leaving before its end each cost half of `jump_cost`, and
    every stretch costs another half. Each cell carries the start of its stretch, so no matrix is kept.
    """
    gains = np.full(len(y), -np.inf)
    origins = np.zeros((len(y), 2), dtype=np.int64)
    best = np.zeros(len(x) + 1)  # The best gain of x[:i] with every stretch closed,
    closed = np.full((len(x) + 1, 3), -1, dtype=np.int64)  # and the stretch that it closes at i, if any.
    block = max(1, _BLOCK_CELLS // max(1, len(y)))
    for first in range(0, len(x) if len(y) else 0, block):
        likeness = x[first : first + block] @ y.T
        likeness -= baseline[first : first + block, None]
        _extend_stretches(likeness, first, gains, origins, best, closed, jump_cost / 2, step_cost, wait_cost)
    stretches, stop = [], len(x)
    while stop > 0:
        x_start, y_start, y_stop = closed[stop].tolist()
        if x_start >= 0:
            stretches.append(Stretch(x_start, stop, y_start, y_stop))
        stop = x_start if x_start >= 0 else stop - 1
    return stretches[::-1], float(best[-1])


def row_lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def _coarser(features: Array) -> Array:
    # Means of unlike rows are short, and would cost more than a held chord wherever they were put.
    means = pooled(features, _LEVEL_FACTOR)
    means *= (pooled(row_lengths(features), _LEVEL_FACTOR) / np.maximum(row_lengths(means), 1e-12))[:, None]
    return means


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _banded_path(x: Array, y: Array, starts: Array, stops: Array, diagonal_weight: float) -> Array:
    row_at = np.zeros(len(x) + 1, dtype=np.int64)
    row_at[1:] = np.cumsum(stops - starts)
    steps = np.empty(row_at[-1], dtype=np.int8)
    totals = np.full(len(y), np.inf)
    for i in range(len(x)):
        corner = totals[starts[i] - 1] if i > 0 and starts[i] > starts[i - 1] else np.inf
        if i == 0:
            corner = 0.0
        left = np.inf
        for j in range(starts[i], stops[i]):
            likeness = np.float32(0)
            for k in range(x.shape[1]):
                likeness += x[i, k] * y[j, k]
            cost = 1.0 - float(likeness)
            total, step = corner + diagonal_weight * cost, _BOTH
            if totals[j] + cost < total:
                total, step = totals[j] + cost, _X_ONLY
            if left + cost < total:
                total, step = left + cost, _Y_ONLY
            corner, left = totals[j], total
            totals[j] = total
            steps[row_at[i] + j - starts[i]] = step
    path = np.empty((len(x) + len(y), 2), dtype=np.int64)
    i, j, length = len(x) - 1, len(y) - 1, 0
    while i >= 0 and j >= starts[i]:
        path[length, 0], path[length, 1] = i, j
        step = steps[row_at[i] + j - starts[i]]
        i, j, length = i - (step != _Y_ONLY), j - (step != _X_ONLY), length + 1
    return path[:length][::-1].copy()


@njit(cache=True, nogil=True)
def _extend_stretches(
    likeness: Array,
    first: int,
    gains: Array,
    origins: Array,
    best: Array,
    closed: Array,
    edge_cost: float,
    step_cost: float,
    wait_cost: float,
) -> None:
    last = len(gains) - 1
    for i in range(first, first + len(likeness)):
        top, top_at = best[i], -1
        for j in range(last, -1, -1):  # Downward, so that the cells to the left still hold the frame before.
            here = likeness[i - first, j]
            gain, source = gains[j] + max(here - step_cost, -wait_cost), j
            for step in range(1, min(j, 3) + 1):
                moved = gains[j - step] + here - (step - 1) * step_cost
                if moved > gain:
                    gain, source = moved, j - step
            entered = best[i] + here - (2 * edge_cost if j else edge_cost)
            if entered > gain:
                gain = entered
                origins[j, 0], origins[j, 1] = i, j
            else:
                origins[j, 0], origins[j, 1] = origins[source, 0], origins[source, 1]
            gains[j] = gain
            left = gain if j == last else gain - edge_cost
            if left > top:
                top, top_at = left, j
        best[i + 1] = top
        if top_at >= 0:
            closed[i + 1, 0], closed[i + 1, 1], closed[i + 1, 2] = origins[top_at, 0], origins[top_at, 1], top_at + 1
