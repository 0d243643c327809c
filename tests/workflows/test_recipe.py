import json
import tomllib
from pathlib import Path

import jsonschema
import pytest

from notemill.errors import UsageError
from notemill.workflows.contracts import contract_files
from notemill.workflows.recipe import load_recipe

ROOT = Path(__file__).parents[2]
SOURCE = '[sources.m]\nkind = "midi"\npath = "midi"\n'


def loaded(tmp_path, text, encoding="utf-8"):
    (tmp_path / "r.toml").write_text(text, encoding)
    return load_recipe(tmp_path / "r.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sed = 1\n" + SOURCE, r"r\.toml: sed: there is no such key\. Did you mean 'seed'"),
        (SOURCE + "soundfont = 'x'", r"sources\.m\.soundfont: .*Did you mean 'soundfonts'"),
        (SOURCE + "hours = 1", r"sources\.m\.hours: .*'max_hours'"),
        (SOURCE + "seed = 1", r"sources\.m\.seed: this key belongs at the top"),
        (SOURCE + "split = 'valid'", r"sources\.m\.split: should be 'train', 'validation' or 'test', not 'valid'"),
        (SOURCE + "max_hours = 0", r"sources\.m\.max_hours: should be greater than 0"),
        (SOURCE + "max_hours = nan", r"sources\.m\.max_hours: should be a finite number"),
        (SOURCE + "soundfonts = ['TimGM6']", r"sources\.m\.soundfonts: No SoundFont named 'TimGM6'.*'TimGM6mb'"),
        (SOURCE + "programs = [128]", r"sources\.m\.programs: should be less than or equal to 127"),
        (SOURCE + "[augment]\nrooms = 1", r"augment\.rooms: .*Did you mean 'room'"),
        (SOURCE + "[augment]\npitch_shift_semitones = 7", r"augment\.pitch_shift_semitones: .*6, not 7"),
        (SOURCE + "[augment]\ndetune_percent = [1, 4]", r"detune_percent must lie from 0 to 2\.5"),
        (SOURCE + "[train]\nlandmark = 100", r"train\.landmark: .*Did you mean 'landmarks'"),
        (SOURCE + "[train]\nlandmarks = 'many'", r"train\.landmarks: should be a valid integer"),
        ("method = 'tied'\n" + SOURCE, r"method: There is no method 'tied'\. Did you mean 'tied-svm'"),
        ("method = 'poliner-melody'\n" + SOURCE, r'method: .*task = "melody"'),
        (SOURCE.replace('"midi"\np', '"MIDI"\np'), r"sources\.m\.kind: there is no kind 'MIDI'\. Did you mean 'midi'"),
        ('[sources.m]\nkind = "midi"', r"sources\.m\.path: is missing"),
        ('[sources]\nkind = "midi"', r"sources\.kind: must be a table"),
        ("seed = 1", r"sources: there must be at least one"),
        (SOURCE.replace('= "midi"\n', '= "$NOT_SET/midi"\n').replace("$NOT_SET/", "", 1), r"path: uses \$NOT_SET"),
        ("task = notes", r"r\.toml: this is not valid TOML: .*line 1"),
    ],
)
def test_a_mistake_is_pointed_at(tmp_path, text, message):
    with pytest.raises(UsageError, match=message):
        loaded(tmp_path, text)


def test_every_mistake_is_reported_at_once(tmp_path):
    with pytest.raises(UsageError) as caught:
        loaded(tmp_path, "sed = 1\n" + SOURCE + "splt = 'train'")
    assert len(str(caught.value).splitlines()) == 2


def test_paths_are_anchored_at_the_recipe_and_may_use_variables(tmp_path, monkeypatch):
    monkeypatch.setenv("MUSIC", "/srv/music")
    paths = """['a/../b', "${MUSIC}/x", 's3://bucket/y/', 'old\\files']"""
    recipe = loaded(tmp_path, SOURCE.replace('path = "midi"', f"path = {paths}"))
    assert recipe.sources["m"].path == [f"{tmp_path}/b", "/srv/music/x", "s3://bucket/y", f"{tmp_path}/old/files"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_recipe_saved_on_windows_is_the_same_recipe(tmp_path, encoding):
    text = "# Études\n" + SOURCE
    assert loaded(tmp_path, text.replace("\n", "\r\n"), encoding) == loaded(tmp_path, text)


def test_curly_quotes_and_no_break_spaces_are_read_but_stay_inside_real_names(tmp_path):
    assert loaded(tmp_path, SOURCE.replace('"midi"', "“midi”").replace(" ", "\u00a0")) == loaded(tmp_path, SOURCE)
    assert loaded(tmp_path, SOURCE + 'exclude = "“Moonlight”*"').sources["m"].exclude == ["“Moonlight”*"]


def test_the_published_contracts_are_the_codes():
    stale = [file.name for file, text in contract_files(ROOT).items() if file.read_text("utf-8") != text]
    assert not stale, "Run `python -m notemill.workflows.contracts`."


@pytest.mark.parametrize("example", sorted((ROOT / "examples").rglob("*.toml")), ids=lambda path: path.stem)
def test_the_examples_fit_the_published_schema(example):
    validator = jsonschema.Draft202012Validator(json.loads((ROOT / "schemas" / "recipe.json").read_text()))
    table = tomllib.loads(example.read_text())
    validator.validate(table)
    assert not validator.is_valid(table | {"sed": 1})
