import json

import numpy as np
import pytest
from scipy import stats

import notemill
from helpers import SMALL_FONT, write_midi
from mixed_music import etude, write_recording, write_table
from notemill.cli.main import main
from notemill.reporting.worth import paired_interval

RECIPE = f"""
[augment]
pitch_shift_semitones = 0
detune = 0.0
key_noise = 0.0
room = 1.0
microphone = 0.0
noise = 0.0

[train]
max_examples = 2000
penalties = [1.0]

[sources.right]
kind = "midi"
path = "train"
soundfonts = "{SMALL_FONT}"
split = "train"

[sources."wrong|$"]
kind = "recorded"
path = "wrong"
sync = false
split = "train"
""" + "".join(
    f'[sources.{split}]\nkind = "midi"\npath = "{split}"\nsoundfonts = "{SMALL_FONT}"\nsplit = "{split}"\n'
    for split in ("validation", "test")
)


def test_with_one_track_a_piece_the_interval_is_the_paired_t_interval():
    differences = np.random.default_rng(0).normal(size=7)
    expected = stats.ttest_1samp(differences, 0).confidence_interval()
    assert paired_interval(differences, list("abcdefg")) == pytest.approx(tuple(expected))


def test_more_tracks_of_the_same_pieces_are_no_more_evidence():
    assert paired_interval([1, 2, 4] * 5, list("abc") * 5) == pytest.approx(paired_interval([1, 2, 4], list("abc")))
    assert paired_interval([1, 2], ["a", "a"]) is None


@pytest.mark.slow
def test_ablate_finds_the_source_with_wrong_labels_and_does_no_work_twice(tmp_path, capsys, monkeypatch):
    for split, count in {"train": 3, "validation": 1, "test": 4}.items():
        for number in range(count):
            write_midi(tmp_path / f"{split}/{number}.mid", etude(f"{split}{number}", 6))
    for number in range(3):
        write_recording(tmp_path / f"wrong/{number}.wav", etude(number, 6))
        write_table(tmp_path / f"wrong/{number}.tsv", etude(number, 6).transposed(1))
    (recipe := tmp_path / "recipe.toml").write_text(RECIPE)
    out = tmp_path / "out"
    built = notemill.build(recipe, out / "corpus", workers=0)

    command = ["ablate", str(recipe), "--out", str(out), "--workers", "0", "--train", "landmarks=30", "--json"]
    assert main(command) == 0
    result = json.loads(capsys.readouterr().out)
    rows = {row["name"]: row for row in result["rows"]}
    assert set(rows) == {"right", "wrong|$", "augmentation", "room", "seed"}
    assert rows["right"]["interval"][0] > 0 > rows["wrong|$"]["worth"]
    assert rows["augmentation"]["train_hours"] == pytest.approx(result["train_hours"] / 2)
    assert (result["n_pieces"], result["parameters"]["landmarks"]) == (4, 30)
    assert r"| wrong\|\$ | source |" in (out / "ablation.md").read_text()
    assert (out / "ablation.png").read_bytes().startswith(b"\x89PNG")
    assert notemill.open_corpus(out / "corpus").manifest.build_id == built.build_id

    monkeypatch.setattr(notemill.TiedSVM, "fit", lambda *_: pytest.fail("trained again"))
    shards = set(out.glob("corpus/shards/*/*"))
    assert main(command) == 0
    assert json.loads(capsys.readouterr().out) == result
    assert set(out.glob("corpus/shards/*/*")) == shards

    monkeypatch.setattr("notemill.workflows.ablate.__version__", "99.0")  # Another release may train otherwise.
    with pytest.raises(pytest.fail.Exception, match="trained again"):
        main(command)


def test_a_misspelt_name_or_parameter_is_refused_before_the_build(tmp_path):
    (recipe := tmp_path / "recipe.toml").write_text(RECIPE)
    with pytest.raises(notemill.UsageError, match="Did you mean 'room'"):
        notemill.ablate(recipe, tmp_path / "out", only="rooms")
    with pytest.raises(notemill.UsageError, match="Did you mean 'landmarks'"):
        notemill.ablate(recipe, tmp_path / "out", parameters={"landmark": 50})
