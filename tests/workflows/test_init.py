"""Each test saves init's recipe somewhere else, and asks its sources what they find."""

import os

import numpy as np
import pytest

import notemill
from helpers import SMALL_FONT, sine_clip, write_midi
from mixed_music import etude, mixed_run, tune, with_rubato, write_audio, write_recording, write_table
from notemill.cli.main import main
from notemill.dsp.synthesis import render_notes
from notemill.formats.labels import f0_csv_bytes
from notemill.music import Notes, midi_to_hz
from notemill.sources.base import Input
from notemill.sources.split_table import with_listed_splits
from notemill.workflows.recipe import load_recipe


@pytest.fixture
def music(tmp_path):
    return tmp_path / 'my "music" [live] $HOME'


def placed(music, **options):
    """The task, and for each input its kind, its split and the names of its other files."""
    (file := music.parent / "elsewhere/recipe.toml").parent.mkdir(exist_ok=True)
    file.write_text(notemill.init(music, **options))
    recipe, found = load_recipe(file), {}
    for name, settings in recipe.sources.items():
        items = recipe.source(name).discover()
        for item in with_listed_splits(items, settings.splits) if settings.splits else items:
            assert isinstance(item, Input), item
            others = sorted(os.path.basename(path) for path in item.files.values() if path != item.path)
            key = os.path.relpath(item.path, music)
            assert key not in found
            found[key] = (settings.kind, settings.split or item.split, *others)
    return recipe.task, found


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def test_a_mixed_folder_is_sorted_by_what_its_files_hold(tmp_path_factory):
    folder = mixed_run(tmp_path_factory)
    recipe = load_recipe(folder / "recipe.toml")
    kinds = {
        os.path.basename(item.path): settings.kind
        for name, settings in recipe.sources.items()
        for item in recipe.source(name).discover()
    }
    assert {name: kind for name, kind in kinds.items() if kind != "midi"} == {
        **dict.fromkeys(["take1.wav", "take2.wav", "take3.wav"], "recorded"),
        "concert.flac": "scored",
        "broadcast.flac": "unlabeled",
    }
    assert "concert.mid" not in kinds
    assert "# Not placed: cover.jpg" in (folder / "recipe.toml").read_text()


def test_midi_is_labels_or_a_score_as_the_audio_decides(music, caplog):
    for name in ("a", "b", "c"):
        write_recording(music / f"{name}.wav", etude(name, 16) if name == "a" else with_rubato(etude(name, 16)))
        write_midi(music / f"{name}.mid", etude(name, 16))
    write_table(music / "truth/c.tsv", with_rubato(etude("c", 16)))
    write_recording(music / "d.wav", etude("d", 16))
    write_table(music / "d.csv", etude("other", 16))
    assert placed(music)[1] == {
        "a.wav": ("recorded", None, "a.mid"),
        "b.wav": ("scored", None, "b.mid"),
        "c.wav": ("recorded", None, "c.tsv"),
        "d.wav": ("unlabeled", None),
    }
    assert "Not placed: d.csv (the labels do not describe this recording" in caplog.text


def test_f0_labels_and_leads_choose_the_melody_task(music):
    notes = tune("a")
    solo, band = render_notes(notes, SMALL_FONT, duration_s=7), render_notes(etude("band"), SMALL_FONT, duration_s=7)
    roll = notes.roll(700)
    write_audio(music / "test/song2.wav", solo)
    (music / "test/song2REF.txt").write_bytes(f0_csv_bytes(midi_to_hz(21 + roll.argmax(axis=1)) * roll.any(axis=1)))
    write_audio(music / "sung/karaoke.wav", np.c_[solo, band])
    write_audio(music / "sung/stereo.wav", np.c_[solo + band, 0.5 * solo + band])
    for name, audio in {"mix": solo + band, "Lead Vocals": solo, "piano": band}.items():
        write_audio(music / f"songs/one/{name}.wav", audio)
    assert placed(music) == (
        "melody",
        {
            "test/song2.wav": ("recorded", "test", "song2REF.txt"),
            "sung/karaoke.wav": ("stems", None),
            "sung/stereo.wav": ("unlabeled", None),
            "songs/one": ("stems", None, "Lead Vocals.wav", "mix.wav", "piano.wav"),
        },
    )
    assert 'lead = "left"' in notemill.init(music)
    assert "test/song2.wav" not in placed(music, task="notes")[1]


def test_numbers_and_instruments_in_names_mislead_nothing(music):
    for pitch in (60, 62, 64):
        write_audio(music / f"notes/{pitch}.wav", sine_clip(0.1, 1.5, pitch).audio)
        write_recording(music / f"album/track {pitch}.wav", tune(pitch))
    write_recording(music / "sonatas/for violin.wav", tune("v"))
    write_recording(music / "sonatas/for cello.wav", tune("c", 20))
    write_table(music / "sonatas/for cello_left-hand.tsv", tune("c", 20)[::2])
    kinds = {os.path.dirname(path): kind for path, (kind, *_) in placed(music)[1].items()}
    assert kinds == {"notes": "isolated", "album": "unlabeled", "sonatas": "unlabeled"}


