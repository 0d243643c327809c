"""Whatever befalls a build, readers see a whole one, and a rerun gives the rows of an undisturbed one."""

import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import notemill
from notemill.cli.main import main
from notemill.pool import Pool
from notemill.workflows.cluster import open_pool
from notemill.workflows.plan import plan_build
from notemill.workflows.recipe import Recipe, load_recipe
from operations.kit import Treacherous, add_piece, make_project, plain, rows


@pytest.fixture(scope="module")
def update(tmp_path_factory):
    """A corpus, and a recipe that has since lost a piece and gained two."""
    folder = tmp_path_factory.mktemp("update")
    recipe = make_project(folder, n_pieces=2)
    notemill.build(recipe, folder / "old", workers=0)
    (folder / "train/piece0.mid").unlink()
    add_piece(folder / "train", "new1")
    add_piece(folder / "train", "new2")
    notemill.build(recipe, folder / "new", workers=0)

    def copy_old(to):
        subprocess.run(["cp", "-a", folder / "old", to], check=True)
        return to

    return SimpleNamespace(recipe=recipe, old=rows(folder / "old"), new=rows(folder / "new"), copy_old=copy_old)


@pytest.fixture(scope="module")
def cluster():
    with open_pool(2) as pool:
        yield pool


@pytest.fixture
def treacherous(monkeypatch):
    monkeypatch.setattr(Recipe, "source", lambda recipe, name: Treacherous(recipe.sources[name]))


def test_a_build_killed_at_random_moments(update, tmp_path):
    corpora = [update.copy_old(tmp_path / f"corpus{number}") for number in range(13)]
    script = Path(__file__).with_name("killed_builds.py")
    done = subprocess.run([sys.executable, script, update.recipe, *corpora], stdout=subprocess.PIPE, check=True)
    assert list(map(int, done.stdout.split())) == [-signal.SIGKILL] * 12
    seen = [[update.old, update.new].index(rows(corpus)) for corpus in corpora[1:]]
    assert set(seen) == {0, 1}
    for corpus in corpora[1:]:
        notemill.build(update.recipe, corpus, workers=0)
        assert notemill.clean(corpus, keep=1).removed_builds  # The dead build's lease is no obstacle.
        assert rows(corpus) == update.new
        assert not list(corpus.glob("*/**/*.partial"))


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk]
    if sys.platform != "linux" or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root on Linux")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk(update, small_disk, capsys):
    corpus = update.copy_old(small_disk / "corpus")
    filler = small_disk / "filler"
    filler.write_bytes(bytes(shutil.disk_usage(small_disk).free))
    n_failures = 0
    # Room comes a little at a time, so the disk fills at each kind of write in turn.
    while main(["build", update.recipe, "--out", str(corpus), "--workers", "0"]):
        assert "No space left on device" in capsys.readouterr().err
        assert rows(corpus) in (update.old, update.new)
        n_failures += 1
        os.truncate(filler, filler.stat().st_size - (8192 if n_failures < 3 else 65536))
    assert n_failures > 4
    assert rows(corpus) == update.new


def test_two_builds_at_once(update, tmp_path):
    corpus, start = update.copy_old(tmp_path / "corpus"), threading.Barrier(2)

    def build():
        start.wait()
        return notemill.build(update.recipe, corpus, workers=0).build_id

    with ThreadPoolExecutor(2) as threads:
        builds = [threads.submit(build) for _ in range(2)]
        while not all(each.done() for each in builds):
            for table in ("tracks", "notes"):
                try:
                    assert plain(pd.read_parquet(corpus / table)) in (update.old[table], update.new[table])
                except FileNotFoundError:  # The link was swapped between the listing and the reading.
                    continue
    assert builds[0].result() == builds[1].result()
    assert rows(corpus) == update.new
    assert notemill.check(corpus, quick=True, workers=0) == []


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["worker", "helper"])
def test_a_process_killed_while_building(cluster, treacherous, tmp_path, victim):
    recipe = make_project(tmp_path)
    add_piece(tmp_path / "train", f"kill-{victim}")
    assert notemill.build(recipe, tmp_path / "disturbed", workers=cluster).rejects == {}
    assert (tmp_path / f"train/kill-{victim}.done").exists()
    notemill.build(recipe, tmp_path / "calm", workers=0)
    assert rows(tmp_path / "disturbed") == rows(tmp_path / "calm")


