import copy

import numpy as np
import pytest
from sklearn.svm import SVC, LinearSVC

from notemill.models.kernel import fit_kernel_svms
from notemill.models.solver import Examples, fit_svm
from notemill.pool import Pool
from notemill.workflows.cluster import open_pool


def overlapping_classes(seed, n_rows=1500):
    rng = np.random.default_rng(seed)
    x = (rng.normal(size=(n_rows, 12)) * np.geomspace(0.2, 5, 12)).astype("f")
    return Examples.of(x, x @ np.cos(np.arange(12)) + rng.normal(0, 2, n_rows) > 1, rng.uniform(0.5, 2, n_rows))


def linear_svc(parts, c):
    whole = Examples.concatenate(parts)
    fitted = LinearSVC(C=c, dual=False, tol=1e-12, max_iter=10_000).fit(whole.x.astype("d"), whole.y, whole.weight)
    return np.r_[fitted.coef_[0], fitted.intercept_]


def test_dask_workers_reach_linear_svcs_optimum():
    rows = [overlapping_classes(seed) for seed in range(4)]
    with open_pool(2) as pool:
        parts = pool.keep(copy.copy, rows)
        assert all(pool.client.who_has(parts).values())
        found = fit_svm(pool, parts, n_features=12, penalty=1 / (2 * 0.05), tolerance=1e-12)
    assert found == pytest.approx(linear_svc(rows, 0.05), abs=1e-4)


@pytest.mark.parametrize("c", [1e-3, 1.0, 100.0])
def test_the_optimum_does_not_depend_on_how_rows_are_divided(c):
    rows = overlapping_classes(0)
    found = fit_svm(Pool(), [rows[:7], rows[7:7], rows[7:]], n_features=12, penalty=1 / (2 * c), tolerance=1e-12)
    assert found == pytest.approx(linear_svc([rows], c), abs=1e-4)


def test_the_learnt_kernel_finds_a_ring_among_noise_that_a_plain_kernel_misses():
    x = np.random.default_rng(0).normal(size=(4000, 30)).astype("f")
    rows = Examples.of(x, np.hypot(x[:, 0], x[:, 1]) < 1.2)
    train, test = rows[:3000], rows[3000:]
    (svm,) = fit_kernel_svms(Pool(), [train[:1500], train[1500:]], n_landmarks=100, n_dimensions=8)
    assert np.mean(np.sign(svm.decision_function(test.x)) == test.y) > 0.96
    assert SVC().fit(train.x, train.y).score(test.x, test.y) < 0.93
