"""A stored model of each method opens, and hears what it heard when it was made."""

import json
from pathlib import Path

import pytest
import soundfile

import notemill
from notemill.models import METHODS
from notemill.models.store import method_name

FOLDER = Path(__file__).parents[1] / "fixtures/methods"
FILES = sorted(FOLDER.glob("*.npz"))


def test_every_method_has_a_stored_model():
    assert {method_name(notemill.load_model(file)) for file in FILES} == set(METHODS)


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_a_stored_model_hears_what_it_heard(file):
    expected = json.loads(file.with_suffix(".json").read_text())
    heard = notemill.load_model(file).hear(soundfile.read(FOLDER / "tune.flac", dtype="float32")[0])
    assert len(heard.notes) >= 3
    for column, values in expected["notes"].items():
        assert getattr(heard.notes, column) == pytest.approx(values, abs=0.003), column
    assert heard.sounding.sum(axis=1)[::5] == pytest.approx(expected["sounding"], abs=0.005)
    if heard.f0_hz is not None or expected["f0_hz"]:
        assert heard.f0_hz[::5] == pytest.approx(expected["f0_hz"], abs=0.1)
