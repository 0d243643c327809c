"""The gate, the list of versions, and rolling back."""

import copy
import json
import shutil
from types import SimpleNamespace

import pytest

import notemill
from notemill.cli.main import main
from notemill.models.store import current_id, make_current, save_model
from notemill.pool import Pool
from notemill.workflows import promotion
from operations.kit import RECIPE, make_project


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A corpus and its model; one that is all but deaf; and one that differs only in name."""
    folder = tmp_path_factory.mktemp("gate")
    notemill.build(make_project(folder, 3, seconds=6), folder / "corpus", workers=0)
    notemill.train(folder / "corpus", folder / "model", workers=0)
    good = notemill.load_model(folder / "model")
    deaf, twin = copy.deepcopy(good), copy.deepcopy(good)
    deaf.onset_threshold_ += 100
    twin.seed += 1
    return SimpleNamespace(folder=folder, good=good, deaf=deaf, twin=twin)


def offer(model, folder, **lineage):
    model = copy.deepcopy(model)
    model.lineage_ = getattr(model, "lineage_", {}) | lineage
    file = save_model(model, folder, current=False)
    return promotion.promote(promotion.judge(file, Pool()), Pool())


def statuses(folder):
    return {version.model_id: version.status for version in notemill.model_versions(folder)}


def test_only_a_model_that_is_no_worse_becomes_current(made, tmp_path):
    first, better = offer(made.deaf, tmp_path), offer(made.good, tmp_path)
    assert (first.passed, first.rival_id) == (True, None)
    assert (better.passed, better.rival_score, better.n_tracks) == (True, 0, 1)
    assert better.score == notemill.evaluate(made.good, made.folder / "corpus", split="validation").headline
    equal, worse = offer(made.twin, tmp_path), offer(made.deaf, tmp_path)
    assert (equal.passed, worse.passed) == (True, False)
    assert statuses(tmp_path) == {first.model_id: "earlier", better.model_id: "earlier", equal.model_id: "current"}


def test_stored_scores_of_other_data_do_not_count(made, tmp_path):
    offer(made.good, tmp_path, validation={"onset_f1": 0.01})
    verdict = offer(made.deaf, tmp_path, validation={"onset_f1": 0.99})
    assert statuses(tmp_path)[verdict.model_id] == "held back"


def test_a_piece_that_the_current_model_learnt_is_no_evidence(made, tmp_path):
    (held_out,) = notemill.open_corpus(made.folder / "corpus").filter(split="validation")
    offer(made.deaf, tmp_path, pieces=[held_out.row["piece_id"]])
    verdict = offer(made.good, tmp_path)
    assert (verdict.passed, verdict.n_tracks) == (False, 0)
    assert "no validation track" in str(verdict)


def test_a_verdict_is_judged_again_if_its_rival_was_replaced(made, tmp_path):
    verdict_file = promotion.judge(save_model(copy.deepcopy(made.deaf), tmp_path, current=False), Pool())
    assert promotion.read_verdict(verdict_file).passed
    good = offer(made.good, tmp_path)
    assert not promotion.promote(verdict_file, Pool()).passed
    assert current_id(tmp_path) == good.model_id


def test_each_rollback_goes_further_back(made, tmp_path, capsys):
    a, b, c = (offer(model, tmp_path).model_id for model in (made.deaf, made.good, made.twin))
    assert main(["rollback", str(tmp_path)]) == 0
    assert b in capsys.readouterr().out
    assert notemill.rollback(tmp_path) == notemill.load_model(tmp_path).model_id == a
    with pytest.raises(notemill.UsageError, match="no version was current before"):
        notemill.rollback(tmp_path)
    make_current(tmp_path, c)
    assert notemill.rollback(tmp_path) == a  # Not b, which was rolled back.
    assert notemill.rollback(tmp_path, to=b[:6]) == b
    (tmp_path / f"versions/{c}.npz").write_bytes(b"damaged")
    for to in (c, "zz", ""):
        assert main(["rollback", str(tmp_path), "--to", to]) == 2
    assert current_id(tmp_path) == b


def test_the_commands_show_scores_and_lineage(made, tmp_path, capsys):
    shutil.copytree(made.folder / "model", tmp_path / "model")
    (made.folder / "other.toml").write_text(RECIPE.replace("landmarks = 50", "landmarks = 20"))
    built = notemill.build(made.folder / "other.toml", tmp_path / "corpus", workers=0)
    train = ["train", str(tmp_path / "corpus"), "--out", str(tmp_path / "model"), "--gate", "--workers", "0", "--json"]
    assert main(train) == 0
    verdict = json.loads(capsys.readouterr().out)["verdict"]
    assert verdict["passed"] == (verdict["score"] >= verdict["rival_score"])
    assert current_id(tmp_path / "model") == verdict["model_id" if verdict["passed"] else "rival_id"]
    assert main(["models", str(tmp_path / "model"), "--json"]) == 0
    listed = {each["model_id"]: each for each in json.loads(capsys.readouterr().out)}
    new = listed[verdict["model_id"]]
    assert (len(listed), new["build_id"], new["validation"]["onset_f1"]) == (2, built.build_id, verdict["score"])
    assert main(["models", str(tmp_path / "model")]) == 0
    assert f"{100 * verdict['score']:.1f}" in capsys.readouterr().out
    assert main(["models", str(tmp_path)]) == 2
