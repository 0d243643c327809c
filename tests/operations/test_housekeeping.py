"""`clean`, dry runs, and plans that go from process to process."""

import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress

import pytest

import notemill
from notemill import progress
from notemill.cli.main import main
from notemill.corpus import leases
from notemill.corpus.manifest import make_current
from notemill.corpus.store import Store
from notemill.pool import Pool
from notemill.workflows import batches
from notemill.workflows.cluster import open_pool
from notemill.workflows.plan import plan_build
from notemill.workflows.recipe import load_recipe
from operations.kit import add_piece, make_project, rows


def files(folder):
    return {path: path.stat() for path in folder.rglob("*") if path.is_file()}


def disk_bytes(folder):
    return sum({stat.st_ino: stat.st_size for stat in files(folder).values()}.values())


@pytest.fixture
def three_builds(tmp_path):
    """Each has one piece that the others lack."""
    recipe, ids = make_project(tmp_path, 0), []
    for name in "abc":
        for old in tmp_path.glob("train/*"):
            old.unlink()
        add_piece(tmp_path / "train", name, 2)
        ids.append(notemill.build(recipe, tmp_path / "corpus", workers=0).build_id)
    return recipe, tmp_path / "corpus", ids


def test_clean_keeps_what_kept_builds_need_and_no_more(three_builds, capsys):
    recipe, corpus, (a, b, c) = three_builds
    (corpus / "my-notes.txt").write_text("not notemill's")
    before, n_bytes = rows(corpus), disk_bytes(corpus)
    foreseen = notemill.clean(corpus, dry_run=True)
    assert disk_bytes(corpus) == n_bytes
    assert notemill.clean(corpus) == foreseen
    assert (foreseen.kept_builds, foreseen.removed_builds) == ([c, b], [a])
    assert foreseen.n_bytes == n_bytes - disk_bytes(corpus)
    assert all(len(track.audio()) for track in notemill.open_corpus(corpus, build_id=b))

    assert main(["clean", str(corpus), "--keep", "1"]) == 0
    assert "Removed   1 build," in capsys.readouterr().out
    assert [path.name for path in corpus.glob("builds/*")] == [c]
    assert len(list(corpus.glob("shards/*/*"))) == 6
    assert rows(corpus) == before
    assert (corpus / "my-notes.txt").exists()
    assert notemill.build(recipe, corpus, workers=0).built_hours == 0


def test_clean_spares_builds_that_are_read_or_stand_behind_a_model(three_builds):
    _recipe, corpus, (a, b, c) = three_builds
    model = notemill.load_model()
    model.lineage_["build_id"] = a
    notemill.save_model(model, corpus.parent / "model")
    with leases.holding(Store(str(corpus)), "read", build_id=b):
        assert notemill.clean(corpus, keep=1).kept_builds == [c, b, a]
    (corpus.parent / "model").rename(corpus.parent / "elsewhere")
    assert notemill.clean(corpus, keep=1, model=f"{corpus.parent}/elsewhere").kept_builds == [c, a]


@pytest.mark.parametrize("command", ["check", "report --out r.html", "export --out e"])
def test_clean_spares_the_build_that_a_command_is_reading(three_builds, monkeypatch, command):
    _recipe, corpus, (a, _b, c) = three_builds
    store, kept = Store(str(corpus)), []
    make_current(store, a)

    def build_and_clean(_label, _total):
        make_current(store, c)
        kept.append(notemill.clean(corpus, keep=1, dry_run=True).kept_builds)
        return nullcontext(lambda _steps: None)

    monkeypatch.chdir(corpus.parent)
    with progress.shown_by(build_and_clean):
        assert main([*command.split(), "corpus", "--quiet"]) == 0
    assert kept[0] == kept[-1] == [c, a]


def test_clean_leaves_a_running_build_alone(three_builds):
    recipe, corpus, _ids = three_builds
    with open_pool(0) as pool:
        plan_build(load_recipe(recipe), corpus, pool)
        assert (notemill.clean(corpus, keep=1).running_builds, len(list(corpus.glob("builds/*")))) == (1, 3)
    assert len(notemill.clean(corpus, keep=1).removed_builds) == 2


