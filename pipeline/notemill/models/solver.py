"""The squared-hinge SVM, solved by Newton steps over rows that stay on the workers.

A step needs only sums over the rows inside the margin, so each worker sends back one small matrix. The optimum is the
one that a single machine would reach, however the rows are divided.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dsyrk

from notemill import progress
from notemill.music import Array
from notemill.pool import Pool

_CHUNK_ROWS = 2048
_STEP_SIZES = np.array([0, 1, 0.7, 0.5, 0.3, 0.15, 0.05, 0.01])
_TOLERANCE = 1e-6
Expand = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Examples:
    """Rows `x`, their labels `y` (+1 or -1), and the weight of each row's loss."""

    x: Array
    y: Array
    weight: Array

    @classmethod
    def of(cls, x: Array, y: Array, weight: Array | float = 1.0) -> Examples:
        signs = np.where(np.asarray(y) > 0, 1, -1).astype(np.int8)
        return cls(x, signs, np.broadcast_to(weight, signs.shape).astype(np.float32))

    @classmethod
    def concatenate(cls, parts: Sequence[Examples]) -> Examples:
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in ("x", "y", "weight")))

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Array | slice) -> Examples:
        return Examples(self.x[rows], self.y[rows], self.weight[rows])

    def __sizeof__(self) -> int:  # Dask decides what to move by this.
        return int(self.x.nbytes + self.y.nbytes + self.weight.nbytes)


def as_floats(x: Array) -> Array:
    return np.asarray(x, dtype=np.float32)


def fit_svm(
    pool: Pool,
    parts: Sequence[Any],
    *,
    n_features: int,
    penalty: float | Array,
    expand: Expand = as_floats,
    start: Array | None = None,
    max_steps: int = 30,
    tolerance: float = _TOLERANCE,
    label: str | None = None,
) -> Array:
    """Minimise `w'Pw + sum(weight * max(0, 1 - y * (expand(x) @ w[:-1] + w[-1])) ** 2)`, and give `w`.

    `parts` are Examples, or handles to them from `Pool.keep`. `penalty` is P, with or without the bias's row, or a
    number for that times the identity: `LinearSVC(C=c)` is `penalty=1 / (2 * c)`. It stops once a step lowers the
    objective by less than `tolerance` of its value.
    """
    ridge = _penalty_matrix(penalty, n_features)
    w = np.zeros(n_features + 1) if start is None else np.asarray(start, dtype=np.float64)
    gram, moment = np.zeros_like(ridge), np.zeros_like(w)
    summed_at: Array | None = None
    with progress.stage(label, 1) as advance:
        for step in range(max_steps):
            gram_change, moment_change = pool.sum(_sums_change, parts, expand, w, summed_at)
            gram[np.triu_indices_from(gram)] += gram_change
            moment += moment_change
            summed_at = w
            target = _solve(gram + ridge, moment)
            # The full step can overshoot when many rows cross the margin, so the best of a few shorter ones is taken.
            tried = w + _STEP_SIZES[:, None] * (target - w)
            (losses,) = pool.sum(_losses, parts, expand, w, target)
            objectives = losses + np.einsum("ij,ij->i", tried @ ridge, tried)
            w = tried[np.argmin(objectives)]
            advance(0.25 * 0.75**step)
            if objectives[0] - objectives.min() <= tolerance * objectives[0]:
                break
    return w


def _penalty_matrix(penalty: float | Array, n_features: int) -> Array:
    if not isinstance(penalty, np.ndarray):
        return penalty * np.eye(n_features + 1)
    ridge = np.eye(n_features + 1) * 1e-6
    ridge[: len(penalty), : len(penalty)] = penalty
    return ridge


def _solve(upper: Array, moment: Array) -> Array:
    """Only the upper triangle is read."""
    try:
        return np.asarray(scipy.linalg.cho_solve(scipy.linalg.cho_factor(upper, check_finite=False), moment))
    except scipy.linalg.LinAlgError:  # Rounding has made a nearly singular system indefinite.
        return np.asarray(scipy.linalg.lstsq(np.triu(upper) + np.triu(upper, 1).T, moment, cond=1e-10)[0])


def _chunks(examples: Examples, expand: Expand) -> Iterator[tuple[Array, Array, Array]]:
    for first in range(0, len(examples), _CHUNK_ROWS):
        chunk = examples[first : first + _CHUNK_ROWS]
        yield expand(chunk.x), chunk.y, chunk.weight


def _margins(rows: Array, y: Array, w: Array) -> Array:
    return np.asarray(y * (rows @ w[:-1].astype(rows.dtype) + w[-1]))


def _sums_change(examples: Examples, expand: Expand, w: Array, before: Array | None) -> tuple[Array, Array]:
    """How the sums of `xx'` (upper triangle) and `xy` over rows inside the margin differ between `before` and `w`.

    After the first steps few rows cross the margin, so the change costs far less than the sums would.
    """
    gram, moment = np.zeros((len(w), len(w)), order="F"), np.zeros(len(w))
    for rows, y, weight in _chunks(examples, expand):
        inside = _margins(rows, y, w) < 1
        was_inside = np.zeros_like(inside) if before is None else _margins(rows, y, before) < 1
        for sign, moved in ((1.0, inside & ~was_inside), (-1.0, was_inside & ~inside)):
            if moved.any():
                root = np.sqrt(weight[moved], dtype=np.float64)
                scaled = np.empty((len(root), len(w)))
                np.multiply(rows[moved], root[:, None], out=scaled[:, :-1])
                scaled[:, -1] = root
                gram = dsyrk(sign, scaled.T, beta=1.0, c=gram, overwrite_c=True)
                moment += sign * ((root * y[moved]) @ scaled)
    return gram[np.triu_indices_from(gram)], moment


def _losses(examples: Examples, expand: Expand, w: Array, target: Array) -> tuple[Array]:
    """The loss at each step size along the line from `w` to `target`."""
    losses = np.zeros(len(_STEP_SIZES))
    for rows, y, weight in _chunks(examples, expand):
        here, there = _margins(rows, y, w), _margins(rows, y, target)
        losses += np.maximum(0, 1 - here - _STEP_SIZES[:, None] * (there - here)) ** 2 @ weight
    return (losses,)
