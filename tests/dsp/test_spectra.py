import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import sine_clip
from notemill.dsp import spectra
from notemill.models.tied import canvas
from notemill.music import frame_count


@given(pitch=st.integers(55, 103))
def test_a_tone_peaks_at_its_pitch_in_both_windows(pitch):
    row = spectra.pitch_spectra(sine_clip(0.1, 0.9, pitch, 1).audio)[50]
    for band, levels in zip((spectra.LONG, spectra.SHORT), np.split(row, [spectra.LONG.n_bins]), strict=True):
        assert band.pitches[levels == levels.max()].mean() == pytest.approx(pitch, abs=0.5)


@given(n_samples=st.integers(0, 25_000), gain=st.sampled_from([1e-3, 1.0, 30.0]))
def test_any_length_gives_a_row_a_frame_whatever_the_gain(n_samples, gain):
    audio = np.random.default_rng(0).normal(0, 0.1, n_samples).astype("f")
    rows = spectra.pitch_spectra(audio)
    assert rows.shape == (frame_count(n_samples), spectra.WIDTH)
    if n_samples >= 160:
        assert np.abs(rows.astype(int) - spectra.pitch_spectra(audio * gain)).max() <= 1


def test_a_click_is_centred_on_its_frame():
    audio = np.zeros(32_000, dtype="f")
    audio[22_400] = 1
    rows = spectra.pitch_spectra(audio).astype(int)
    assert [part.sum(axis=1).argmax() for part in np.split(rows, [spectra.LONG.n_bins], axis=1)] == [140, 140]


@pytest.mark.parametrize("cents", [-40, 0, 25])
def test_the_canvas_is_moved_to_concert_pitch(cents):
    rows = spectra.pitch_spectra(sine_clip(0, 1, 81 + cents / 100, 1).audio)
    assert canvas.tuning_bins(rows) * 100 / 3 == pytest.approx(cents, abs=7)
    around = canvas.offsets_of(canvas.taps(canvas.LONG, [0], [-0.33, 0, 0.33]))
    assert canvas.Canvas.of(rows).gather(np.array([50]), np.array([60]), around).argmax() == 1
