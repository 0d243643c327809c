from dataclasses import replace

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from helpers import peak_pitch, sine_clip
from notemill.dsp import acoustics
from notemill.dsp.augment import AugmentSettings, augment, resample
from notemill.errors import UsageError
from notemill.music import RATE_HZ, hz_to_midi

ONLY = {"key_noise": 0.0, "pitch_shift_semitones": 0, "detune": 0.0, "room": 0.0, "microphone": 0.0, "noise": 0.0}


def sounding_s(audio, level=0.1):
    return np.flatnonzero(np.abs(audio) > level * np.abs(audio).max())[[0, -1]] / RATE_HZ


def test_an_octave_up_doubles_the_frequency_and_halves_the_times():
    out = resample(sine_clip(0.5, 1.5, 69), 12)
    assert (out.notes.onset_s[0], out.notes.release_s[0], out.notes.pitch[0]) == (0.25, 0.75, 81)
    assert peak_pitch(out.audio) == pytest.approx(81, abs=0.02)


@given(pitch=st.integers(48, 84), semitones=st.integers(-6, 6), detune_percent=st.floats(-2.5, 2.5))
def test_labels_describe_the_resampled_audio(pitch, semitones, detune_percent):
    out = resample(sine_clip(0.5, 1.5, pitch), semitones, detune_percent)
    assert sounding_s(out.audio) == pytest.approx([out.notes.onset_s[0], out.notes.release_s[0]], abs=0.005)
    assert round(peak_pitch(out.audio)) == out.notes.pitch[0]


def test_f0_and_unlabelled_frames_move_with_the_audio():
    clip = sine_clip(0.5, 1.5, 69)
    frames = np.arange(200)
    out = resample(replace(clip, f0_hz=440.0 * ((frames >= 50) & (frames < 150)), labelled=frames < 180), -5, 1.5)
    assert hz_to_midi(out.f0_hz.max()) == pytest.approx(peak_pitch(out.audio), abs=0.02)
    assert np.flatnonzero(out.f0_hz)[[0, -1]] / 100 == pytest.approx(sounding_s(out.audio), abs=0.02)
    assert out.labelled.mean() == pytest.approx(0.9, abs=0.01)
    assert len(out.f0_hz) == out.n_frames


@given(copy=st.integers(1, 1000))
def test_rooms_and_microphones_do_not_delay_an_attack(copy):
    settings = AugmentSettings(**ONLY | {"room": 1.0, "microphone": 1.0})
    out = augment(sine_clip(0.5, 1.5, 76), settings, {}, "key", copy)
    assert sounding_s(out.audio, 0.02)[0] == pytest.approx(0.5, abs=0.005)
    assert out.conditions["room"] == out.conditions["microphone"] == "generated"


def test_twelve_copies_take_each_shift_once():
    settings = AugmentSettings(**ONLY | {"pitch_shift_semitones": 6})
    clips = [augment(sine_clip(0.1, 0.2, 60, 0.3), settings, {}, "key", copy) for copy in range(1, 13)]
    assert sorted(clip.notes.pitch[0] - 60 for clip in clips) == [*range(-6, 0), *range(1, 7)]


def test_detuning_stays_in_its_range_and_goes_both_ways():
    settings = AugmentSettings(**ONLY | {"detune": 1.0})
    clips = [augment(sine_clip(0.1, 0.2, 60, 0.3), settings, {}, "key", copy) for copy in range(1, 30)]
    drawn = np.array([clip.conditions["detune_percent"] for clip in clips])
    assert ((np.abs(drawn) >= 0.5) & (np.abs(drawn) <= 2)).all()
    assert drawn.min() < 0 < drawn.max()


def test_a_users_late_impulse_response_and_short_noise(tmp_path):
    response = np.zeros(8000)
    response[[3000, 5000]] = 0.9, 0.3
    soundfile.write(tmp_path / "hall.wav", response, RATE_HZ)
    soundfile.write(tmp_path / "fan.wav", np.random.default_rng(0).normal(0, 0.1, 4000), RATE_HZ)
    library = {"room_responses": [(f"{tmp_path}/hall.wav", "a")], "noise_recordings": [(f"{tmp_path}/fan.wav", "b")]}
    settings = AugmentSettings(**ONLY | {"room": 1.0, "noise": 1.0, "snr_db": [40.0, 40.0]})
    out = augment(sine_clip(0.5, 1.5, 69), settings, library, "key", 1)
    assert sounding_s(out.audio)[0] == pytest.approx(0.5, abs=0.005)
    assert 20 * np.log10(out.audio.std() / out.audio[:7000].std()) == pytest.approx(40, abs=0.5)
    assert (out.conditions["room"], out.conditions["noise"]) == ("hall.wav", "fan.wav")


def test_a_silent_impulse_response_is_named(tmp_path):
    soundfile.write(tmp_path / "mute.wav", np.zeros(800), RATE_HZ)
    library = {"room_responses": [(f"{tmp_path}/mute.wav", "c")]}
    with pytest.raises(UsageError, match=r"mute\.wav.*silent"):
        augment(sine_clip(0.5, 1.5, 69), AugmentSettings(room=1.0), library, "key", 1)


def test_convolution_agrees_with_numpy():
    rng = np.random.default_rng(0)
    audio, response = rng.normal(size=40_000).astype("f"), rng.normal(size=700)
    assert acoustics.convolve(audio, response) == pytest.approx(np.convolve(audio, response)[:40_000], abs=1e-3)


def rendered_key(program, origin="rendered"):
    clip = sine_clip(0.5, 1.0, 81, 2.0)
    return replace(clip, origin=origin, notes=clip.notes.with_columns(program=program, velocity=80))


@given(copy=st.integers(1, 1000))
def test_a_key_thumps_where_it_lands_and_under_the_music(copy):
    clip = rendered_key(0)
    out = augment(clip, AugmentSettings(**ONLY | {"key_noise": 1.0}), {}, "key", copy)
    added = out.audio - clip.audio
    assert 0.465 < sounding_s(added, 0.02)[0] < 0.505
    assert 20 * np.log10(added.std() / clip.audio.std()) == pytest.approx(out.conditions["key_noise_db"], abs=0.1)
    assert out.conditions["key_noise_db"] <= -12


@pytest.mark.parametrize("clip", [rendered_key(40), rendered_key(0, "given")], ids=["violin", "real piano"])
def test_only_rendered_pianos_get_key_noise(clip):
    out = augment(clip, AugmentSettings(**ONLY | {"key_noise": 1.0}), {}, "key", 1)
    assert np.array_equal(out.audio, clip.audio)
