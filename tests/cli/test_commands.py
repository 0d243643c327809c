import io
import json
import subprocess
import sys

import pretty_midi
import pytest
import soundfile

import notemill
from helpers import SMALL_FONT, midi_recipe, sine_clip
from notemill.cli.main import COMMANDS, main
from notemill.dsp.synthesis import render_notes
from notemill.music import RATE_HZ, Notes
from notemill.pool import Pool
from notemill.storage import write_bytes
from notemill.workflows.train import train_candidate


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    recipe = midi_recipe(folder, 10, duration_s=8, top="[train]\nlandmarks = 100\nmax_examples = 10000", source="")
    assert main(["build", str(recipe), "--out", f"{folder}/corpus", "--workers", "0"]) == 0
    assert main(["train", f"{folder}/corpus", "--out", f"{folder}/model", "--workers", "0"]) == 0
    return folder


def test_the_summary_gives_hours_and_the_place(trained, capsys):
    assert main(["build", f"{trained}/recipe.toml", "--out", f"{trained}/corpus", "--workers", "0"]) == 0
    lines = dict(line.split(None, 1) for line in capsys.readouterr().out.splitlines())
    assert (lines["Built"], lines["Rejected"]) == ("0.00 h", "0.00 h")
    assert float(lines["Reused"].split()[0]) > 0.03
    assert lines["Corpus"].startswith(f"{trained}/corpus")


def test_evaluate_gives_a_table_or_json(trained, capsys):
    assert main(["evaluate", f"{trained}/model", f"{trained}/corpus", "--json"]) == 0
    scores = json.loads(capsys.readouterr().out)["by_source"]["m"]
    assert scores["onset_f1"] > 0.7
    assert scores["e_tot"] == pytest.approx(scores["e_subs"] + scores["e_miss"] + scores["e_fa"])
    assert main(["evaluate", f"{trained}/model", f"{trained}/corpus"]) == 0
    assert f"{100 * scores['onset_f1']:.1f}" in capsys.readouterr().out


def test_a_model_records_its_corpus_and_never_saw_held_out_pieces(trained):
    lineage, corpus = notemill.load_model(trained / "model").lineage_, notemill.open_corpus(trained / "corpus")
    assert lineage["build_id"] == corpus.manifest.build_id
    assert set(lineage["pieces"]) == set(corpus.filter(split="train").tracks.piece_id)


def test_transcribe_keeps_namesakes_apart_and_goes_on_past_a_bad_file(tmp_path, capsys):
    for folder, pitch in (("a", 60), ("b", 67)):
        (tmp_path / folder).mkdir()
        soundfile.write(tmp_path / folder / "take.1.wav", render_notes(Notes.of(0.5, 1.5, pitch), SMALL_FONT), RATE_HZ)
    (tmp_path / "bad.wav").write_text("no audio")
    files = [f"{tmp_path}/{name}" for name in ("bad.wav", "a/take.1.wav", "b/take.1.wav")]
    assert main(["transcribe", *files, "--out", f"{tmp_path}/out"]) == 2
    assert "bad.wav" in capsys.readouterr().err
    for folder, pitch in (("a", 60), ("b", 67)):
        (note,) = pretty_midi.PrettyMIDI(f"{tmp_path}/out/{folder}/take.1.mid").instruments[0].notes
        assert (note.pitch, note.start) == (pitch, pytest.approx(0.5, abs=0.02))


@pytest.mark.parametrize(("command", "labels"), [("transcribe", "take.mid"), ("f0", "take.csv")])
def test_a_guess_never_replaces_the_labels_beside_a_recording(tmp_path, capsys, command, labels):
    soundfile.write(tmp_path / "take.wav", sine_clip(0.5, 1.5, 60).audio, RATE_HZ)
    arguments = [command, str(tmp_path), "--out", str(tmp_path)]
    assert (main(arguments), main(arguments)) == (0, 0)
    (tmp_path / labels).write_text("corrected")
    assert main(arguments) == 2
    assert f"{labels}: this may be the recording's own labels" in capsys.readouterr().err
    assert (tmp_path / labels).read_text() == "corrected"


def test_namesakes_may_be_on_a_disk_and_in_a_store(tmp_path):
    soundfile.write(tmp_path / "take.wav", sine_clip(0.5, 1.5, 60).audio, RATE_HZ)
    write_bytes("memory://namesakes/take.wav", (tmp_path / "take.wav").read_bytes())
    assert len(set(notemill.f0([tmp_path / "take.wav", "memory://namesakes/take.wav"], tmp_path / "out"))) == 2


def test_a_letter_that_the_terminal_lacks_is_escaped(tmp_path, monkeypatch):
    soundfile.write(tmp_path / "été.wav", sine_clip(0.5, 1.5, 60).audio, RATE_HZ)
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["f0", f"{tmp_path}/été.wav", "--out", f"{tmp_path}/out"]) == 0
    assert terminal.buffer.getvalue().endswith(b"\\xe9t\\xe9.csv\n")


def test_parameters_overrule_some_keys_for_train_and_replace_the_table_for_a_dag(trained, tmp_path):
    quick = {"landmarks": 20, "penalties": [1.0]}
    notemill.train(trained / "corpus", tmp_path, parameters=quick, workers=0)
    assert notemill.load_model(tmp_path).max_examples == 10000
    candidate = train_candidate(trained / "corpus", tmp_path, Pool(), parameters=quick)
    assert notemill.load_model(candidate).max_examples == notemill.TiedSVM().max_examples


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("build nowhere.toml --out c", "nowhere.toml: there is no such file"),
        ("build recipe.toml --out recipe.toml/c", "this is a file, but a folder is needed"),
        ("build recipe.toml --out c --workers -1", "cannot be -1"),
        ("train midi --out m", "midi: there is no finished corpus here"),
        ("export model --out e", "model: there is no finished corpus here"),
        ("check model", "model: there is no finished corpus here"),
        ("train . --out m", "Use ./corpus"),
        ("train corpus --out m --method tied", "Did you mean 'tied-svm'"),
        ("train corpus --out corpus", "this is a corpus, which a model would damage"),
        ("align a.wav b.wav --out c.wav", "End the name in .csv"),
        ("evaluate corpus model", "there is no model here"),
        ("transcribe nowhere.wav --out t", "nowhere.wav: there is no such file"),
        ("transcribe midi --out t", "there are no audio files here"),
        ("demo .", "the demo would replace"),
    ],
)
def test_a_mistake_is_status_2_and_a_message(trained, monkeypatch, capsys, command, message):
    monkeypatch.chdir(trained)
    assert main(command.split()) == 2
    shown = capsys.readouterr()
    assert message in shown.err
    assert not shown.out


def test_a_file_name_cannot_command_the_terminal(capsys):
    assert main(["notes", "\x1b[2Jgone.mid"]) == 2
    assert "\\x1b[2Jgone.mid" in capsys.readouterr().err


def test_every_command_has_help_that_imports_nothing_heavy():
    script = f"""
import contextlib, sys
from notemill.cli.main import main
for command in {list(COMMANDS)}:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
print("HEAVY", sorted({{"numpy", "pandas", "pyarrow", "dask", "fsspec", "pydantic"}} & set(sys.modules)))
"""
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert shown.count("usage: notemill") == len(COMMANDS)
    assert shown.endswith("HEAVY []\n")


def test_every_command_has_a_function_and_every_public_name_exists():
    functions = [{"models": "model_versions"}.get(command, command) for command in COMMANDS]
    assert [name for name in functions if not callable(getattr(notemill, name, None))] == []
    assert [name for name in notemill.__all__ if not hasattr(notemill, name)] == []
