import json

import numpy as np
import pytest
import soundfile

from notemill.corpus.reader import open_corpus
from notemill.dsp.single_note import likelier_pitch
from notemill.errors import UsageError
from notemill.formats.audio import read_audio
from notemill.models.pishdadian import PishdadianKNN
from notemill.music import RATE_HZ, UNKNOWN, midi_to_hz
from notemill.sources.note_names import pitches_in_name, program_of
from notemill.workflows.build import build


def write_note(path, pitch, *, partials=(1, 0.5, 0.3)):
    """A note from 0.4 s to 1.2 s, over faint noise."""
    times_s = np.arange(2 * RATE_HZ) / RATE_HZ
    tone = sum(a * np.sin(2 * np.pi * k * midi_to_hz(pitch) * times_s) for k, a in enumerate(partials, start=1))
    noise = np.random.default_rng(pitch).normal(0, 3e-4, len(tone))
    path.parent.mkdir(exist_ok=True)
    soundfile.write(path, 0.3 * tone * ((times_s >= 0.4) & (times_s < 1.2)) + noise, RATE_HZ)


def built(folder, keys, *, task="notes"):
    recipe = f'task = "{task}"\naugment = false\n[sources.notes]\nkind = "isolated"\nsplit = "train"\n{keys}'
    (folder / "recipe.toml").write_text(f'method = "{"poliner-melody" if task == "melody" else "landau"}"\n{recipe}')
    build(folder / "recipe.toml", folder / "corpus", workers=0)
    return open_corpus(folder / "corpus")


@pytest.mark.parametrize(
    ("name", "pitch"),
    [
        ("60", 60),
        ("021_v14", 21),
        ("C#4", 61),
        ("c♯4", 61),
        ("bb3", 58),
        ("A0v12", 21),
        ("Piano.mf.Db4", 61),
        ("violin_As3_1_forte", 58),
        ("25 - cello G2", 43),
        ("PianoC5", 72),
        ("MAPS_ISOL_NO_F_S0_M64_ENSTDkCl", 64),
        ("guitar_acoustic_010-060-075", 60),
        ("flute_72", 72),
        ("Flute.ff.C4B4", None),
        ("take 2", None),
    ],
)
def test_the_pitch_in_a_name(name, pitch):
    assert next(iter(pitches_in_name(name)), None) == pitch


@pytest.mark.parametrize(
    ("name", "program"),
    [("french-horn", 60), ("Piano_iowa", 0), ("bassoon", 70), ("tenor sax", 66), ("harpsichord", 6), ("oud", UNKNOWN)],
)
def test_the_program_of_an_instrument(name, program):
    assert program_of(name) == program


def test_files_are_labelled_by_name_and_timed_by_ear(tmp_path):
    write_note(tmp_path / "violin/A3.wav", 57)
    write_note(tmp_path / "violin/62_f2.flac", 62)  # f2 could be a pitch too: the sound decides.
    write_note(tmp_path / "violin/36.wav", 36, partials=(0.02, 1, 0.4, 0.3))
    tracks = sorted(built(tmp_path, 'path = "violin"'), key=lambda track: track.notes().pitch[0])
    assert [track.notes().pitch.tolist() for track in tracks] == [[36], [57], [62]]
    for track in tracks:
        notes = track.notes()
        assert [notes.onset_s[0], notes.offset_s[0]] == pytest.approx([0.4, 1.2], abs=0.021)
        assert (notes.program[0], json.loads(track.row["conditions"])["instrument"]) == (40, "violin")


def test_wrong_names_are_rejected_and_mended_by_renaming_or_transposing(tmp_path):
    for name, pitch in {"60": 60, "C3": 60, "65": 64, "loud": 70}.items():
        write_note(tmp_path / f"oud/{name}.wav", pitch)
    soundfile.write(tmp_path / "oud/50.wav", np.zeros(RATE_HZ), RATE_HZ)
    rejects = built(tmp_path, 'path = "oud"').rejects
    reasons = dict(zip(rejects.path.str.rpartition("/")[2], rejects.reason, strict=True))
    assert reasons == {"C3.wav": "wrong_pitch", "65.wav": "wrong_pitch", "loud.wav": "no_pitch", "50.wav": "silent"}
    assert "sounds like 60" in rejects.detail[rejects.path.str.endswith("C3.wav")].item()

    (tmp_path / "oud/65.wav").rename(tmp_path / "oud/64.wav")
    assert sorted(track.notes().pitch[0] for track in built(tmp_path, 'path = "oud"')) == [60, 64]
    assert [track.row["path"][-6:] for track in built(tmp_path, 'path = "oud"\ntranspose = 12')] == ["C3.wav"]


def test_a_note_transposed_beyond_midi_is_not_labelled_as_silence(tmp_path):
    write_note(tmp_path / "oud/110.wav", 60)
    with pytest.raises(UsageError, match="outside 0 to 127"):
        built(tmp_path, 'path = "oud"\ntranspose = 48')


def test_the_melody_task_gets_an_f0(tmp_path):
    write_note(tmp_path / "voice/69.wav", 69)
    (track,) = built(tmp_path, 'path = "voice"', task="melody")
    assert track.frame_labels().f0_hz[[20, 80, 180]].tolist() == [0, 440, 0]


def test_notes_rendered_from_a_soundfont_train_a_classifier(tmp_path):
    corpus = built(tmp_path, 'soundfonts = "TimGM6mb"\nprograms = [0, 71]\npitches = [60, 67]')
    assert sorted(json.loads(t.row["conditions"])["instrument"] for t in corpus) == ["Acoustic Grand Piano", "Clarinet"]
    write_note(tmp_path / "query/note.wav", 64)
    assert PishdadianKNN().fit(corpus).classify(read_audio(tmp_path / "query/note.wav"), [0.4], [1.2]) == [64]


@pytest.mark.parametrize(
    ("keys", "message"),
    [("", "has no notes"), ('path = "."\nprograms = 40', "only applies"), ('path = "."\npitches = [9, 1]', "low to")],
)
def test_settings_that_make_no_sense(tmp_path, keys, message):
    with pytest.raises(UsageError, match=message):
        built(tmp_path, keys)


@pytest.mark.parametrize("name", ["bassoon/43", "piano-maps/21", "piano-maps/105", "xylophone/84", "clarinet/62"])
def test_real_notes_bear_out_their_names_and_no_others(data, name):
    audio, pitch = read_audio(data / f"notes/{name}.flac"), int(name.partition("/")[2])
    assert likelier_pitch(audio, pitch) is None
    assert likelier_pitch(audio, pitch + 2) is not None
