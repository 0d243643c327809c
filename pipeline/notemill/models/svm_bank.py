"""Banks of binary scikit-learn SVMs, fitted in parallel and kept as plain arrays, with Platt's posteriors."""

# Annotations are not postponed here: subclasses inherit SvmMethod's, and their modules could not resolve the names.
import logging
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Annotated, Literal, NamedTuple, TypedDict

import numpy as np
from pydantic import Field

from notemill.corpus.track import Track
from notemill.errors import UsageError
from notemill.models.base import TrainingData
from notemill.models.examples import Examples, sample_examples
from notemill.models.published import Positive, PublishedMethod
from notemill.music import Array
from notemill.pool import Pool

log = logging.getLogger(__name__)

Kernel = Literal["linear", "rbf"]
Grid = Positive | Annotated[list[Positive], Field(min_length=1)]  # A value, or the values to search.
MaxRows = Annotated[int, Field(ge=20)]

NEVER = -30.0  # The log odds of a class that training did not meet.
_LARGEST_GRAM = 6000  # Rows. Up to here a kernel matrix from BLAS fits in memory, and is much faster than LIBSVM's own.
_SEARCHED_CLASSES = 6
_BLOCK_VALUES = 1 << 24


class Svm(NamedTuple):
    kernel: Kernel
    C: float
    gamma: float


class Bank(TypedDict):
    """Rows are centred and scaled to a mean squared length of 1, so that one C and gamma suit any features."""

    centre: Array
    scale: float
    gamma: float  # 0 for the linear kernel
    support: Array  # (support vectors, features), shared by all classes; empty for the linear kernel
    weights: Array  # (features or support vectors, classes)
    bias: Array  # (classes,)
    platt: Array  # (2, classes): the slope and intercept that turn a margin into a log likelihood ratio
    log_prior_odds: Array  # (classes,)


class _Fitted(NamedTuple):
    support: Array  # Indices of rows; for the linear kernel, of features.
    weights: Array
    bias: float
    platt: tuple[float, float]


@dataclass(kw_only=True, eq=False, repr=False)
class SvmMethod(PublishedMethod):
    """A method built on a bank of SVMs. A list for `C` or `gamma` is searched on the validation split."""

    kernel: Kernel = "rbf"
    C: Grid = 10.0
    gamma: Grid = 1.0
    max_rows: MaxRows = 4000  # For each SVM.

    @abstractmethod
    def _pick(self, track: Track, rng: np.random.Generator) -> tuple[Array, Array]:
        """Places in a track, such as frames, and (places, classes) targets: 1, -1, or 0 for no example."""

    @abstractmethod
    def _describe(self, track: Track, places: Array) -> Array:
        """The feature vector at each place."""

    def _examples(self, data: TrainingData, tracks: Sequence[Track]) -> Examples:
        return sample_examples(data.pool, tracks, self._pick, self._describe, max_rows=self.max_rows)

    def _choose_svm(self, data: TrainingData, examples: Examples, **part: slice) -> Svm:
        """Search the grid, on a `part` of the examples' features and classes. Keeps the choice as `svm_`."""
        gammas = np.atleast_1d(self.gamma).tolist() if self.kernel == "rbf" else [0.0]
        grid = [Svm(self.kernel, *point) for point in product(np.atleast_1d(self.C).tolist(), gammas)]
        svm = grid[0]
        if len(grid) > 1:
            validation = self._examples(data, data.validation)
            svm = grid_search(data.pool, examples.part(**part), validation.part(**part), grid)
        self.svm_ = svm._asdict()
        return svm


