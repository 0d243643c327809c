import os
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

import notemill
from helpers import SMALL_FONT, comparable, midi_recipe, table, write_midi, write_recipe
from notemill.dsp import synthesis
from notemill.dsp.compose import piano_etude
from notemill.music import RATE_HZ, Notes
from notemill.sources.midi import Midi
from notemill.workflows import sampling

TABLES = ("tracks", "notes", "frames", "rejects")


def build(recipe, out="corpus", workers=0):
    return notemill.build(recipe, recipe.parent / out, workers=workers)


def forbid_rendering(monkeypatch):
    monkeypatch.setattr(
        Midi, "excerpts", lambda _self, _item, windows, _context: iter(windows and pytest.fail("rendered"))
    )


def test_frames_hold_the_notes_that_were_written(tmp_path):
    write_midi(tmp_path / "midi/a.mid", Notes.of([0.5, 1.0], [0.8, 1.5], [60, 67], offset_s=[1.5, 1.5], velocity=90))
    expected = {"release": [[], [60], [], [67], []], "offset": [[], [60], [60], [60, 67], []]}
    for labels, pitches in expected.items():
        build(write_recipe(tmp_path, top=f'augment = false\nframe_labels = "{labels}"'))
        frames, notes = table(tmp_path / "corpus", "frames"), table(tmp_path / "corpus", "notes")
        assert [list(frames.pitches[i]) for i in (49, 50, 90, 120, 150)] == pitches
        assert frames.time_s[frames.onsets.map(len) > 0].tolist() == [0.5, 1.0]
        assert notes[["onset_s", "release_s", "offset_s"]].to_numpy() == pytest.approx(
            np.array([[0.5, 0.8, 1.5], [1, 1.5, 1.5]]), abs=2e-3
        )
    (track,) = table(tmp_path / "corpus", "tracks").itertuples()
    assert (track.origin, track.soundfont, track.path) == ("rendered", SMALL_FONT, f"{tmp_path}/midi/a.mid")
    assert soundfile.info(tmp_path / "corpus" / track.audio_file).duration == track.duration_s == len(frames) / 100


def test_no_cluster_one_worker_and_two_give_the_same_rows(tmp_path):
    recipe = midi_recipe(tmp_path, 5, top="", source="")
    ids = {build(recipe, f"by{workers}", workers).build_id for workers in (0, 1, 2)}
    assert len(ids) == 1
    for name in TABLES:
        pd.testing.assert_frame_equal(comparable(tmp_path / "by1", name), comparable(tmp_path / "by2", name))


def test_a_rebuild_does_only_what_changed(tmp_path):
    recipe = midi_recipe(tmp_path, top="")
    first = build(recipe)
    again = build(recipe)
    assert (again.changed, again.built_hours, again.build_id) == (False, 0, first.build_id)
    assert again.reused_hours == pytest.approx(first.built_hours)

    (tmp_path / "midi/etude-001.mid").rename(tmp_path / "midi/renamed.mid")
    assert build(recipe).built_hours == 0
    assert table(tmp_path / "corpus", "tracks").path.str.endswith("renamed.mid").sum() == 2

    write_midi(tmp_path / "midi/renamed.mid", piano_etude(np.random.default_rng(99), 4))
    edited = build(recipe)
    tracks = table(tmp_path / "corpus", "tracks")
    assert edited.built_hours * 3600 == pytest.approx(tracks.duration_s[tracks.path.str.endswith("renamed.mid")].sum())


def test_plain_pandas_sees_no_row_of_a_removed_input(tmp_path):
    recipe = midi_recipe(tmp_path, top="")
    build(recipe)
    before = table(tmp_path / "corpus", "tracks")
    opened = notemill.open_corpus(tmp_path / "corpus")
    (tmp_path / "midi/etude-002.mid").unlink()
    build(recipe)
    kept = set(before.track_id[~before.path.str.endswith("002.mid")])
    assert len(kept) == 4
    assert all(set(table(tmp_path / "corpus", name).track_id) == kept for name in TABLES[:3])
    assert [len(track.audio()) > 0 for track in opened] == [True] * 6


def test_new_augmentation_and_features_start_from_stored_audio_and_match_a_fresh_build(tmp_path, monkeypatch):
    build(midi_recipe(tmp_path, 2))
    recipe = write_recipe(tmp_path, top='features = "poliner-piano"\n[augment]\ncopies = 2')
    fresh = build(recipe, "fresh")
    forbid_rendering(monkeypatch)
    assert build(recipe).build_id == fresh.build_id


