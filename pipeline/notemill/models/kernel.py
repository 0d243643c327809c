"""An RBF SVM over a set of landmarks (Nyström), trained on rows that stay on the workers.

Distances are measured after a linear projection. That projection and the landmarks are first moved down the gradient
of the SVM's own loss, so a few hundred landmarks do the work of thousands drawn at random. Then the kernel is fixed,
and `solver.fit_svm` finds its weights.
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

_CHUNK_ROWS = 256
_PROBE_ROWS = 30_000  # Enough for means and covariances.
_BATCH_ROWS = 256
_STEPS_PER_ROUND = 150
_FEWEST_STEPS = 450
# Parts that descend side by side before they are averaged. It is fixed, so the cluster's size cannot matter.
_LANES = 2
_RATES = (0.04, 0.12, 0.03)  # Adam's, for the projection and the landmarks (times their first spread) and the weights.
_SHRINK = 5e-4  # Pulls the projection toward zero at each step, which smooths the kernel.
_FIRST_VARIANCE = 0.5  # Of the rows under the first projection, summed over its dimensions.
_TOLERANCE = 3e-3
_DESCENT_COST = 4  # For the progress bar, where solving for one penalty costs 1.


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
        np.maximum(exponents, -30, out=exponents)  # Smaller numbers lead to denormal ones, which are slow.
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


@dataclass(frozen=True, eq=False)
class _Descent:
    """Adam's state. `values` has the projection (of standardised rows), the landmarks and the weights."""

    mean: Array
    spread: Array
    rates: tuple[float, ...]
    n_steps: int
    values: list[Array]
    momenta: list[Array]
    energies: list[Array]
    step: int = 0

    def svm(self) -> KernelSVM:
        projection, landmarks, weights = self.values
        return KernelSVM(self.mean, projection / self.spread[:, None], landmarks, weights)


