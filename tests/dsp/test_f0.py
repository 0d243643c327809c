import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from melody_music import chords, sung, tone
from notemill.dsp import acoustics, f0, remix
from notemill.dsp.f0 import track_f0
from notemill.dsp.f0_notes import notes_of_f0
from notemill.errors import UsageError
from notemill.music import RATE_HZ, frame_count, midi_to_hz
from notemill.reporting.melody_metrics import melody_scores


def cents_off(track, hz):
    return np.abs(1200 * np.log2(track.hz[15:-15] / hz)).max()


@given(hz=st.floats(72, 1480), harmonics=st.sampled_from([1, 3, 20]))
def test_a_steady_tone_is_voiced_and_in_tune(hz, harmonics):
    track = track_f0(tone(hz, 0.5, harmonics))
    assert track.voiced[15:-15].all()
    assert cents_off(track, hz) < 5


@pytest.mark.parametrize("hz", [31, 41.2, 440, 2093, 4186])
def test_the_widest_range_holds_its_ends(hz):
    assert cents_off(track_f0(tone(hz), lowest_hz=30, highest_hz=4200), hz) < 10


def test_a_missing_fundamental_is_still_the_pitch():
    assert cents_off(track_f0(tone(110, harmonics=10) - tone(110, harmonics=1)), 110) < 5


@pytest.mark.parametrize("spoil", ["nothing", "bleed", "reverb"])
def test_wide_vibrato_and_breath_hold_up(spoil):
    audio, f0_hz = sung(1, 10, vibrato_semitones=1.2, breathiness=0.06)
    if spoil == "bleed":
        audio = audio + remix.at_level(chords(1, 10), audio, -18)
    elif spoil == "reverb":
        tail = np.random.default_rng(0).normal(size=RATE_HZ) * np.exp(-np.arange(RATE_HZ) / 1600)
        audio = acoustics.convolve(audio, np.r_[1, 0.3 * tail / np.linalg.norm(tail)])
    scores = melody_scores(f0_hz, track_f0(audio).signed_hz)
    assert scores["raw_pitch"] > 0.97
    assert scores["overall"] > 0.88


def test_gain_and_an_offset_change_nothing():
    audio, _ = sung(2)
    clean = track_f0(audio)
    assert melody_scores(clean.voiced_hz, track_f0(1e-4 * audio + 1e-6).signed_hz)["overall"] > 0.99


def test_a_stem_that_is_mostly_bleed_is_voiced_only_where_it_sings():
    voice, f0_hz = sung(3, 4)
    audio = remix.at_level(chords(3, 40), voice, -25)
    audio[: len(voice)] += voice
    voiced = track_f0(audio).voiced
    assert voiced[:400][f0_hz > 0].mean() > 0.95
    assert voiced[400:].mean() < 0.02


def test_noise_and_silence_are_unvoiced():
    assert not track_f0(np.random.default_rng(0).normal(size=RATE_HZ).astype(np.float32)).voiced.any()
    assert not track_f0(np.zeros(RATE_HZ, dtype=np.float32)).signed_hz.any()


@pytest.mark.parametrize("n_samples", [0, 1, 159, 161, 700])
def test_any_length_gives_a_finite_value_a_frame(n_samples):
    track = track_f0(tone(200)[5 : 5 + n_samples])
    assert track.hz.shape == track.confidence.shape == (frame_count(n_samples),)
    assert np.isfinite(track.hz).all()


@pytest.mark.parametrize(("lowest_hz", "highest_hz"), [(150, 400), (200, 240), (210, 231.1)])
def test_pyin_takes_any_range(lowest_hz, highest_hz):
    track = track_f0(tone(220, 0.5), lowest_hz=lowest_hz, highest_hz=highest_hz, tracker="pyin")
    assert len(track.hz) == 50
    assert cents_off(track, 220) < 15


def test_pyin_in_blocks_keeps_its_clock_and_guesses_nothing_in_silence(monkeypatch):
    monkeypatch.setattr(f0, "_PYIN_BLOCK_FRAMES", 70)
    audio = np.r_[tone(220), 0 * tone(220), tone(330)]
    hz = track_f0(audio, lowest_hz=150, highest_hz=400, tracker="pyin").signed_hz
    assert hz[np.r_[5:95, 105:195, 208:295]] == pytest.approx(np.repeat([220, 0, 330], [90, 90, 87]), rel=0.01)


@pytest.mark.parametrize(("lowest_hz", "highest_hz"), [(20, 500), (70, 5000), (500, 100), (float("nan"), 500)])
def test_an_impossible_range_is_refused(lowest_hz, highest_hz):
    with pytest.raises(UsageError, match="30 to 4200"):
        track_f0(tone(220), lowest_hz=lowest_hz, highest_hz=highest_hz)


def test_notes_hold_through_vibrato_and_part_at_a_semitone():
    pitch = np.repeat([60, 61, 61], 60) + 0.7 * np.sin(2 * np.pi * 0.06 * np.arange(180))
    hz = midi_to_hz(pitch)
    hz[120:125] = 0
    notes = notes_of_f0(hz, np.ones(180))
    assert notes.pitch.tolist() == [60, 61, 61]
    assert notes.onset_s == pytest.approx([0, 0.6, 1.25], abs=0.06)


@given(semitones=st.floats(-5, 5), depth=st.floats(0, 1.2))
def test_a_replayed_lead_sounds_as_its_labels_say(semitones, depth):
    audio, _ = sung(4, 2)
    rng = np.random.default_rng(0)
    audio, labels = remix.replayed(audio, track_f0(audio), semitones=semitones, vibrato_semitones=depth, rng=rng)
    assert len(labels.hz) == frame_count(len(audio))
    assert melody_scores(labels.voiced_hz, track_f0(audio).signed_hz)["raw_pitch"] > 0.95
