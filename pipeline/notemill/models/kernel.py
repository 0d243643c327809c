"""An RBF SVM over a fixed set of landmarks (Nyström), with a learnt metric, trained by `solver.fit_svm`.

Distances are measured after a linear projection. Each round of training replaces that projection with the directions
along which the last SVM's score changed most (the mean outer product of its gradient; Radhakrishnan et al.'s recursive
feature machines). That too is a sum over rows. It makes the kernel both sharper and cheaper.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from notemill import progress
from notemill.errors import UsageError
from notemill.keys import rng_of
from notemill.models.solver import Examples, fit_svm
from notemill.music import Array
from notemill.pool import Pool

_CHUNK_ROWS = 512
_DRAFT_LANDMARKS = 600
_PROBE_ROWS = 60_000  # Enough for means, gradients and the choice of landmarks.
_TOLERANCE = 3e-3


@dataclass(frozen=True, eq=False)
class KernelSVM:
    """`exp(-|(x - mean) @ projection - landmark| ** 2) @ weights[:-1] + weights[-1]`."""

    mean: Array
    projection: Array
    landmarks: Array  # Already projected.
    weights: Array

    def arrays(self) -> dict[str, Array]:
        """What a model stores; `KernelSVM(**arrays)` restores it."""
        return {name: getattr(self, name) for name in ("mean", "projection", "landmarks", "weights")}

    def project(self, x: Array) -> Array:
        return np.asarray((x.astype(np.float32) - self.mean) @ self.projection)

    def similarities(self, projected: Array) -> Array:
        """The kernel between projected rows and the landmarks."""
        extended = np.empty((len(projected), projected.shape[1] + 2), dtype=np.float32)
        extended[:, :-2] = projected
        extended[:, -2] = np.einsum("ij,ij->i", projected, projected)
        extended[:, -1] = 1
        exponents = extended @ self._extended_landmarks
        return np.asarray(np.exp(exponents, out=exponents))

    def decision_function(self, x: Array) -> Array:
        margins = np.empty(len(x), dtype=np.float32)
        weights = self.weights.astype(np.float32)
        for first in range(0, len(x), _CHUNK_ROWS):
            rows = slice(first, first + _CHUNK_ROWS)
            margins[rows] = self.similarities(self.project(x[rows])) @ weights[:-1] + weights[-1]
        return margins

    @cached_property
    def _extended_landmarks(self) -> Array:
        """With these, one matrix product gives minus the squared distances."""
        norms = np.einsum("ij,ij->i", self.landmarks, self.landmarks)
        return np.vstack([2 * self.landmarks.T, -np.ones_like(norms), -norms]).astype(np.float32)


def fit_kernel_svms(
    pool: Pool,
    parts: Sequence[Any],
    *,
    n_landmarks: int,
    n_dimensions: int = 64,
    metric_rounds: int = 3,
    width: float = 0.5,
    penalties: Sequence[float] = (0.3,),
    after: KernelSVM | None = None,
    seed: int = 0,
    label: str | None = None,
) -> list[KernelSVM]:
    """One SVM for each penalty, sharing a metric and landmarks, for the caller to choose from on validation data.

    `parts` are Examples or handles to them, each in random order. The exponent at a typical distance is `-2 * width`.
    The first round takes its metric from `after`, if that is given.
    """
    n_probes = _PROBE_ROWS // len(parts)
    n_rows, n_positive, total, scatter = pool.sum(_moments, parts, n_probes)
    if not 0 < n_positive < n_rows:
        raise UsageError("There are too few labelled notes to train on. Add more training data.")
    mean = total / n_rows
    covariance = scatter / n_rows - np.outer(mean, mean)
    svm, fitted = after, []
    with progress.stage(label, metric_rounds + 3 * len(penalties)) as advance:
        for round_index in range(metric_rounds + 1):
            last = round_index == metric_rounds
            projection = np.eye(len(mean))
            if svm is not None:
                (gradient_scatter,) = pool.sum(_gradient_scatter, parts, svm, n_probes)
                projection = _metric(gradient_scatter, n_dimensions if last else 2 * n_dimensions)
            projection *= np.sqrt(width / max(np.trace(projection.T @ covariance @ projection), 1e-12))
            count = -(-(n_landmarks if last else min(n_landmarks, _DRAFT_LANDMARKS)) // len(parts))
            drawn = np.concatenate(pool.map(_draw_landmarks, parts, svm, n_probes, count, seed + round_index))
            drawn = np.unique(drawn, axis=0)
            blank = KernelSVM(mean.astype(np.float32), projection.astype(np.float32), np.zeros(0), np.zeros(0))
            blank = replace(blank, landmarks=blank.project(drawn))
            rows = pool.keep(_projected, parts, blank, None if last else 3 * n_probes)
            start, fitted = None if svm is None else _imitation(svm, blank, drawn), []
            for penalty in penalties if last else (min(penalties),):
                start = _fit_weights(pool, rows, blank, penalty, start, _TOLERANCE if last else 10 * _TOLERANCE)
                fitted.append(replace(blank, weights=start))
                advance(3 if last else 1)
            svm = fitted[0]
    return fitted


def _fit_weights(
    pool: Pool, rows: Sequence[Any], svm: KernelSVM, penalty: float, start: Array | None, tolerance: float
) -> Array:
    return fit_svm(
        pool,
        rows,
        n_features=len(svm.landmarks),
        penalty=penalty * _landmark_kernel(svm),
        expand=replace(svm, mean=np.zeros(0), projection=np.zeros(0)).similarities,
        start=start,
        max_steps=8,
        tolerance=tolerance,
    )


def _landmark_kernel(svm: KernelSVM) -> Array:
    kernel = svm.similarities(svm.landmarks).astype(np.float64)
    return np.asarray((kernel + kernel.T) / 2 + 1e-4 * np.eye(len(kernel)))


def _imitation(teacher: KernelSVM, pupil: KernelSVM, landmark_rows: Array) -> Array:
    """Weights that roughly repeat the last round's scores, so that the first step sums few rows."""
    bias = teacher.weights[-1]
    kernel = _landmark_kernel(pupil) + 0.01 * np.eye(len(landmark_rows))
    return np.r_[np.linalg.solve(kernel, teacher.decision_function(landmark_rows) - bias), bias]


