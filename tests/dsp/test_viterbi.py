import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from notemill.dsp.viterbi import candidate_viterbi, two_state_viterbi, viterbi

seeds = st.integers(0, 2**32 - 1)


@given(seed=seeds, n_frames=st.integers(1, 5))
def test_viterbi_finds_the_best_of_all_paths(seed, n_frames):
    rng = np.random.default_rng(seed)
    emission, transition, initial = rng.normal(size=(n_frames, 3)), rng.normal(size=(3, 3)), rng.normal(size=3)
    transition[0, 2] = -np.inf

    def score(path):
        return initial[path[0]] + emission[range(n_frames), path].sum() + transition[path[:-1], path[1:]].sum()

    best = max(map(list, itertools.product(range(3), repeat=n_frames)), key=score)
    assert viterbi(emission, transition, initial).tolist() == best


@given(seed=seeds)
def test_two_state_chains_match_the_general_search(seed):
    rng = np.random.default_rng(seed)
    log_odds, on_cost, off_cost = rng.normal(size=(40, 3)), rng.uniform(0, 3, 3), rng.uniform(0, 3, 3)
    on = two_state_viterbi(log_odds, on_cost, off_cost)
    for chain in range(3):
        transition = np.array([[0, -on_cost[chain]], [-off_cost[chain], 0]])
        path = viterbi(np.c_[np.zeros(40), log_odds[:, chain]], transition, transition[0])
        assert on[:, chain].tolist() == (path == 1).tolist()


@given(seed=seeds, n_frames=st.integers(1, 5))
def test_candidates_give_the_best_of_all_paths(seed, n_frames):
    rng, frames = np.random.default_rng(seed), range(n_frames)
    pitch, salience = rng.uniform(50, 70, (n_frames, 3)), rng.normal(size=(n_frames, 3))

    def score(path):
        return salience[frames, path].sum() - np.minimum(0.2 * np.abs(np.diff(pitch[frames, path])), 1.5).sum()

    best = max(map(list, itertools.product(range(3), repeat=n_frames)), key=score)
    assert candidate_viterbi(pitch, salience, 0.2, 1.5).tolist() == best


def test_no_frames_give_an_empty_path():
    assert viterbi(np.zeros((0, 2)), np.zeros((2, 2))).shape == (0,)
    assert two_state_viterbi(np.zeros((0, 4)), 1, 1).shape == (0, 4)


def test_mismatched_transitions_are_refused():
    with pytest.raises(ValueError, match="3 states"):
        viterbi(np.zeros((5, 3)), np.zeros((2, 2)))