def fit_kernel_svms(
    pool: Pool,
    parts: Sequence[Any],
    *,
    n_landmarks: int,
    n_dimensions: int = 64,
    epochs: float = 6,
    penalties: Sequence[float] = (0.3,),
    seed: int = 0,
    label: str | None = None,
) -> list[KernelSVM]:
    """One SVM for each penalty, sharing a kernel, for the caller to choose from on validation data.

    `parts` are Examples or handles to them, each in random order and each a fair sample of the whole.
    """
    descent, sizes = _start(pool, parts, n_landmarks, n_dimensions, epochs, seed)
    parts = [part for part, size in zip(parts, sizes, strict=True) if size]
    fitted = []
    with progress.stage(label, _DESCENT_COST + len(penalties)) as advance:
        for turn in range(descent.n_steps // _STEPS_PER_ROUND):
            lanes = [parts[(turn * _LANES + lane) % len(parts)] for lane in range(min(_LANES, len(parts)))]
            totals = [total / len(lanes) for total in pool.sum(_descend, lanes, descent, seed)]
            step = descent.step + _STEPS_PER_ROUND
            descent = replace(descent, values=totals[:3], momenta=totals[3:6], energies=totals[6:], step=step)
            advance(_DESCENT_COST * _STEPS_PER_ROUND / descent.n_steps)
        svm = descent.svm()
        rows = pool.keep(_projected, parts, svm)
        gram = svm.similarities(svm.landmarks).astype(np.float64)
        for penalty in penalties:
            weights = fit_svm(
                pool,
                rows,
                n_features=len(gram),
                penalty=penalty * ((gram + gram.T) / 2 + 1e-3 * np.eye(len(gram))),
                expand=svm.similarities,
                start=svm.weights,
                max_steps=8,
                tolerance=_TOLERANCE,
            )
            svm = replace(svm, weights=weights)
            fitted.append(svm)
            advance(1)
    return fitted


def _start(
    pool: Pool, parts: Sequence[Any], n_landmarks: int, n_dimensions: int, epochs: float, seed: int
) -> tuple[_Descent, list[int]]:
    """A random projection, half whitened, and landmarks from both classes. Also gives each part's number of rows."""
    n_probed, total, scatter = pool.sum(_moments, parts, _PROBE_ROWS // len(parts))
    sizes, positives, negatives = zip(*pool.map(_first_rows, parts, -(-n_landmarks // (2 * len(parts)))), strict=True)
    if not sum(map(len, positives)):
        raise UsageError("There are too few labelled notes to train on. Add more training data.")
    if not sum(map(len, negatives)):  # An SVM that has seen no mistake would be sure of everything.
        raise UsageError(
            "The training tracks are so plain that one stage of the model has no mistakes to learn from."
            " Add more varied music, or turn augmentation on."
        )
    mean = total / n_probed
    covariance = scatter / n_probed - np.outer(mean, mean)
    variances = np.diag(covariance).clip(0)
    spread = np.sqrt(variances + 1e-3 * np.median(variances) + 1e-12)
    correlation = covariance / np.outer(spread, spread)
    values, vectors = np.linalg.eigh(correlation)
    whitening = (vectors * (values.clip(0) + 0.01) ** -0.25) @ vectors.T
    projection = whitening @ rng_of(seed, "projection").normal(size=(len(mean), n_dimensions))
    projection *= np.sqrt(_FIRST_VARIANCE / max(np.trace(projection.T @ correlation @ projection), 1e-12))
    landmarks = (np.concatenate([*positives, *negatives]) - mean) / spread @ projection
    first = [each.astype(np.float32) for each in (projection, landmarks, np.r_[np.zeros(len(landmarks)), -1])]
    rates = (_RATES[0] * float(projection.std()), _RATES[1] * float(landmarks.std()), _RATES[2])
    n_steps = max(epochs * sum(sizes) / (_BATCH_ROWS * min(_LANES, len(parts))), _FEWEST_STEPS)
    n_steps = _STEPS_PER_ROUND * round(n_steps / _STEPS_PER_ROUND)
    zeros = [np.zeros_like(each) for each in first]
    descent = _Descent(mean.astype(np.float32), spread.astype(np.float32), rates, n_steps, first, zeros, zeros)
    return descent, list(sizes)


def _descend(examples: Examples, descent: _Descent, seed: int) -> list[Array]:
    """One round of Adam on one part: the new values, momenta and energies."""
    values, momenta, energies = (
        [a.copy() for a in arrays] for arrays in (descent.values, descent.momenta, descent.energies)
    )
    rng = rng_of(seed, descent.step, len(examples))
    for step in range(descent.step + 1, descent.step + _STEPS_PER_ROUND + 1):
        batch = examples[rng.integers(len(examples), size=_BATCH_ROWS)]
        gradients = _gradients(replace(batch, x=(batch.x.astype(np.float32) - descent.mean) / descent.spread), *values)
        schedule = min(step / 50, 1) * (1 - step / descent.n_steps)
        for value, gradient, momentum, energy, rate in zip(
            values, gradients, momenta, energies, descent.rates, strict=True
        ):
            momentum += 0.1 * (gradient - momentum)
            energy += 0.01 * (gradient * gradient + 1e-14 - energy)
            value -= rate * schedule * (1 - 0.99**step) ** 0.5 * momentum / np.sqrt(energy)
        values[0] *= 1 - _SHRINK * schedule
    return [*values, *momenta, *energies]


def _gradients(batch: Examples, projection: Array, landmarks: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Of the squared hinge loss, up to a constant factor each, which Adam does not see."""
    projected = batch.x @ projection
    kernel = KernelSVM(np.zeros(0), projection, landmarks, weights).similarities(projected)
    shortfall = 1 - batch.y * (kernel @ weights[:-1] + weights[-1])
    inside = shortfall > 0
    slope, kernel, projected = (-batch.y * batch.weight * shortfall)[inside], kernel[inside], projected[inside]
    by_weight = np.append(slope @ kernel, slope.sum())
    kernel *= weights[:-1]
    kernel *= slope[:, None]
    by_row = kernel @ landmarks - kernel.sum(axis=1)[:, None] * projected
    return batch.x[inside].T @ by_row, kernel.T @ projected - kernel.sum(axis=0)[:, None] * landmarks, by_weight


def _moments(examples: Examples, n_rows: int) -> tuple[int, Array, Array]:
    x = examples.x[:n_rows].astype(np.float64)
    return len(x), x.sum(axis=0), x.T @ x


def _first_rows(examples: Examples, count: int) -> tuple[int, Array, Array]:
    positives, negatives = (examples.x[np.flatnonzero(examples.y == sign)[:count]] for sign in (1, -1))
    return len(examples), positives, negatives


def _projected(examples: Examples, svm: KernelSVM) -> Examples:
    chunks = np.array_split(examples.x, len(examples) // (16 * _CHUNK_ROWS) + 1)
    return replace(examples, x=np.concatenate([svm.project(chunk) for chunk in chunks]))
