"""Each kind of damage, done to a copy of one real build, and the remedy that `check` gives for it."""

import json
import shutil

import fsspec
import pandas as pd
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
import soundfile

from notemill.cli.main import main
from notemill.corpus.reader import open_corpus
from notemill.formats.midi import midi_bytes
from notemill.music import RATE_HZ
from notemill.workflows.build import build
from notemill.workflows.check import check
from trust_music import play, tune

RECIPE = """
[sources.rendered]
kind = "midi"
path = "midi"
split = "train"

[sources.held]
kind = "recorded"
path = "held"
split = "test"
"""


def record(stem, played, labelled):
    soundfile.write(f"{stem}.flac", play(played), RATE_HZ)
    stem.with_suffix(".mid").write_bytes(midi_bytes(labelled))


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("built")
    for name in ("midi", "held"):
        (folder / name).mkdir()
    (folder / "midi/own.mid").write_bytes(midi_bytes(tune(0, 50)))
    (folder / "midi/disguised.mid").write_bytes(midi_bytes(tune(1, 50).transposed(3).retimed(lambda t: t * 1.3)))
    record(folder / "held/right", tune(1, 50), tune(1, 50))
    record(folder / "held/late", tune(2, 50), tune(2, 50).retimed(lambda t: t + 0.45))
    record(folder / "held/wrong", tune(3, 50), tune(4, 50))
    (folder / "recipe.toml").write_text(RECIPE)
    build(folder / "recipe.toml", folder / "corpus", workers=0)
    return folder


@pytest.fixture
def corpus(built, tmp_path):
    return shutil.copytree(built / "corpus", tmp_path / "corpus", symlinks=True)


def track_of(corpus, name):
    return next(t for t in open_corpus(corpus) if t.row["path"].endswith(name) and not t.row["augmented_from"])


def table_file(corpus, table, name="right.flac"):
    return corpus / table / track_of(corpus, name).row[f"{table}_file"].rpartition("/")[2]


def rewrite(file, **columns):
    table = pq.read_table(file)
    for name, change in columns.items():
        table = table.set_column(table.schema.get_field_index(name), name, change(table))
    pq.write_table(table, file)


def kinds(corpus, **options):
    return sorted(finding.kind for finding in check(corpus, **options))


def test_a_build_rejects_leaks_and_wrong_labels_and_mends_late_ones(built):
    rejects = pd.read_parquet(built / "corpus/rejects").set_index("reason")
    assert sorted(rejects.index) == ["leak", "wrong_labels"]
    assert rejects.path["leak"].endswith("disguised.mid")
    assert "right.flac" in rejects.detail["leak"]
    late = track_of(built / "corpus", "late.flac")
    assert late.row["label_offset_s"] == pytest.approx(-0.45, abs=0.015)
    assert late.notes().onset_s == pytest.approx(tune(2, 50).onset_s, abs=0.015)
    assert track_of(built / "corpus", "right.flac").row["label_offset_s"] == 0


def test_unlabelled_audio_of_a_held_out_piece_is_kept_out(built, tmp_path):
    soundfile.write(tmp_path / "cover.flac", play(tune(1, 50).transposed(-2).retimed(lambda t: t * 1.2)), RATE_HZ)
    soundfile.write(tmp_path / "other.flac", play(tune(7, 50)), RATE_HZ)
    (built / "guessed.toml").write_text(f'augment = false{RECIPE}[sources.u]\nkind = "unlabeled"\npath = "{tmp_path}"')
    corpus = tmp_path / "corpus"
    build(built / "guessed.toml", corpus, workers=0)
    rejects = pd.read_parquet(corpus / "rejects").query("source == 'u'")
    assert list(zip(rejects.path, rejects.reason, strict=True)) == [(str(tmp_path / "cover.flac"), "leak")]
    assert check(corpus) == []


def test_a_sound_corpus_and_its_copy_have_no_findings(built, corpus, capsys):
    assert check(built / "corpus") == []
    assert main(["check", str(corpus)]) == 0
    assert "sound" in capsys.readouterr().out


def test_a_copy_that_followed_the_links_is_sound(built, tmp_path):
    assert check(shutil.copytree(built / "corpus", tmp_path / "copy"), quick=True) == []


