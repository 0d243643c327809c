"""The command and the starter model, on audio from FluidSynth."""

import json

import numpy as np
import pandas as pd
import pytest
import soundfile
import soxr

import notemill
from alignment_music import played, written
from notemill.cli.main import main
from notemill.dsp.synthesis import render_notes
from notemill.formats.labels import read_labels
from notemill.formats.midi import midi_bytes
from notemill.formats.scores import read_score
from notemill.models.scoring import onset_f1
from notemill.music import RATE_HZ, Notes

SCORE = written(n_chords=40)
TRUTH = played(SCORE)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    soundfile.write(tmp_path / "take.wav", render_notes(TRUTH), RATE_HZ)
    (tmp_path / "score.mid").write_bytes(midi_bytes(SCORE))
    (tmp_path / "other.mid").write_bytes(midi_bytes(written(seed=1, n_chords=40)))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_command_writes_midi_and_a_table_of_confidences(folder, capsys):
    assert main(["align", "take.wav", "score.mid", "--out", "a.mid", "--table", "a.csv"]) == 0
    assert onset_f1(TRUTH, read_score("a.mid")) > 0.97
    table = pd.read_csv("a.csv")
    assert (table.confidence >= 0.9).mean() > 0.7
    assert np.sort(table.written) == pytest.approx(SCORE.onset_s, abs=0.002)
    assert f"Notes     {len(SCORE)}," in capsys.readouterr().out


@pytest.mark.parametrize("name", ["a.tsv", "a.csv"])
def test_the_table_reads_back_as_a_label_file(folder, name):
    notemill.align("take.wav", "score.mid", name)
    assert onset_f1(TRUTH, read_labels(name).notes) > 0.97


def test_a_sharp_transposed_take_between_rounds_of_applause(folder, capsys):
    speed, rng = 2 ** (2.4 / 12), np.random.default_rng(0)
    music = soxr.resample(render_notes(TRUTH), RATE_HZ * speed, RATE_HZ)
    claps = rng.normal(size=5 * RATE_HZ) * (rng.random(5 * RATE_HZ) < 0.004)
    applause = np.convolve(claps, rng.normal(size=200) * np.exp(-np.arange(200) / 40), "same")
    applause *= music.std() / applause.std()
    soundfile.write("live.wav", np.r_[applause, music, applause], RATE_HZ, subtype="FLOAT")
    assert main(["align", "live.wav", "score.mid", "--out", "a.mid", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["semitones"], result["cents"]) == (2, pytest.approx(40, abs=6))
    assert onset_f1(TRUTH.transposed(2).retimed(lambda times_s: 5 + times_s / speed), read_score("a.mid")) > 0.95
    trusted = [passage for passage in result["passages"] if passage["trusted"]]
    assert trusted[0]["start_s"] > 5
    assert trusted[-1]["end_s"] < 5.2 + len(music) / RATE_HZ


def test_a_musicxml_score(folder):
    steps = {0: "C", 2: "D", 4: "E", 5: "F", 7: "G", 9: "A", 11: "B"}
    pitches = SCORE.pitch[:24].tolist()
    note = "<note><pitch><step>{}</step><octave>{}</octave></pitch><duration>1</duration></note>"
    body = "".join(note.format(steps[pitch % 12], pitch // 12 - 1) for pitch in pitches)
    (folder / "tune.musicxml").write_text(
        '<score-partwise><part-list><score-part id="P"><part-name>P</part-name></score-part></part-list><part id="P">'
        f'<measure number="1"><attributes><divisions>1</divisions></attributes>{body}</measure></part></score-partwise>'
    )
    truth = played(Notes.of(0.4 * np.arange(24), 0.4 * np.arange(1, 25), pitches))
    soundfile.write("tune.wav", render_notes(truth), RATE_HZ)
    assert onset_f1(truth, notemill.align("tune.wav", "tune.musicxml").notes) > 0.95


def test_other_features_give_their_own_times(folder):
    default, chroma = (notemill.align("take.wav", "score.mid", features=name).notes for name in ("onsets", "chroma"))
    assert len(np.unique(chroma.onset_s)) <= 40 < len(np.unique(default.onset_s))
    assert onset_f1(TRUTH, chroma) > 0.4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("take.wav other.mid --out a.mid", "other.mid is not the score of this recording"),
        ("take.wav score.mid --out score.mid", "would replace an input"),
        ("take.wav score.mid --out a.wav", "End the name in .mid"),
        ("take.wav score.mid --out a.mid --features chrome", "Did you mean 'chroma'"),
        ("take.wav score.mid --out take.wav/a.mid", "a folder is needed here"),
        ("take.wav take.wav --out take.wav/a.csv", "a folder is needed here"),
        ("take.wav lost.mid --out a.mid", "no such file"),
        ("score.mid take.wav --out a.mid", "Give AUDIO and then SCORE"),
    ],
)
def test_a_mistake_is_explained_and_writes_nothing(folder, capsys, arguments, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert main(["align", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_audio_in_place_of_a_score_is_a_stem(folder):
    stem = render_notes(TRUTH)
    soundfile.write("mix.wav", np.r_[np.zeros(RATE_HZ), stem], RATE_HZ)
    assert main(["align", "mix.wav", "take.wav", "--out", "a.csv"]) == 0
    stem_s, mix_s, _ = np.loadtxt("a.csv", delimiter=",")[500]
    assert mix_s - stem_s == pytest.approx(1, abs=0.01)


def test_a_real_chorale(data):
    piece = data / "ensemble" / "01-AchGottundHerr"
    truth = read_labels(data / "truth" / "ensemble" / f"{piece.name}.tsv").notes
    assert onset_f1(truth, notemill.align(piece / "mix.flac", piece / "score.mid").notes) > 0.75
