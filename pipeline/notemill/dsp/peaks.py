"""Peaks, placed between the samples of a curve."""

from __future__ import annotations

from typing import TypeVar

import numpy as np
from numba import njit
from numba.extending import register_jitable

from notemill.music import Array

Values = TypeVar("Values", float, Array)


@register_jitable
def vertex(left: Values, top: Values, right: Values) -> tuple[Values, Values]:
    """The summit of the parabola through a peak and its neighbours: how far it is from `top`, and its height.

    `top` must be above one neighbour, and no lower than the other.
    """
    shift = 0.5 * (right - left) / ((top - left) + (top - right))
    return shift, top + 0.25 * (right - left) * shift


@njit(cache=True, nogil=True)
def highest_peaks(rows: Array, n_peaks: int) -> tuple[Array, Array]:
    """The interpolated positions and heights of each row's highest local maxima, best first.

    A row with too few is filled up with position 0 at a height below anything in the row.
    """
    positions = np.zeros((len(rows), n_peaks), dtype=np.float32)
    heights = np.empty((len(rows), n_peaks), dtype=np.float32)
    for index, row in enumerate(rows):
        position, height = positions[index], heights[index]
        height[:] = row.min() - 1
        for at in range(1, len(row) - 1):
            left, top, right = row[at - 1], row[at], row[at + 1]
            if top <= height[-1] or top <= left or top < right:
                continue
            shift, top = vertex(left, top, right)
            rank = n_peaks - 1
            while rank > 0 and height[rank - 1] < top:
                position[rank], height[rank] = position[rank - 1], height[rank - 1]
                rank -= 1
            position[rank], height[rank] = at + shift, top
    return positions, heights