def test_only_training_tracks_are_augmented_and_variants_stay_with_their_piece(tmp_path):
    build(midi_recipe(tmp_path, 6, top="[augment]\ncopies = 2", source=""))
    tracks = table(tmp_path / "corpus", "tracks").set_index("track_id")
    variants = tracks[tracks.augmented_from.notna()]
    assert set(tracks.split) == {"train", "validation", "test"}
    assert set(variants.split) == {"train"}
    assert variants.piece_id.tolist() == tracks.piece_id[variants.augmented_from].tolist()
    speeds = 2 ** (variants.pitch_shift_semitones / 12) * (1 + variants.detune_percent / 100)
    assert (variants.duration_s * speeds).tolist() == pytest.approx(
        tracks.duration_s[variants.augmented_from].tolist(), abs=1e-3
    )


def test_a_bad_file_is_a_reject_and_nothing_usable_is_an_error(tmp_path):
    recipe = midi_recipe(tmp_path, 1)
    (tmp_path / "midi/page.mid").write_text("<html>Not found</html>")
    (tmp_path / "midi/gone.mid").symlink_to(tmp_path / "nowhere")
    good = build(recipe)
    rejects = table(tmp_path / "corpus", "rejects")
    assert [path.rpartition("/")[2] for path in rejects.path] == ["gone.mid", "page.mid"]
    (tmp_path / "midi/etude-001.mid").unlink()
    with pytest.raises(notemill.UsageError, match=r"(?s)Nothing usable.*page\.mid"):
        build(recipe)
    assert notemill.open_corpus(tmp_path / "corpus").manifest.build_id == good.build_id


def test_a_lost_or_truncated_shard_is_made_again(tmp_path):
    recipe = midi_recipe(tmp_path)
    build(recipe)
    before, tracks = comparable(tmp_path / "corpus", "frames"), table(tmp_path / "corpus", "tracks")
    (tmp_path / "corpus" / tracks.audio_file[0]).unlink()
    (tmp_path / "corpus" / tracks.frames_file[1]).write_bytes(b"PAR1")
    assert build(recipe).built_hours * 3600 == pytest.approx(tracks.duration_s[:2].sum())
    pd.testing.assert_frame_equal(comparable(tmp_path / "corpus", "frames"), before)


def test_a_corpus_copied_without_its_links_can_be_read_and_rebuilt(tmp_path):
    recipe = midi_recipe(tmp_path, 2)
    build(recipe)
    shutil.copytree(tmp_path / "corpus", tmp_path / "copy")
    assert len(notemill.open_corpus(tmp_path / "copy")) == 2
    (tmp_path / "midi/etude-002.mid").unlink()
    assert build(recipe, "copy").built_hours == 0
    assert table(tmp_path / "copy", "frames").track_id.nunique() == 1


def test_a_folder_of_the_users_own_is_never_built_into(tmp_path):
    recipe = midi_recipe(tmp_path, 1)
    with pytest.raises(notemill.UsageError, match="not a corpus, and it is not empty"):
        build(recipe, "midi")


def test_scans_keep_namesakes_apart_and_obey_exclude(tmp_path, caplog):
    folder = tmp_path / "My [music]"
    names = ["a/song.mid", "b/song.MID", "b/song_old.mid", "drafts/x.mid", "a/._song.mid", "__MACOSX/a/song.mid"]
    for seed, name in enumerate(names):
        write_midi(folder / "midi" / name, piano_etude(np.random.default_rng(seed), 2))
    result = build(write_recipe(folder, source='split = "train"\nexclude = ["*_OLD", "drafts", "*music*"]'))
    assert [path.removeprefix(f"{folder}/midi/") for path in table(folder / "corpus", "tracks").path] == names[:2]
    assert not result.rejects
    assert [message.split()[2] for message in caplog.messages if "matches no file" in message] == ["'*music*'"]


def test_each_font_is_used_and_the_cap_counts_them_all(tmp_path):
    source = f'split = "train"\nsoundfonts = ["{SMALL_FONT}", "generated-piano"]\nmax_hours = 0.01'
    result = build(midi_recipe(tmp_path, 3, duration_s=20, source=source))
    tracks = table(tmp_path / "corpus", "tracks")
    assert 0.007 < result.built_hours <= 0.01
    assert tracks.soundfont.eq(SMALL_FONT).groupby(tracks.path).mean().tolist() == [0.5, 0.5, 0.5]


