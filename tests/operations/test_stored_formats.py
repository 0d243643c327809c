"""What earlier releases wrote still opens, and what later ones write is refused."""

import json
import shutil
import zipfile

import pandas as pd
import pytest

import notemill
from notemill.cli.main import main
from notemill.corpus.schema import FORMAT_VERSION
from notemill.models.store import MODEL_FORMAT_VERSION, model_file
from operations.kit import ROOT, make_project

FIXTURES = ROOT / "tests/fixtures"


def copied(name, to):
    return shutil.copytree(FIXTURES / name, to, symlinks=True)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_corpus_opens_and_can_be_updated(version, tmp_path):
    folder = copied(f"corpus-{version}", tmp_path / "corpus")
    corpus = notemill.open_corpus(folder)
    (track,) = corpus
    assert corpus.manifest.format_version == version
    assert track.notes().pitch.tolist() == pd.read_parquet(folder / "notes").pitch.tolist() == [60, 64, 67]
    frames = pd.read_parquet(folder / "frames")
    assert [frames.pitches[frame].tolist() for frame in (5, 25, 55, 85)] == [[], [60], [64], [67]]
    assert len(track.features("spectra")) == len(frames)
    assert corpus.rejects.path.tolist() == ["memory://music/triad/broken.mid"]
    assert notemill.check(folder, workers=0) == []
    assert notemill.build(make_project(tmp_path, 1), folder, workers=0).n_tracks == 2


@pytest.mark.parametrize("version", range(1, MODEL_FORMAT_VERSION + 1))
def test_a_stored_model_hears_what_it_heard(version):
    folder = FIXTURES / f"model-{version}"
    heard = notemill.load_model(folder).hear(notemill.read_audio(folder / "etude.flac")).notes
    assert len(heard) >= 10
    for column, expected in json.loads((folder / "heard.json").read_text()).items():
        assert getattr(heard, column) == pytest.approx(expected, abs=0.003)


def test_a_newer_corpus_is_refused_and_left_as_it_is(tmp_path, capsys):
    folder = copied("corpus-1", tmp_path / "corpus")
    (folder / "current/manifest.json").write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
    before, corpus = sorted(folder.rglob("*")), str(folder)
    for command in (
        ["build", make_project(tmp_path, 1), "--out", corpus, "--workers", "0"],
        ["train", corpus, "--out", str(tmp_path / "model")],
        ["clean", corpus],
    ):
        assert main(command) == 2
        assert "Upgrade notemill" in capsys.readouterr().err
    assert sorted(folder.rglob("*")) == before


def test_a_newer_model_is_refused(tmp_path):
    with zipfile.ZipFile(model_file(copied("model-1", tmp_path / "model")), "w") as archive:
        archive.writestr("model.json", json.dumps({"format_version": MODEL_FORMAT_VERSION + 1}))
    with pytest.raises(notemill.InputError, match="Upgrade notemill"):
        notemill.load_model(tmp_path / "model")