def test_a_build_waits_for_clean(three_builds):
    recipe, corpus, _ids = three_builds
    with ThreadPoolExecutor() as threads:
        with leases.holding(Store(str(corpus)), "clean"):
            build = threads.submit(notemill.build, recipe, corpus, workers=0)
            with suppress(TimeoutError):
                build.result(timeout=1)
            assert not build.done()
        assert build.result().n_tracks == 2


def test_a_lease_lapses_and_another_machines_is_trusted_until_then():
    ended = subprocess.Popen("true")
    ended.wait()
    assert leases.Lease("build", time.time() + 60, holder=("another machine", ended.pid)).is_live()
    assert not leases.Lease("build", time.time() - 1).is_live()


def test_clean_refuses_what_is_not_a_corpus(tmp_path):
    (tmp_path / "shards").mkdir()
    (tmp_path / "shards/mine.flac").touch()
    assert main(["clean", str(tmp_path)]) == 2
    assert [path.name for path in tmp_path.rglob("*")] == ["shards", "mine.flac"]


def test_a_stored_plan_is_json_and_each_step_can_be_repeated(tmp_path):
    recipe, corpus = make_project(tmp_path, 3), tmp_path / "corpus"
    (tmp_path / "train/broken.mid").write_text("not MIDI")
    notemill.build(recipe, tmp_path / "direct", workers=0)
    add_piece(tmp_path / "train", "later")
    notemill.build(recipe, corpus, workers=0)
    (tmp_path / "train/later.mid").unlink()
    for shard in list(corpus.glob("shards/frames/*")):
        shard.unlink()
    plan = plan_build(load_recipe(recipe), corpus, Pool())
    folder, stages = batches.save_plan(plan, batch_hours=9 / 3600)
    assert len(stages["render"]) == 3
    assert all(json.loads(path.read_text()) for path in corpus.glob("plans/*/*"))
    loaded, _replaces = batches.load_plan(folder, Pool())
    assert (loaded.jobs, loaded.pending, loaded.recipe) == (plan.jobs, plan.pending, plan.recipe)
    assert vars(loaded.workshop.sources["etudes"]) == vars(plan.workshop.sources["etudes"])
    with pytest.raises(notemill.NotemillError, match="Run the build again"):
        batches.publish_plan(folder, Pool())

    for file in stages["render"] * 2:
        batches.run_batch(file, Pool())
        assert notemill.clean(corpus).running_builds == 1  # Between steps, no process is alive to hold a lease.
    first, retried = batches.publish_plan(folder, Pool()), batches.publish_plan(folder, Pool())
    assert first == retried
    assert first[0].changed
    assert rows(corpus) == rows(tmp_path / "direct")

    later, stages = batches.save_plan(plan_build(load_recipe(recipe), corpus, Pool()), batch_hours=1)
    assert (stages, batches.publish_plan(later, Pool())[0].changed) == ({}, False)
    with pytest.raises(notemill.UsageError, match="cleaned away"):
        batches.load_plan(folder, Pool())


def test_a_dry_run_foresees_the_build_and_writes_nothing(tmp_path, capsys):
    recipe, corpus = make_project(tmp_path, 12), tmp_path / "corpus"
    (tmp_path / "train/broken.mid").write_text("not MIDI")
    estimate = notemill.estimate_build(recipe, corpus, workers=0)
    assert not corpus.exists()
    built = notemill.build(recipe, corpus, workers=0)
    assert [each.inputs_to_build for each in estimate.sources] == [1, 12]
    assert estimate.rejects == built.rejects
    assert estimate.hours == pytest.approx(built.built_hours, rel=0.02)
    assert estimate.n_bytes == pytest.approx(disk_bytes(corpus), rel=0.2)
    assert estimate.wall_s > 0

    add_piece(tmp_path / "train", "new")
    before = {path: stat.st_mtime_ns for path, stat in files(corpus).items()}
    assert main(["build", recipe, "--out", str(corpus), "--dry-run", "--workers", "0"]) == 0
    assert {path: stat.st_mtime_ns for path, stat in files(corpus).items()} == before
    assert ["etudes", "1", "12"] in [line.split()[:3] for line in capsys.readouterr().out.splitlines()]