def test_odd_names_cannot_break_out_of_the_recipe(music, capfd):
    write_midi(music / 'a"\n[sources.x]\x1b/é.mid', tune("a"))
    touch(music, 'b\nseed = "x".pdf')
    assert list(placed(music)[1]) == ['a"\n[sources.x]\x1b/é.mid']
    assert main(["init", str(music)]) == 0
    out, err = capfd.readouterr()
    assert out == notemill.init(music)
    assert "Not placed" in err
    assert "\x1b" not in out + err


def test_a_folder_with_nothing_usable_is_refused(music):
    touch(music, "a.pdf")
    with pytest.raises(notemill.InputError, match="no usable audio or MIDI"):
        notemill.init(music)
    with pytest.raises(notemill.InputError, match="this is a file"):
        notemill.init(music / "a.pdf")


@pytest.mark.parametrize("has_audio", [True, False])
def test_maestro_builds_with_its_official_splits(music, tmp_path, has_audio):
    lines = ["canonical_composer,canonical_title,split,year,midi_filename,audio_filename,duration"]
    splits = {"2004/a": "test", "2004/b": "train", "2018/a": "validation"}
    for name, split in {**splits, "2018/unlisted": None}.items():
        write_midi(music / f"{name}.midi", etude(name, 3))
        if has_audio:
            write_recording(music / f"{name}.wav", etude(name, 3))
        lines += [f'Someone,"Sonata, Op. 1",{split},{name[:4]},{name}.midi,{name}.wav,3'] if split else []
    (music / "maestro-v3.0.0.csv").write_text("\n".join(lines))
    fonts = "" if has_audio else f'soundfonts = "{SMALL_FONT}"'
    (tmp_path / "recipe.toml").write_text(f"augment = false\n{notemill.init(music)}{fonts}")
    assert notemill.build(tmp_path / "recipe.toml", tmp_path / "c", workers=0).rejects == {"no_split": 1}
    rows = [track.row for track in notemill.open_corpus(tmp_path / "c")]
    assert {os.path.relpath(row["path"], music).split(".")[0]: row["split"] for row in rows} == splits


def test_maps(music):
    pianos = {"AkPnBcht": "train", "StbgTGd2": "validation", "ENSTDkCl": "test"}
    names = {f"MAPS_{piano}_2/{piano}/MUS/MAPS_MUS-alb_se2_{piano}": split for piano, split in pianos.items()}
    touch(music, *(name + suffix for name in names for suffix in (".wav", ".mid", ".txt")))
    touch(music, *(f"MAPS_ENSTDkCl_1/ENSTDkCl/ISOL/NO/MAPS_ISOL_NO_F_S0_M60_ENSTDkCl.{end}" for end in ("wav", "mid")))
    expected = {f"{name}.wav": ("recorded", split, f"{os.path.basename(name)}.mid") for name, split in names.items()}
    assert placed(music) == ("notes", expected)


def test_mir_1k(music):
    touch(music, "Wavfile/amy_1_01.wav", "PitchLabel/amy_1_01.pv", "UndividedWavfile/amy_1.wav", "Lyrics/amy_1_01.txt")
    assert placed(music) == ("melody", {"Wavfile/amy_1_01.wav": ("stems", None)})
    assert 'lead = "right"\ngroup = "^[^_]+"' in notemill.init(music)


@pytest.mark.parametrize(
    ("audio", "labels"),
    [("Audio/{0}/{0}", "Annotations/Melody_Annotations/MELODY{1}/{0}"), ("audio/{0}", "melody{1}/{0}")],
)
def test_medleydb(music, audio, labels):
    expected = {}
    for song in ("Band_One", "Band_Two"):
        touch(music, f"{audio.format(song)}_MIX.wav", *(f"{labels.format(song, n)}_MELODY{n}.csv" for n in (1, 2, 3)))
        if audio.startswith("Audio"):
            touch(music / "Audio" / song, f"{song}_STEMS/{song}_STEM_01.wav", f"{song}_RAW/{song}_RAW_01_01.wav")
        expected[f"{audio.format(song)}_MIX.wav"] = ("recorded", None, f"{song}_MELODY2.csv")
    assert placed(music) == ("melody", expected)


def test_musdb(music):
    songs = {"train/A - B": "train", "train/Leaf - Summerghost": "validation", "test/C - D": "test"}
    stems = ["bass.wav", "drums.wav", "mixture.wav", "other.wav", "vocals.wav"]
    touch(music, *(f"{song}/{stem}" for song in songs for stem in stems))
    assert placed(music) == ("melody", {song: ("stems", split, *stems) for song, split in songs.items()})


def test_slakh_leaves_out_the_stems_whose_midi_is_not_what_sounds(music):
    tracks = {
        "train/Track01900": "train",
        "test/Track00002": "test",
        "Track01600": "validation",
        "omitted/Track00003": None,
    }
    for track in tracks:
        touch(music / track, "mix.flac", "all_src.mid", "metadata.yaml", *(f"stems/S0{n}.flac" for n in range(3)))
        for number, program in enumerate([0, 33]):
            write_midi(music / f"{track}/MIDI/S0{number}.mid", Notes.of(0, 1, 48, program=program))
    expected = {f"{track}/stems/S00.flac": ("recorded", split, "S00.mid") for track, split in tracks.items() if split}
    assert placed(music) == ("notes", expected)
