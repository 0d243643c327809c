import numpy as np
import pytest

from notemill.dsp.papers import landau_em
from notemill.dsp.papers.landau_likelihood import interference, label, log_likelihood, slopes
from notemill.dsp.papers.onsets import hammer_noise, pick_onsets
from notemill.dsp.short_time import NARROW_BIN_HZ, narrowband_spectra
from notemill.music import RATE_HZ, midi_to_hz

CHORDS = [(60,), (64,), (55, 71), (60,), (62, 65), (60,), (67,), (60, 76)]
PARTIALS = (1.0, 0.15, 0.55, 0.3)  # Unlike the prior, which falls steadily.


@pytest.fixture(scope="module")
def audio():
    samples, age_s = np.zeros(5 * RATE_HZ), np.arange(RATE_HZ // 2) / RATE_HZ
    envelope = np.exp(-3 * age_s) * np.minimum(1, (0.5 - age_s) / 0.1)
    for index, chord in enumerate(CHORDS, start=1):
        for pitch in chord:
            tone = sum(a * np.sin(2 * np.pi * k * midi_to_hz(pitch) * age_s) for k, a in enumerate(PARTIALS, start=1))
            samples[index * len(age_s) : (index + 1) * len(age_s)] += 0.1 * tone * envelope
    return samples


def transcribe(audio, iterations):
    hammers = pick_onsets(hammer_noise(audio), 0.1)
    return landau_em.adapt(narrowband_spectra(audio), hammers, iterations=iterations, strike_cost=8)


@pytest.fixture(scope="module")
def adapted(audio):
    return transcribe(audio, 4)


@pytest.mark.parametrize("gain", [1, 0.01])
def test_one_threshold_finds_the_hammers_at_any_level(audio, gain):
    assert pick_onsets(hammer_noise(gain * audio), 0.1) == pytest.approx(np.arange(50, 401, 50), abs=2)


def test_interference_matches_notes_added_with_random_phases():
    rng, means, spread = np.random.default_rng(0), np.array([10.0, 1.5, 1.0]), 0.1
    amplitudes = rng.normal(means, spread * means, (200_000, 3))
    summed = np.abs((amplitudes * np.exp(2j * np.pi * rng.random(amplitudes.shape))).sum(1))
    assert summed.mean() == pytest.approx(10, rel=0.01)
    assert interference(10.0, (means**2).sum(), 0.25, spread) == pytest.approx(summed.var() + 0.25, rel=0.02)


def test_em_never_lowers_the_posterior(adapted):
    assert (np.diff(adapted.log_posteriors) >= 0).all()
    assert adapted.log_posteriors[-1] > adapted.log_posteriors[0] + 100


def test_em_finds_the_notes_and_drops_most_partials_that_the_prior_takes_for_notes(audio, adapted):
    want = {(index, pitch) for index, chord in enumerate(CHORDS, start=1) for pitch in chord}
    before, after = (
        set(zip(np.rint(2 * notes.onset_s), notes.pitch, strict=True))
        for notes in (transcribe(audio, 0).notes, adapted.notes)
    )
    assert want <= after
    assert len(after - want) < len(before - want) / 3


def test_templates_move_to_the_instrument(adapted):
    second, third = np.rint(midi_to_hz(60) * np.array([2, 3]) / NARROW_BIN_HZ).astype(int)
    prior, learnt = landau_em.prior_templates()[60 - 21, 2], adapted.templates[60 - 21, 2]
    assert prior[third] < prior[second]
    assert learnt[third] > 2 * learnt[second]


def test_the_gradient_matches_a_finite_difference(audio):
    means = landau_em.prior_templates()
    evidence = landau_em.gather_evidence(narrowband_spectra(audio), np.arange(50, 401, 50))
    labelling = label(evidence, means, 0.3, 15.0, 0.5)
    step = np.zeros_like(means)
    step[60 - 21] = 0.002
    up, down = (log_likelihood(evidence, means * np.exp(each), 0.3, labelling) for each in (step, -step))
    assert (slopes(evidence, means, 0.3, labelling)[0] * step).sum() == pytest.approx((up - down) / 2, rel=0.03)
