import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from notemill.dsp.papers.constant_q import N_BINS, constant_q
from notemill.dsp.papers.forward_backward import forward_backward
from notemill.dsp.papers.plca import SHIFTS, decompose, learn_sound_states
from notemill.music import RATE_HZ, midi_to_hz


def shares(rng, *shape):
    return rng.dirichlet(np.ones(shape[-1]), shape[:-1])


def comb(*bins):
    spectrum = np.zeros(60)
    spectrum[list(bins)] = 1 / len(bins)
    return spectrum


@pytest.mark.parametrize("pitch", [33, 60, 69.4, 105])
def test_constant_q_finds_a_sine_at_its_bin_level_and_time(pitch):
    times_s = np.arange(9 * RATE_HZ) / RATE_HZ
    magnitudes = constant_q(0.5 * np.sin(2 * np.pi * midi_to_hz(pitch) * times_s) * (times_s > 3))
    its_bin = round(5 * (pitch - 21)) + 2
    assert magnitudes.shape == (900, N_BINS)
    assert set(magnitudes[350:850].argmax(1)) == {its_bin}
    level = magnitudes[:, its_bin]
    assert level[350:850] == pytest.approx(0.5, rel=0.01)  # This spans two joins between blocks.
    assert np.argmax(level > 0.25) == pytest.approx(300, abs=1)


@given(seed=st.integers(0, 999), n_frames=st.integers(1, 5))
def test_forward_backward_equals_the_sum_over_every_path(seed, n_frames):
    rng = np.random.default_rng(seed)
    emission, transition, initial = rng.uniform(0.1, 1, (2, 3, n_frames)), shares(rng, 2, 3, 3), shares(rng, 2, 3)
    posterior, moves, log_likelihood = forward_backward(emission, transition, initial)
    want_posterior, want_moves, frames = np.zeros((3, n_frames)), np.zeros((3, 3)), np.arange(n_frames)
    for path in map(np.array, itertools.product(range(3), repeat=n_frames)):
        chance = initial[1, path[0]] * emission[1, path, frames].prod() * transition[1, path[:-1], path[1:]].prod()
        want_posterior[path, frames] += chance
        np.add.at(want_moves, (path[:-1], path[1:]), chance)
    total = want_posterior[:, 0].sum()
    assert log_likelihood[1] == pytest.approx(np.log(total))
    assert posterior[1] == pytest.approx(want_posterior / total)
    assert moves[1] == pytest.approx(want_moves / total)


@given(seed=st.integers(0, 999))
def test_single_pitch_em_never_lowers_the_likelihood(seed):
    history = learn_sound_states(np.random.default_rng(seed).gamma(0.3, size=(20, 30))).log_likelihoods
    assert (np.diff(history) > -1e-6).all()
    assert history[-1] > history[0]


def test_sound_states_are_recovered_in_order_despite_vibrato():
    spectra, lengths = [comb(8, 30, 50), comb(10, 22), comb(10, 40)], [7, 20, 13]
    frames = np.repeat(spectra, lengths, axis=0)
    frames[10:24:4] = np.roll(spectra[1], 1)
    learnt = learn_sound_states(frames, iterations=40)
    assert learnt.posterior.argmax(0).tolist() == np.repeat([0, 1, 2], lengths).tolist()
    assert learnt.templates == pytest.approx(np.array(spectra), abs=0.03)


@given(seed=st.integers(0, 999))
def test_multi_pitch_em_never_lowers_the_likelihood(seed):
    rng = np.random.default_rng(seed)
    found = decompose(rng.gamma(0.3, size=(8, 30)), shares(rng, 5, 3, 30), np.array([0, 0, 1, 2, 2]), state_hmm=False)
    assert (np.diff(found.log_likelihoods) > -1e-3).all()
    assert found.log_likelihoods[-1] > found.log_likelihoods[0]


def test_a_mixture_gives_back_its_pitches_instruments_shifts_and_states():
    templates = np.array(
        [[comb(5, 17), comb(5, 24)], [comb(5, 36), comb(5, 43)], [comb(11, 30), comb(11, 49)], [comb(55), comb(56)]]
    )
    mixture = np.tile(3 * np.roll(templates[1, 1], 1) + np.roll(templates[2, 0], -2), (10, 1))
    found = decompose(mixture, templates, np.array([0, 0, 1, 2]), iterations=40)
    assert found.activity[5] == pytest.approx([3, 1, 0], abs=0.02)
    assert found.template_shares[5, :2] == pytest.approx([0, 1], abs=0.02)
    assert [SHIFTS[i] for i in found.shift_shares[5, :2].argmax(1)] == [1, -2]
    assert found.state_shares[5, :2].argmax(1).tolist() == [1, 0]


def test_the_hmm_carries_a_state_through_a_frame_that_says_little():
    templates = np.array([[comb(5, 17), comb(5, 30)]])
    frames = np.repeat(templates[0], 20, axis=0)
    frames[10] = 0.45 * templates[0, 0] + 0.55 * templates[0, 1]
    states = [decompose(frames, templates, np.array([0]), state_hmm=on).state_shares[10, 0] for on in (False, True)]
    assert [each.argmax() for each in states] == [1, 0]


def test_sparsity_silences_a_weak_pitch():
    templates = np.array([[comb(5, 17)], [comb(11, 30)]])
    frames = 0.9 * templates[0] + 0.1 * templates[1]
    weak = [decompose(frames, templates, np.arange(2), pitch_sparsity=nu).activity[0, 1] for nu in (1, 2)]
    assert weak == pytest.approx([0.1, 0.1**2 / (0.1**2 + 0.9**2)], abs=1e-3)
