from typing import get_args

import numpy as np
import pytest

from notemill.dsp.papers import costantini, pishdadian
from notemill.dsp.papers.onsets import pick_onsets, relative_difference
from notemill.dsp.papers.poliner import Normalisation, local_contrast, normalise, relative_energy
from notemill.dsp.short_time import narrowband_spectra
from notemill.music import RATE_HZ, midi_to_hz


def tone(hz, seconds=1.0, partials=1):
    times_s = np.arange(round(seconds * RATE_HZ)) / RATE_HZ
    return sum(np.sin(2 * np.pi * k * hz * times_s) for k in range(1, partials + 1)) / partials


def test_a_sine_lands_in_its_bin_at_its_level():
    spectra = narrowband_spectra(0.5 * tone(1000))
    assert spectra.shape == (100, 513)
    assert (spectra[50].argmax(), spectra[50].max()) == (128, pytest.approx(0.5, rel=0.01))


def test_local_contrast_is_the_z_score_among_71_bins():
    spectra = np.random.default_rng(0).random((1, 513))
    around = spectra[0, 200 - 35 : 200 + 36]
    assert local_contrast(spectra)[0, 200] == pytest.approx((spectra[0, 200] - around.mean()) / around.std(), rel=1e-3)


@pytest.mark.parametrize("normalisation", get_args(Normalisation))
def test_normalisations_show_the_pitch_ignore_the_level_and_survive_silence(normalisation):
    spectra = narrowband_spectra(tone(250, partials=7))[50:51]
    features = normalise(spectra, normalisation)
    assert features.shape == (1, 256)
    assert normalise(spectra / 100, normalisation) == pytest.approx(features, abs=1e-2)
    if normalisation in ("stft", "local", "cube-root"):
        assert features[0, :48].argmax() == 32  # 250 Hz
    else:
        assert features[0, 4:24].argmax() + 4 == 16  # 4 ms at 4 kHz
    assert np.isfinite(normalise(0 * spectra, normalisation)).all()


def test_voicing_energy_ignores_the_bass():
    energy = relative_energy(narrowband_spectra(np.r_[tone(500, 3), 2 * tone(500), 5 * tone(60)]))
    assert energy[[100, 350, 450]] == pytest.approx([1, 4, 0], abs=0.01)


def test_costantini_finds_an_onset_and_remembers_the_note_before():
    spectra = costantini.semitone_spectra(np.r_[0.25 * tone(midi_to_hz(72)), tone(midi_to_hz(76))])
    assert pick_onsets(relative_difference(spectra[:, -1]), 0.3)[-1] == pytest.approx(100, abs=2)
    (vector,) = costantini.onset_vectors(spectra, np.array([100]), memory=True, scale="linear")
    assert costantini.PITCHES[vector.reshape(2, 84).argmax(1)].tolist() == [76, 72]
    assert vector.reshape(2, 84).max(1) == pytest.approx([1, 0.25], abs=0.07)
    assert costantini.onset_vectors(spectra, np.array([100]), memory=False, scale="log").shape == (1, 84)


@pytest.mark.parametrize("octave", [3, 4, 5, 6])
def test_the_window_resolves_the_lowest_notes_of_the_dominant_octave(octave):
    c = 12 * (octave + 1)
    melody = np.r_[tone(midi_to_hz(c + 5), 2), tone(midi_to_hz(c + 17)), np.zeros(5 * RATE_HZ)]
    assert pishdadian.dominant_octave(pishdadian.octave_powers(melody)) == octave
    bin_hz = RATE_HZ / pishdadian.window_samples(octave)
    assert (midi_to_hz(c + 1) - midi_to_hz(c)) / bin_hz == pytest.approx(2, rel=0.06)
