"""The parts that the published methods share, against scikit-learn and brute force."""

import itertools

import numpy as np
import pytest
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from sklearn.svm import SVC

from notemill.models.examples import Examples, rivals_sounding
from notemill.models.note_tracking import cut_at_repeats, notes_of_roll, smooth
from notemill.models.svm_bank import NEVER, Svm, fit_bank, fit_platt, grid_search, margins
from notemill.music import Notes
from notemill.pool import Pool


def rings(seed):
    """Class 0 is a disc, which no line can cut out; class 1 is a half plane; class 2 has no positives."""
    rows = np.random.default_rng(seed).normal(size=(300, 2)).astype(np.float16)
    targets = np.where(np.c_[np.hypot(*rows.T) < 1, rows[:, 0] > 0, np.zeros(300, bool)], 1, -1).astype(np.int8)
    targets[::3, 0] = 0
    return Examples(rows, targets, np.array([(targets < 0).sum(0), (targets > 0).sum(0)]))


def test_stored_arrays_give_scikit_learns_decision_function():
    examples, queries = rings(0), rings(1).rows
    bank = fit_bank(Pool(), examples, Svm("rbf", 10.0, 2.0))
    for index in range(2):
        used = examples.targets[:, index] != 0
        model = SVC(C=10, gamma=2 / bank["scale"] ** 2).fit(examples.rows[used], examples.targets[used, index])
        assert margins(bank, queries)[:, index] == pytest.approx(model.decision_function(queries), abs=0.02)
    assert (margins(bank, queries)[:, 2] == NEVER).all()


def test_workers_fit_the_same_bank():
    with Client(
        processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None, protocol="tcp", host="127.0.0.1"
    ) as client:
        banks = [fit_bank(pool, rings(0), Svm("linear", 1.0, 0.0)) for pool in (Pool(), Pool(lambda: client))]
    assert banks[0]["weights"].tolist() == banks[1]["weights"].tolist()
    assert banks[0]["weights"][0, 1] > 10 * abs(banks[0]["weights"][1, 1])


def test_grid_search_finds_the_kernel_width_that_fits():
    grid = [Svm("rbf", 1.0, gamma) for gamma in (1e5, 1.0, 1e4)]
    assert grid_search(Pool(), rings(0), rings(1), grid).gamma == 1


def test_platt_recovers_the_likelihood_ratio_of_two_gaussians_whatever_their_shares():
    targets = np.repeat([1, -1], [5_000, 45_000])
    slope, intercept = fit_platt(np.random.default_rng(0).normal(targets), targets)
    assert (slope, intercept) == pytest.approx((2, 0), abs=0.07)


@given(seed=st.integers(0, 999))
def test_the_on_off_hmm_finds_the_best_of_all_paths(seed):
    rng = np.random.default_rng(seed)
    log_odds, turning = np.c_[rng.normal(0, 2, (7, 88)).T, np.full(88, -99)].T, rng.uniform(0.05, 0.45, (88, 2))
    switching = np.log([[1 - turning[:, 0], turning[:, 0]], [turning[:, 1], 1 - turning[:, 1]]]).transpose(2, 0, 1)
    paths = np.array(list(itertools.product([0, 1], repeat=8)))
    scores = paths @ log_odds[:, 5] + switching[5][np.pad(paths, ((0, 0), (1, 0)))[:, :-1], paths].sum(1)
    assert smooth(log_odds, switching)[:, 5].tolist() == paths[scores.argmax()].astype(bool).tolist()


@given(seed=st.integers(0, 999))
def test_a_roll_survives_becoming_notes(seed):
    roll = np.random.default_rng(seed).random((12, 88)) < 0.4
    notes = notes_of_roll(roll, 0.75 * roll)
    assert (notes.roll(12) == roll).all()
    assert (notes.confidence == 0.75).all()


def test_a_key_struck_again_ends_its_note():
    assert cut_at_repeats(Notes.of([0, 0.5, 1], 3.0, [60, 62, 60])).offset_s.tolist() == [1, 3, 3]


def test_rivals_are_neighbours_and_harmonic_relatives():
    rivals = np.flatnonzero(rivals_sounding(np.eye(88, dtype=bool), 10)) - 10
    assert rivals.tolist() == [-7, -5, -1, 1, 5, 7, 12, 19, 24]
