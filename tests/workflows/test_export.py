import csv
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import notemill
from helpers import sine_clip, write_midi
from mixed_music import corpus_of, mixed_run
from notemill.formats.midi import parse_performance, sounding_notes
from notemill.music import Notes
from notemill.workflows.export_files import pedalled_midi_bytes

MAESTRO_COLUMNS = "canonical_composer,canonical_title,split,year,midi_filename,audio_filename,duration"
GAP = np.arange(200) // 20 != 4  # 0.8 s to 1 s


def read_back(folder, task="notes"):
    recipe = folder.parent / "back.toml"
    recipe.write_text(f'task = "{task}"\naugment = false\n[sources.back]\nkind = "recorded"\npath = "{folder.name}"\n')
    notemill.build(recipe, folder.parent / "back", workers=0)
    return notemill.open_corpus(folder.parent / "back")


def melody_clip():
    clip = sine_clip(0.5, 1.5, 69)
    return replace(clip, notes=Notes.of(), f0_hz=440.0 * clip.notes.roll(200).any(axis=1), labelled=GAP, origin="f0")


def test_an_export_reads_back_as_the_same_tracks(tmp_path_factory, tmp_path):
    corpus = notemill.open_corpus(mixed_run(tmp_path_factory) / "out/corpus")
    notemill.export(corpus, tmp_path / "export")
    back = read_back(tmp_path / "export")
    assert (len(back), len(back.rejects)) == (len(corpus), 0)
    assert any((track.notes().offset_s > track.notes().release_s).any() for track in corpus)
    for track in corpus:
        (twin,) = [each for each in back if track.track_id in each.row["path"]]
        assert np.array_equal(twin.audio(), track.audio())
        assert np.array_equal(twin.frame_labels().labelled, track.frame_labels().labelled)
        assert (twin.row["split"], twin.row["origin"]) == (track.row["split"], track.row["origin"])
        for name, values in track.notes().columns().items():
            assert np.array_equal(twin.notes().columns()[name], values), name


def times_by_pitch(notes):
    """Which of two notes on one key ends when is not a thing that can be heard."""
    return [times_s[np.lexsort((times_s, notes.pitch))] for times_s in (notes.onset_s, notes.release_s, notes.offset_s)]


@settings(max_examples=100)
@given(st.lists(st.tuples(*[st.integers(0, 6)] * 3, st.integers(60, 62)), min_size=1, unique_by=lambda n: n[::3]))
def test_the_midi_file_alone_keeps_every_offset(rows):
    onset, held, pedalled, pitch = np.array(rows).T
    notes = Notes.of(onset / 4, (onset + held + 1) / 4, pitch, offset_s=(onset + held + 1 + pedalled) / 4)
    read = sounding_notes(parse_performance("x", pedalled_midi_bytes(notes)))
    assert np.array(times_by_pitch(read)) == pytest.approx(np.array(times_by_pitch(notes)), abs=1e-3)


@pytest.mark.parametrize(
    ("task", "labels"), [("notes", "midi"), ("notes", "jams"), ("melody", "f0"), ("melody", "jams")]
)
def test_unlabelled_passages_never_come_back_as_silence(tmp_path, task, labels):
    clip = melody_clip() if task == "melody" else replace(sine_clip(0.5, 1.5, 69), labelled=GAP)
    corpus = corpus_of(tmp_path / "c", [clip], task=task)
    assert notemill.export(corpus, tmp_path / "e", format=labels).unlabelled_hours == pytest.approx(0.2 / 3600)
    assert pd.read_csv(tmp_path / "e/unlabelled.csv").iloc[:, 1:].to_numpy().tolist() == [[0.8, 1.0]]
    assert "unlabelled, which is not silence" in (tmp_path / "e/README.md").read_text()
    frames = read_back(tmp_path / "e", task)[0].frame_labels()
    assert np.array_equal(frames.labelled, GAP)
    assert task == "notes" or frames.f0_hz == pytest.approx(clip.f0_hz * GAP)

    next(tmp_path.glob("e/train/*.notemill.json")).unlink()
    with pytest.raises(notemill.UsageError, match="only partly labelled"):
        read_back(tmp_path / "e", task)


def test_labels_edited_after_the_export_are_the_ones_read(tmp_path):
    clip = replace(sine_clip(0.5, 1.5, 69), notes=Notes.of(0.5, 1.5, 57), positive_only=True)
    notemill.export(corpus_of(tmp_path / "c", [clip]), tmp_path / "e")
    write_midi(next(tmp_path.glob("e/train/*.midi")), Notes.of(0.5, 1.5, 69))
    (track,) = read_back(tmp_path / "e")
    assert track.notes().pitch.tolist() == [69]
    assert track.positive_only