@given(durations_s=st.lists(st.floats(6, 400), min_size=1, max_size=40), share=st.floats(0.05, 0.95))
def test_a_cap_is_kept_and_reaches_every_file_that_it_can(durations_s, share):
    budget_s = share * sum(durations_s)
    chosen = sampling.choose_windows([str(i) for i in range(len(durations_s))], durations_s, budget_s)
    assert budget_s - 30.1 < sum(end_s - start_s for windows in chosen for start_s, end_s in windows) <= budget_s + 1e-6
    assert all(chosen) or budget_s < 5.02 * len(durations_s)


def test_one_more_file_displaces_few_excerpts():
    keys = [str(i) for i in range(51)]
    before, after = (sampling.choose_windows(keys[:count], [200.0] * count, 3600) for count in (50, 51))
    assert sum(len(set(old) - set(new)) for old, new in zip(before, after, strict=False)) <= 3


def test_a_long_recording_is_cut_without_inventing_onsets(tmp_path, monkeypatch):
    notes = Notes.of([0.5, 2.0, 4.5], [1.0, 4.0, 5.0], [60, 64, 67])
    (tmp_path / "take").mkdir()
    soundfile.write(tmp_path / "take/a.wav", synthesis.render_notes(notes, SMALL_FONT), RATE_HZ)
    np.savetxt(tmp_path / "take/aREF.txt", np.c_[notes.onset_s, notes.release_s, notes.pitch])
    soundfile.write(tmp_path / "take/lonely.wav", np.ones(100), RATE_HZ)
    recipe = tmp_path / "r.toml"
    recipe.write_text('[sources.r]\nkind = "recorded"\npath = "take"\nlabels = "{name}REF.txt"\nsplit = "test"')
    monkeypatch.setattr(sampling, "MAX_TRACK_S", 3)
    assert build(recipe).rejects == {"no_labels": 1}
    second = notemill.open_corpus(tmp_path / "corpus").filter(start_s=3.0)[0]
    assert (second.notes().pitch.tolist(), second.notes().tied.tolist()) == ([64, 67], [True, False])
    assert table(tmp_path / "corpus", "frames").onsets.map(len).sum() == 3


def test_music_after_the_last_label_is_unlabelled_and_not_silence(tmp_path):
    notes = piano_etude(np.random.default_rng(1), 16)
    for name, given_notes in (("half", notes.excerpt(0, 8)), ("whole", notes)):
        write_midi(tmp_path / f"takes/{name}.mid", given_notes)
        soundfile.write(
            tmp_path / f"takes/{name}.wav", synthesis.render_notes(notes, SMALL_FONT, duration_s=24), RATE_HZ
        )
    (tmp_path / "r.toml").write_text('[sources.r]\nkind = "recorded"\npath = "takes"\nsplit = "test"')
    build(tmp_path / "r.toml")
    half, whole = table(tmp_path / "corpus", "tracks").itertuples()
    assert (half.labelled_s, whole.labelled_s) == (pytest.approx(8, abs=0.05), 24)
    assert "unlabelled" in half.repairs[-1]
    frames = table(tmp_path / "corpus", "frames")
    assert frames.pitches[(frames.track_id == half.track_id) & (frames.time_s > 8.1)].isna().all()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_file_names_in_an_old_code_page_are_kept_as_escapes(tmp_path):
    recipe = midi_recipe(tmp_path, 1)
    (tmp_path / "midi/etude-001.mid").rename(tmp_path / "midi" / os.fsdecode("Für.mid".encode("cp1252")))
    (tmp_path / "midi" / os.fsdecode("leer ä.mid".encode("cp1252"))).touch()
    build(recipe)
    assert table(tmp_path / "corpus", "tracks").path[0].endswith(r"F\xfcr.mid")
    assert table(tmp_path / "corpus", "rejects").path[0].endswith(r"leer \xe4.mid")


def test_exclude_takes_whole_paths_with_variables(tmp_path, monkeypatch):
    monkeypatch.setenv("MUSIC", str(tmp_path))
    build(midi_recipe(tmp_path, source='split = "train"\nexclude = "$MUSIC/midi/*[12].mid"'))
    assert table(tmp_path / "corpus", "tracks").path.tolist() == [f"{tmp_path}/midi/etude-003.mid"]