def fit_bank(pool: Pool, examples: Examples, svm: Svm, *, label: str | None = "Fitting SVMs") -> Bank:
    """One SVM for each column of the targets, each a task of its own. A class with no examples is never heard."""
    if not len(examples.rows):
        raise UsageError("The training split has no labelled notes to learn from. Check the corpus's rejects.")
    sample = examples.rows[:: len(examples.rows) // 20_000 + 1].astype(np.float32)
    centre, scale = sample.mean(0), float(np.sqrt(sample.var(0).sum())) or 1.0
    targets = examples.targets
    classes = np.flatnonzero((targets > 0).any(0) & (targets < 0).any(0))
    members = [np.flatnonzero(targets[:, index]) for index in classes]
    problems = [(examples.rows[rows], targets[rows, index]) for index, rows in zip(classes, members, strict=True)]
    fitted = pool.map(_fit_one, problems, centre, scale, svm, label=label)

    linear = svm.kernel == "linear"
    used = [each.support if linear else rows[each.support] for each, rows in zip(fitted, members, strict=True)]
    basis = np.arange(len(centre)) if linear else np.unique(np.concatenate([np.zeros(0, int), *used]))
    n_classes = targets.shape[1]
    weights, bias = np.zeros((len(basis), n_classes), np.float32), np.full(n_classes, NEVER, np.float32)
    platt = np.array([np.ones(n_classes), np.zeros(n_classes)], np.float32)
    for index, each, indices in zip(classes, fitted, used, strict=True):
        weights[np.searchsorted(basis, indices), index] = each.weights
        bias[index], platt[:, index] = each.bias, each.platt
    return Bank(
        centre=centre,
        scale=scale,
        gamma=0.0 if linear else svm.gamma,
        support=examples.rows[basis[:0] if linear else basis],
        weights=weights,
        bias=bias,
        platt=platt,
        log_prior_odds=np.log((examples.counts[1] + 1) / (examples.counts[0] + 1)).astype(np.float32),
    )


def margins(bank: Bank, rows: Array) -> Array:
    """Each SVM's decision function, (rows, classes)."""
    rows = _standardised(rows, bank["centre"], bank["scale"])
    if not bank["gamma"]:
        return rows @ bank["weights"] + bank["bias"]
    support = _standardised(bank["support"], bank["centre"], bank["scale"])
    blocks = np.array_split(rows, len(rows) * len(support) // _BLOCK_VALUES + 1)
    return np.concatenate([_rbf(block, support, bank["gamma"]) @ bank["weights"] for block in blocks]) + bank["bias"]


def log_ratios(bank: Bank, rows: Array) -> Array:
    """Platt's log odds for classes of equal prior, (rows, classes). Add `log_prior_odds` for the posterior."""
    return margins(bank, rows) * bank["platt"][0] + bank["platt"][1]


def grid_search(pool: Pool, train: Examples, validation: Examples, grid: Sequence[Svm]) -> Svm:
    """The one setting for all classes with the best average precision on a few of the commoner ones."""
    from sklearn.metrics import average_precision_score

    n_examples = np.minimum(train.counts, validation.counts).min(0)
    common = np.flatnonzero((n_examples > 0) & (n_examples >= n_examples.max() / 4))
    if not len(common):
        log.warning("The validation split has none of the training notes, so the first C and gamma are used.")
        return grid[0]
    classes = np.unique(common[np.linspace(0, len(common) - 1, _SEARCHED_CLASSES).astype(int)])
    scores = []
    for svm in grid:
        found = margins(fit_bank(pool, train.part(classes=classes), svm, label="Grid search"), validation.rows)
        columns = zip(validation.targets[:, classes].T, found.T, strict=True)
        scores.append(np.mean([average_precision_score(want[want != 0], got[want != 0]) for want, got in columns]))
    return grid[int(np.argmax(scores))]


def fit_platt(found: Array, targets: Array) -> tuple[float, float]:
    """The sigmoid from margins to posteriors, with the two classes weighed equally.

    Platt's softened targets keep the slope finite when the margins separate the classes.
    """
    from sklearn.linear_model import LogisticRegression

    positive = targets > 0
    n_alike = np.where(positive, positive.sum(), (~positive).sum())
    doubt = 1 / (n_alike + 2)
    weights = np.r_[1 - doubt, doubt] * np.tile(len(found) / n_alike, 2)
    sigmoid = LogisticRegression(C=1e4).fit(np.tile(found, 2)[:, None], np.r_[positive, ~positive], weights)
    return float(sigmoid.coef_[0, 0]), float(sigmoid.intercept_[0])


def _fit_one(problem: tuple[Array, Array], centre: Array, scale: float, svm: Svm) -> _Fitted:
    from sklearn.svm import SVC, LinearSVC

    rows, targets = _standardised(problem[0], centre, scale), problem[1]
    if svm.kernel == "linear":
        model = LinearSVC(C=svm.C, dual=False, tol=1e-3, intercept_scaling=3).fit(rows, targets)
        support, weights, basis = np.arange(rows.shape[1]), model.coef_[0], rows
    else:
        if len(rows) <= _LARGEST_GRAM:
            model = SVC(C=svm.C, kernel="precomputed").fit(_rbf(rows, rows, svm.gamma), targets)
        else:
            model = SVC(C=svm.C, gamma=svm.gamma).fit(rows, targets)
        support, weights, basis = model.support_, model.dual_coef_[0], _rbf(rows, rows[model.support_], svm.gamma)
    bias = float(model.intercept_[0])
    return _Fitted(support, weights, bias, fit_platt(basis @ weights + bias, targets))


def _standardised(rows: Array, centre: Array, scale: float) -> Array:
    return (rows.astype(np.float32) - centre) / np.float32(scale)


def _rbf(rows: Array, support: Array, gamma: float) -> Array:
    exponent = (2 * gamma * rows) @ support.T
    exponent -= gamma * np.square(rows).sum(1)[:, None]
    exponent -= gamma * np.square(support).sum(1)
    return np.exp(exponent, out=exponent)