@pytest.mark.slow
def test_a_worker_killed_while_training(cluster, tmp_path, monkeypatch):
    notemill.build(make_project(tmp_path, 4, seconds=8), tmp_path / "corpus", workers=0)
    notemill.train(tmp_path / "corpus", tmp_path / "calm", workers=0)
    real_sum, n_calls = Pool.sum, 0

    def sum_after_a_death(pool, function, handles, *shared, **options):
        nonlocal n_calls
        n_calls += 1
        if n_calls == 3:  # Between Newton steps, on a worker that holds examples.
            (holder, *_) = pool.client.who_has(handles)[handles[0].key]
            os.kill(pool.client.run(os.getpid, workers=[holder])[holder], signal.SIGKILL)
        return real_sum(pool, function, handles, *shared, **options)

    monkeypatch.setattr(Pool, "sum", sum_after_a_death)
    notemill.train(tmp_path / "corpus", tmp_path / "disturbed", workers=cluster)
    assert n_calls > 3
    audio = notemill.open_corpus(tmp_path / "corpus")[0].audio()
    calm, disturbed = (notemill.load_model(tmp_path / name) for name in ("calm", "disturbed"))
    np.testing.assert_allclose(disturbed.linear_, calm.linear_, rtol=1e-3, atol=1e-6)
    expected, heard = calm.hear(audio).notes, disturbed.hear(audio).notes
    assert len(expected) > 10
    assert heard.pitch.tolist() == expected.pitch.tolist()
    np.testing.assert_allclose(
        np.c_[heard.onset_s, heard.offset_s], np.c_[expected.onset_s, expected.offset_s], atol=0.011
    )


@pytest.mark.slow
def test_native_crashes_become_rejects_and_are_tried_again(cluster, treacherous, tmp_path, monkeypatch):
    recipe = make_project(tmp_path, 2)
    notemill.build(recipe, tmp_path / "calm", workers=0)
    for name in ("crash-survey", "crash-job"):
        add_piece(tmp_path / "train", name)
    assert notemill.build(recipe, tmp_path / "corpus", workers=cluster).rejects == {"crashed": 2}
    rejects = pd.read_parquet(tmp_path / "corpus/rejects")
    assert [Path(path).stem for path in rejects.path] == ["crash-job", "crash-survey"]
    assert all("segmentation fault" in detail for detail in rejects.detail)
    assert rows(tmp_path / "corpus")["frames"] == rows(tmp_path / "calm")["frames"]
    monkeypatch.undo()
    assert notemill.build(recipe, tmp_path / "corpus", workers=0).rejects == {}


@pytest.mark.slow
def test_a_native_hang_becomes_a_reject(treacherous, tmp_path, monkeypatch):
    recipe = make_project(tmp_path, 1)
    notemill.build(recipe, tmp_path / "corpus", workers=0)
    add_piece(tmp_path / "train", "hang-job")
    plan_build(load_recipe(recipe), tmp_path / "corpus", Pool())
    monkeypatch.setenv("NOTEMILL_FILE_TIMEOUT_S", "1")  # Only the job that hangs is left to meet this limit.
    with open_pool(0) as pool:
        pool.isolates = True
        built = notemill.build(recipe, tmp_path / "corpus", workers=pool)
    assert (built.rejects, built.n_tracks) == ({"timeout": 1}, 2)


def test_a_pipe_among_the_inputs_is_rejected_unopened(tmp_path):
    recipe = make_project(tmp_path, 1)
    os.mkfifo(tmp_path / "train/pipe.mid")
    assert notemill.build(recipe, tmp_path / "corpus", workers=0).rejects == {"unreadable": 1}
