"""Inputs, corpus and models in a real S3 server on loopback."""

import re
import sys
import urllib.parse
import urllib.request
from pathlib import Path

import fsspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

import notemill
from notemill import storage
from notemill.cli.main import main
from notemill.pool import Pool
from notemill.workflows import batches
from notemill.workflows.plan import plan_build
from notemill.workflows.recipe import load_recipe
from operations.kit import (
    RECIPE,
    ROOT,
    add_piece,
    free_port,
    listens,
    make_project,
    plain,
    rows,
    running,
    s3_environment,
    wait_for,
)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Gives a function that sets the server's faults, and says how many requests it has failed."""
    pytest.importorskip("moto")
    s3fs, port = pytest.importorskip("s3fs"), free_port()

    def control(**query):
        url = f"http://127.0.0.1:{port}/_control?{urllib.parse.urlencode(query)}"
        return int(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).read())

    command = [sys.executable, Path(__file__).with_name("s3_server.py"), "127.0.0.1", port]
    with pytest.MonkeyPatch.context() as patch:
        # With one attempt, botocore's own retries cannot hide a lack of ours.
        for name, value in (s3_environment(f"http://127.0.0.1:{port}") | {"AWS_MAX_ATTEMPTS": "1"}).items():
            patch.setenv(name, value)
        patch.delenv("AWS_PROFILE", raising=False)
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": f"http://127.0.0.1:{port}"})
        patch.setattr(storage, "RETRY_PAUSES_S", (0,) * 6)
        with running(command, tmp_path_factory.mktemp("s3") / "log"):
            wait_for(lambda: listens(port), "the S3 server")
            yield control
        s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture
def s3(server):
    yield server
    server()


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    notemill.build(make_project(folder, 2), folder / "corpus", workers=0)
    return rows(folder / "corpus")


def read_as_documented(corpus):
    page = (ROOT / "docs/clusters.md").read_text()
    (code,) = [block for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "latest.txt" in block]
    names = {}
    exec(code.replace("music/out/corpus", corpus.removeprefix("s3://")), names)
    return names


@pytest.mark.slow
def test_everything_works_in_a_bucket_that_fails_now_and_then(s3, expected, caplog):
    recipe, corpus, model = make_project("s3://music/a", 2), "s3://music/a/out/corpus", "s3://music/a/out/model"
    s3(flaky="music")
    caplog.set_level("INFO")
    folder, stages = batches.save_plan(plan_build(load_recipe(recipe), corpus, Pool()), batch_hours=1)
    batches.run_batch(*stages["render"], Pool())
    first, _counts = batches.publish_plan(folder, Pool())
    assert first.rejects == {}
    trained = notemill.train(corpus, model, gate=True, workers=0)
    assert trained.verdict.passed
    assert [(each.model_id, each.status) for each in notemill.model_versions(model)] == [(trained.model_id, "current")]
    assert s3() > 20
    assert plain(read_as_documented(corpus)["frames"]) == expected["frames"]

    fs = fsspec.filesystem("s3", use_listings_cache=False)
    fs.rm("music/a/train/piece0.mid")
    second = notemill.build(recipe, corpus, workers=0)
    assert (second.built_hours, len(read_as_documented(corpus)["tracks"])) == (0, 2)
    assert notemill.clean(corpus, keep=1).kept_builds == [second.build_id, first.build_id]  # The model's own stays.
    assert notemill.check(corpus, quick=True, workers=0) == []
    assert b"dummy" not in b"".join(fs.cat(fs.find("music/a/out")).values())
    assert "dummy" not in caplog.text


@pytest.mark.slow
def test_listings_go_past_a_thousand_keys(s3):
    recipe, corpus = make_project("s3://music/b", 2), "s3://music/b/corpus"
    s3(fill="b/train/a{}.txt")  # These sort before the real files.
    assert notemill.build(recipe, corpus, workers=0).n_tracks == 3
    s3(fill="b/corpus/shards/frames/0000{}.parquet")
    again = notemill.build(recipe, corpus, workers=0)
    assert (again.changed, again.built_hours) == (False, 0)
    assert notemill.clean(corpus).n_files == 1100
    assert len(notemill.open_corpus(corpus).store.shard_sizes()) == 9


@pytest.mark.parametrize("request_part", ["GET /music/{}/train/late.mid", "PUT /music/{}/corpus/shards"])
def test_an_outage_fails_the_build_and_rejects_nothing(s3, request_part):
    name = request_part[:3]
    recipe, corpus = make_project(f"s3://music/{name}", 1), f"s3://music/{name}/corpus"
    before = notemill.build(recipe, corpus, workers=0).build_id
    add_piece(f"s3://music/{name}/train", "late")
    s3(broken=request_part.format(name))
    with pytest.raises(notemill.NotemillError, match="the store failed"):
        notemill.build(recipe, corpus, workers=0)
    s3()
    assert notemill.open_corpus(corpus).manifest.build_id == before
    after = notemill.build(recipe, corpus, workers=0)
    assert (after.n_tracks, after.rejects) == (3, {})


def test_a_missing_bucket_is_named(s3, tmp_path):
    with pytest.raises(notemill.UsageError, match=r"s3://absent/corpus.*no such bucket"):
        notemill.build(make_project(tmp_path, 1), "s3://absent/corpus", workers=0)


@pytest.mark.parametrize(
    "url",
    ["memory://me:hunter2@bucket/x", "memory://me:a/hunter2+b@bucket/x", "memory://bucket/x?X-Amz-Signature=hunter2"],
)
@pytest.mark.parametrize("place", ["recipe", "source", "out", "model"])
def test_credentials_in_a_url_are_refused_and_never_repeated(tmp_path, capsys, monkeypatch, url, place):
    given = {"recipe": make_project(tmp_path, 1), "out": str(tmp_path / "corpus"), "model": "starter", place: url}
    if place == "source":
        monkeypatch.setenv("INPUTS", url)
        (tmp_path / "recipe.toml").write_text(RECIPE.replace('path = "train"', 'path = "$INPUTS"'))
    assert main(["build", given["recipe"], "--out", given["out"], "--model", given["model"], "--workers", "0"]) == 2
    shown = "".join(capsys.readouterr())
    assert "must not hold credentials" in shown
    assert "hunter2" not in shown
    assert not (tmp_path / "corpus").exists()


@pytest.mark.parametrize(
    "url",
    ["s3://b/take?.mid", "abfs://box@account/x", "sftp://host:22/me@home/x", "s3://b/a:b@c", "zip://x::s3://b/a@2.zip"],
)
def test_urls_without_secrets_pass(url):
    assert storage.absolute(url) == url


@given(st.text("abcXYZ019/+=_-", min_size=8).filter(lambda secret: not re.match(r"\d+/|//", secret)))
def test_any_password_is_redacted(secret):
    assert storage.redacted(f"at ftp://me:{secret}@host/x it failed") == "at ftp://***@host/x it failed"