def test_the_jams_library_validates_and_reads_the_files(tmp_path):
    jams = pytest.importorskip("jams")
    pedalled = replace(sine_clip(0.5, 1.5, 69), notes=Notes.of(0.5, 0.75, 69, offset_s=1.5), labelled=GAP)
    silent = replace(pedalled, notes=Notes.of(), labelled=None)
    notemill.export(corpus_of(tmp_path / "n", [pedalled, silent]), tmp_path / "e1")
    notemill.export(corpus_of(tmp_path / "m", [melody_clip()], task="melody"), tmp_path / "e2")
    notes, nothing, melody = (jams.load(str(file), strict=True) for file in sorted(tmp_path.glob("e?/train/*.jams")))
    assert [tuple(each) for each in notes.annotations["note_midi", 0].data] == [(0.5, 1.0, 69, 1.0)]
    assert [(each.time, each.value) for each in notes.annotations["segment_open", 0].data] == [(0.8, "unlabelled")]
    assert len(nothing.annotations["note_midi", 0].data) == 0
    assert sum(each.value["voiced"] for each in melody.annotations["pitch_contour", 0].data) == 80


def test_the_table_is_maestro_s_and_no_cell_is_a_formula(tmp_path):
    texts = ["=1+1", "+1", "-1+1", "@SUM(A1)", "\t=1", " =1", "a;=1", "plain | <b>"]
    columns = {"source": texts, "licence": texts, "path": [f"/private/{text}.wav" for text in texts]}
    notemill.export(corpus_of(tmp_path / "c", [sine_clip(0.5, 1, 60)] * 8, **columns), tmp_path / "e")
    text = (tmp_path / "e/metadata.csv").read_text()
    assert text.startswith(MAESTRO_COLUMNS)
    assert "private" not in text
    for delimiter in ",;":
        cells = [cell for row in csv.reader(text.splitlines(), delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.lstrip()[:1] in ("=", "+", "-", "@")]
    table = pd.read_csv(tmp_path / "e/metadata.csv")
    assert all((tmp_path / "e" / name).is_file() for name in [*table.audio_filename, *table.midi_filename])
    assert list(json.loads((tmp_path / "e/metadata.json").read_text())["source"].values()) == texts
    assert r"| plain \| \<b\> |" in (tmp_path / "e/README.md").read_text()


@pytest.fixture
def varied(tmp_path):
    clip = sine_clip(0.5, 1, 60)
    clips = [clip, clip, replace(clip, origin="pseudo", confidence=np.full(200, 0.5)), clip]
    splits = ["train", "test", "train", "train"]
    return corpus_of(tmp_path / "c", clips, source="aabb", split=splits, augmented_from=[None, None, None, "x"])


def test_filters_choose_tracks_and_a_new_export_replaces_only_the_old(varied, tmp_path):
    (tmp_path / "e").mkdir()
    notemill.export(varied, tmp_path / "e")
    (mine := tmp_path / "e/train/notes.csv").write_text("mine")
    cases = [
        ({"split": "test"}, "1"),
        ({"source": ["b"]}, "23"),
        ({"origin": "pseudo"}, "2"),
        ({"min_confidence": 0.6, "augmented": False}, "01"),
    ]
    for filters, numbers in cases:
        notemill.export(varied, tmp_path / "e", audio_format="flac", **filters)
        assert sorted(file.name[0] for file in tmp_path.glob("e/*/*.[wf][al][va]*")) == list(numbers)
    assert mine.exists()


def test_mistakes_are_refused_before_anything_is_written(varied, tmp_path):
    for options, message in [({"source": "aa"}, "Did you mean 'a'"), ({"format": "f0"}, "no format for a notes")]:
        with pytest.raises(notemill.UsageError, match=message):
            notemill.export(varied, tmp_path / "e", **options)
    assert not (tmp_path / "e").exists()
    with pytest.raises(notemill.UsageError, match="not an export, and it is not empty"):
        notemill.export(varied, tmp_path)


def test_an_export_may_go_to_a_url(varied):
    notemill.export(varied, "memory://exports/one")
    notemill.export(varied, "memory://exports/one", split="test")
    assert len(pd.read_csv("memory://exports/one/metadata.csv")) == 1
    assert 'path = "memory://exports/one/test"' in notemill.init("memory://exports/one")