def test_a_corpus_in_an_object_store(built):
    build(built / "recipe.toml", "memory://checked", workers=0)
    assert check("memory://checked", quick=True) == []
    store = fsspec.filesystem("memory")
    store.pipe(min(store.ls("checked/shards/frames", detail=False)), b"PAR1")
    assert kinds("memory://checked") == ["truncated"]
    store.rm("checked", recursive=True)


def truncate(file):
    file.write_bytes(file.read_bytes()[:-100])


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


@pytest.mark.parametrize("where", ["audio", "frames", "notes", "tracks", "rejects"])
@pytest.mark.parametrize(
    ("damage", "kind"), [(truncate, "truncated"), (lambda file: file.unlink(), "missing"), (flip_a_bit, "checksum")]
)
def test_a_damaged_file_is_named_and_its_remedy_works(built, corpus, where, damage, kind):
    if where == "audio":
        file = corpus / track_of(corpus, "right.flac").row["audio_file"]
    else:
        file = min((corpus / where).iterdir())
    damage(file)
    (finding,) = check(corpus, quick=where != "audio")
    assert finding.kind == kind
    assert finding.path.endswith(file.name)
    if finding.remedy.startswith("Delete"):
        file.unlink()
    build(built / "recipe.toml", corpus, workers=0)
    assert check(corpus, quick=True) == []


def test_a_schema_mismatch_names_the_column(corpus):
    rewrite(table_file(corpus, "notes"), pitch=lambda table: table["pitch"].cast("string"))
    (finding,) = (each for each in check(corpus) if each.kind == "schema")
    assert "column pitch is string, not int16" in finding.problem


def test_a_file_that_pandas_would_take_in_is_found(corpus):
    shutil.copy(table_file(corpus, "notes"), corpus / "notes/copy.parquet")
    assert kinds(corpus, quick=True) == ["stray"]


@pytest.mark.parametrize("name", ["right.flac", "own.mid"])
def test_shifted_labels_are_heard(corpus, name):
    times = ("onset_s", "release_s", "offset_s")
    rewrite(table_file(corpus, "notes", name), **{t: lambda table, t=t: pc.add(table[t], 0.2) for t in times})
    (finding,) = (each for each in check(corpus) if each.kind == "shifted_labels")
    assert finding.path.endswith(name)
    assert int(finding.problem.split()[-3]) == pytest.approx(200, abs=15)
    assert finding.problem.endswith("ms late")


def test_labels_that_a_build_was_told_not_to_check_are_found(built, tmp_path, capsys):
    (built / "unsynced.toml").write_text(f"{RECIPE}sync = false\n")
    build(built / "unsynced.toml", tmp_path / "corpus", workers=0)
    assert main(["check", str(tmp_path / "corpus"), "--json"]) == 1
    findings = {each["kind"]: each for each in json.loads(capsys.readouterr().out)}
    assert sorted(findings) == ["shifted_labels", "wrong_labels"]
    assert findings["shifted_labels"]["path"].endswith("late.flac")
    assert "sync" in findings["shifted_labels"]["remedy"]


def test_a_leak_is_found_by_piece_id(corpus):
    held = track_of(corpus, "right.flac").row["piece_id"]
    is_train = lambda table: pc.equal(table["split"], "train")  # noqa: E731
    rewrite(next((corpus / "tracks").iterdir()), piece_id=lambda t: pc.if_else(is_train(t), held, t["piece_id"]))
    assert kinds(corpus, quick=True) == ["checksum", "leak"]


def test_a_leak_is_found_by_its_notes(corpus):
    shutil.copy(table_file(corpus, "notes"), table_file(corpus, "notes", "own.mid"))
    (finding,) = (each for each in check(corpus, quick=True) if each.kind == "leak")
    assert finding.path.endswith("own.mid")
    assert "right.flac" in finding.problem


def test_a_lost_or_damaged_manifest_is_a_finding(corpus):
    truncate(corpus / "current/manifest.json")
    assert kinds(corpus) == ["manifest"]
    (corpus / "current/manifest.json").unlink()
    assert kinds(corpus) == ["missing"]


def test_a_folder_that_is_no_corpus_is_bad_usage(tmp_path, capsys):
    assert main(["check", str(tmp_path)]) == 2
    assert "no finished corpus" in capsys.readouterr().err
