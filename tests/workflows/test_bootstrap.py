"""Real rounds on a tiny corpus. Which way a round goes is fixed by scoring the model that it has to beat."""

import json
import shutil
from types import SimpleNamespace

import pandas as pd
import pytest
import soundfile

import notemill
from alignment_music import played, written
from notemill.cli.main import main
from notemill.cli.run import print_run
from notemill.dsp.synthesis import render_notes
from notemill.formats.midi import midi_bytes
from notemill.models.pseudo import Teacher
from notemill.models.scoring import onset_f1
from notemill.music import RATE_HZ
from notemill.pool import Pool
from notemill.workflows import bootstrap
from notemill.workflows.build import run_pending
from notemill.workflows.recipe import load_recipe

RECIPE = """
augment = false
train = {landmarks = 40, max_examples = 4000, penalties = [1.0]}
bootstrap = {rounds = 2}
[sources]
rendered = {kind = "midi", path = "train", split = "train", takes = 1}
validation = {kind = "midi", path = "validation", split = "validation", takes = 1}
test = {kind = "midi", path = "test", split = "test", takes = 1}
scored = {kind = "scored", path = "scored"}
raw = {kind = "unlabeled", path = "raw", max_share = 0.2}
"""


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bootstrap")
    files = ["train/a", "train/b", "validation/c", "test/d", "scored/right", "scored/wrong", "raw/e"]
    for seed, name in enumerate(files):
        (folder / name).parent.mkdir(exist_ok=True)
        score = written(seed, n_chords=50)
        (folder / f"{name}.mid").write_bytes(midi_bytes(written(99, 50) if "wrong" in name else score))
        if seed > 3:
            soundfile.write(folder / f"{name}.flac", render_notes(played(score)), RATE_HZ)
    (folder / "recipe.toml").write_text(RECIPE)
    return folder / "recipe.toml"


@pytest.fixture(scope="module")
def finished(recipe):
    """A run whose round 1 is kept and whose round 2 is not."""
    to_beat = iter([0.0, 1.0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bootstrap, "evaluate", lambda *_, **__: SimpleNamespace(headline=next(to_beat)))
        return recipe.parent / "out", notemill.run(recipe, recipe.parent / "out", workers=0)


def test_each_round_is_labelled_by_the_best_model_before_it(finished):
    out, result = finished
    first, second, third = result.rounds
    assert [each.kept for each in result.rounds] == [True, True, False]
    assert [each.labelled_by for each in result.rounds] == [None, first.model_id, second.model_id]
    assert set(first.train_hours) == {"rendered"}
    assert set(third.train_hours) == {"rendered", "aligned", "pseudo"}
    assert bootstrap.read_rounds(out) == result.rounds


def test_the_corpus_and_model_left_behind_are_the_kept_rounds(finished):
    out, (first, kept, _) = finished[0], finished[1].rounds
    model, tracks = notemill.load_model(out / "model"), pd.read_parquet(out / "corpus" / "tracks")
    assert model.model_id == kept.model_id == finished[1].evaluation.model_id
    assert model.lineage_["build_id"] == notemill.open_corpus(out / "corpus").manifest.build_id == kept.build_id
    guessed = tracks[tracks.origin.isin(["aligned", "pseudo"])]
    assert set(guessed.labelled_by) == {first.model_id}
    assert set(guessed.split) == {"train"}


def test_a_round_builds_only_what_a_model_labels_and_caps_the_pseudo_labels(finished):
    out, result = finished
    tracks = pd.read_parquet(out / "corpus" / "tracks")
    hours = tracks[tracks.split == "train"].groupby("origin").duration_s.sum() / 3600
    assert result.build.built_hours == pytest.approx(hours["aligned"] + hours["pseudo"])
    assert hours["pseudo"] <= 0.2 * hours.sum() + result.build.rejected_hours
    assert result.build.rejects == {"wrong_score": 1}


def test_the_summary_has_a_row_for_each_round(finished, capsys):
    print_run(finished[1])
    lines = capsys.readouterr().out.split("\n\n")[1].splitlines()
    assert [line.split()[:2] for line in lines] == [["Round", "Kept"], ["0", "yes"], ["1", "yes"], ["2", "no"]]


def test_a_round_that_ties_is_dropped_and_readers_never_see_it(recipe, finished, tmp_path, monkeypatch):
    out = shutil.copytree(finished[0], tmp_path / "out", symlinks=True)
    start, best = bootstrap.adopt_current(out), notemill.load_model(out / "model")

    def same_model(corpus, pool):
        assert notemill.open_corpus(out / "corpus").manifest.build_id == start.build_id != corpus.manifest.build_id
        return best

    monkeypatch.setattr(bootstrap, "fit_model", same_model)
    plan = bootstrap.plan_round(load_recipe(recipe), out, 1, Pool())
    run_pending(plan, Pool())
    for _attempt in range(2):
        dropped, _ = bootstrap.finish_round(plan, out, 1, Pool())
    assert (dropped.kept, dropped.to_beat) == (False, start.validation)
    assert bootstrap.read_rounds(out) == [start, dropped]
    assert notemill.open_corpus(out / "corpus").manifest.build_id == start.build_id
    assert bootstrap.plan_round(load_recipe(recipe), out, 2, Pool()) is None


def test_nearest_neighbours_transcribe_from_the_models_own_corpus(finished):
    model = notemill.load_model(finished[0] / "model")
    truth = played(written(seed=50, n_chords=30))
    heard = Teacher(model).hear_by_neighbours(render_notes(truth), 3)
    assert onset_f1(truth, heard.notes) > 0.7
    assert len(set(heard.notes.confidence.round(3))) <= 2  # Two votes of three, or all.
    model.lineage_["corpus"] += "-moved"
    with pytest.raises(notemill.UsageError, match="is not here"):
        Teacher(model).hear_by_neighbours(render_notes(truth), 3)


def test_with_no_validation_split_the_command_says_what_it_left_out(recipe, tmp_path, capsys):
    lines = [line for line in RECIPE.splitlines() if not line.startswith(("validation", "test"))]
    recipe.with_name("unjudged.toml").write_text("\n".join(lines))
    assert (
        main(["run", str(recipe.with_name("unjudged.toml")), "--out", str(tmp_path), "--workers", "0", "--json"]) == 0
    )
    printed = capsys.readouterr()
    assert "Left out scored, raw: a round needs a validation split" in printed.err
    assert [each["number"] for each in json.loads(printed.out)["rounds"]] == [0]


def test_with_nothing_else_to_train_on_round_0_uses_the_starter_model(recipe, tmp_path):
    recipe.with_name("alone.toml").write_text("\n".join(x for x in RECIPE.splitlines() if not x.startswith("rendered")))
    plan = bootstrap.plan_round(load_recipe(recipe.with_name("alone.toml")), tmp_path, 0, Pool())
    assert plan.workshop.model_id == notemill.load_model().model_id
    assert {job.source for job in plan.jobs if job.split == "train"} == {"scored", "raw"}
