"""The files in NOTEMILL_DATA's inputs/ and formats/, against their answers or an independent reader."""

import numpy as np
import pytest
import soundfile
import soxr

from notemill.errors import InputError
from notemill.formats.audio import read_audio
from notemill.formats.notes import read_notes

C_MAJOR = [60, 62, 64, 65, 67, 69, 71, 72]
REFUSALS = {
    "all-nan.wav": "NaN",
    "division-zero.mid": "division of zero",
    "empty-audio.wav": "empty",
    "empty-midi.mid": "empty",
    "html-named-mid.mid": "HTML",
    "html-named-mp3.mp3": "HTML",
    "note-of-300-hours.mid": "300 hours",
    "zero-frames.wav": "no audio samples",
}


def files(folder, answers=""):
    found = [path for path in sorted(folder.iterdir()) if not answers or path.suffix != answers]
    assert found
    return found


def test_midi_inputs(data):
    for path in files(data / "inputs/midi", ".tsv"):
        notes, answer = read_notes(path), np.loadtxt(path.with_suffix(".tsv"))
        assert np.c_[notes.onset_s, notes.offset_s, notes.pitch] == pytest.approx(answer, abs=1e-5), path.name


def test_audio_inputs(data):
    """They all hold the same four tones."""
    clean = read_audio(data / "inputs/audio/wav-float.wav")
    for path in files(data / "inputs/audio", ".csv"):
        audio, hz = read_audio(path), np.loadtxt(path.with_suffix(".csv"), delimiter=",")[:, 1]
        assert len(audio) == 160 * len(hz), path.name
        assert np.corrcoef(audio, clean)[0, 1] > 0.98, path.name
        for frame in (50, 100, 150, 200):
            spectrum = np.abs(np.fft.rfft(audio[160 * frame - 800 : 160 * frame + 800], 16_000))
            assert spectrum.argmax() == pytest.approx(hz[frame], abs=2), path.name


def test_refusals(data):
    for name, cause in REFUSALS.items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            (read_notes if name.endswith(".mid") else read_audio)(data / "inputs/refuse" / name)


def test_midi_format_files_play_what_their_text_says(data):
    n_scales = 0
    for path in files(data / "formats/midi"):
        if path.name in ("test-empty-file.mid", "test-not-a-midi-file.mid"):
            with pytest.raises(InputError, match=r"empty|not a MIDI file"):
                read_notes(path)
            continue
        pitches, text = read_notes(path).pitch.tolist(), path.read_bytes()
        if b"hear a C-Major scale" in text and b"different velocities" not in text:
            assert pitches == C_MAJOR, path.name
            n_scales += 1
        if b"Sound of Silence" in text or b"All GM Percussion" in text:
            assert pitches == [], path.name
    assert n_scales >= 7
    assert read_notes(data / "formats/midi/test-control-00-20-bank-select.mid").onset_s.min() > 2  # after the drums
    assert read_notes(data / "formats/midi/test-2-tracks-type-2.mid").pitch.tolist()[:8] == C_MAJOR


def test_audio_format_files(data):
    for path in files(data / "formats/audio"):
        audio = read_audio(path, channel=0)
        if path.name.startswith(("full", "image")):
            assert len(audio) / 16_000 == pytest.approx(1, abs=0.05), path.name
        elif path.name.startswith(("test", "subset")) and "no-total" not in path.name:
            samples, rate_hz = soundfile.read(path, always_2d=True)
            if len(samples) > 100:
                difference = audio - soxr.resample(samples[:, 0], rate_hz, 16_000)
                assert np.ptp(difference) < 1e-3, path.name