def _metric(gradient_scatter: Array, n_dimensions: int) -> Array:
    values, vectors = np.linalg.eigh(gradient_scatter)
    values, vectors = values[::-1][:n_dimensions], vectors[:, ::-1][:, :n_dimensions]
    return np.asarray(vectors * np.maximum(values, 1e-30) ** 0.25)


def _moments(examples: Examples, n_probes: int) -> tuple[int, int, Array, Array]:
    x = examples.x[:n_probes].astype(np.float64)
    return len(x), int((examples.y[:n_probes] > 0).sum()), x.sum(axis=0), x.T @ x


def _projected(examples: Examples, svm: KernelSVM, n_rows: int | None) -> Examples:
    examples = examples[:n_rows]
    chunks = np.array_split(examples.x, len(examples) // (16 * _CHUNK_ROWS) + 1)
    return replace(examples, x=np.concatenate([svm.project(chunk) for chunk in chunks]))


def _gradient_scatter(examples: Examples, svm: KernelSVM, n_probes: int) -> tuple[Array]:
    """The sum of the gradient's outer products, over the rows that are near the boundary."""
    scatter = np.zeros((svm.projection.shape[1],) * 2)
    for first in range(0, min(len(examples), n_probes), _CHUNK_ROWS):
        projected = svm.project(examples.x[first : first + _CHUNK_ROWS])
        terms = svm.similarities(projected) * svm.weights[:-1].astype(np.float32)
        scores = terms.sum(axis=1)
        gradients = (terms @ svm.landmarks - scores[:, None] * projected)[np.abs(scores + svm.weights[-1]) < 1.2]
        scatter += gradients.T @ gradients
    return (svm.projection @ scatter @ svm.projection.T,)


def _draw_landmarks(examples: Examples, svm: KernelSVM | None, n_probes: int, count: int, seed: int) -> Array:
    """Rows of both classes in equal numbers, mostly those that the last SVM found hard."""
    examples = examples[:n_probes]
    chance = np.ones(len(examples))
    if svm is not None:
        chance = 0.03 + np.clip(1 - examples.y * svm.decision_function(examples.x), 0, 1)
    # The largest of these keys are a sample without replacement, in proportion to `chance`.
    order = np.argsort(-np.log(rng_of(seed, len(examples)).random(len(examples))) / chance)
    return np.concatenate([examples.x[order[examples.y[order] == sign][: -(-count // 2)]] for sign in (1, -1)])
