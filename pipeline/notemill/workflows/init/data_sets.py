"""The layouts of public data sets, with their official splits."""

from __future__ import annotations

import posixpath
import re
from contextlib import suppress

from notemill import storage
from notemill.errors import InputError
from notemill.formats.audio import AUDIO_SUFFIXES
from notemill.formats.midi import MIDI_SUFFIXES, read_performance, sounding_notes
from notemill.sources import sidecar
from notemill.sources.discovery import folded, stem_of, suffix_of
from notemill.sources.split_table import SPLIT_NAMES
from notemill.workflows.init.drafts import EITHER, MELODY, NOTES, Draft, Folder, grouped

_MAPS_FILE = re.compile(r".*/(\w{8})/MUS/MAPS_MUS-[^/]*")
_MAPS_REAL = "ENSTDk"
_MUSDB_STEMS = {"mixture", "vocals", "drums", "bass", "other"}
_MUSDB_VALIDATION = {  # As the musdb package lists them.
    *("Actions - One Minute Smile", "Alexander Ross - Goodbye Bolero", "ANiMAL - Rockshow"),
    *("Clara Berry And Wooldog - Waltz For My Victims", "Fergessen - Nos Palpitants", "James May - On The Line"),
    *("Johnny Lokke - Promises & Lies", "Leaf - Summerghost", "Meaxic - Take A Step"),
    *("Patrick Talbot - A Reason To Leave", "Skelpolu - Human Mistakes", "Traffic Experiment - Sirens"),
    *("Triviul - Angelsaint", "Young Griffo - Pennies"),
}
_SLAKH_FILE = re.compile(r"(.*/Track(\d{5}))/(mix|stems/S\d\d)\.\w+")
_SLAKH_LAST_TRACKS = {"train": 1500, "validation": 1875, "test": 99999}
_BASS_PROGRAMS = range(32, 40)


def find_data_sets(folder: Folder) -> None:
    for find in (_exports, _maestro, _maps, _mir_1k, _medleydb, _musdb, _slakh):
        find(folder)


def _exports(folder: Folder) -> None:
    names = {file.removesuffix(sidecar.SUFFIX) for file in folder.files if file.endswith(sidecar.SUFFIX)}
    audio = [file for file in folder.waiting(AUDIO_SUFFIXES) if posixpath.splitext(file)[0] in names]
    for root, files in grouped(audio, lambda file: max(_above(file, 2), folder.root, key=len)).items():
        name = posixpath.splitext(files[0])[0]
        is_melody = f"{name}.csv" in folder.loose or (
            f"{name}.jams" in folder.loose and b'"pitch_contour"' in storage.read_bytes(f"{name}.jams")
        )
        tasks = MELODY if is_melody else NOTES
        beside = [file for file in folder.inside(root) if posixpath.splitext(file.removesuffix(".json"))[0] in names]
        tables = [f"{root}/{each}" for each in ("metadata.csv", "metadata.json", "unlabelled.csv", "README.md")]
        about = "An export of notemill's. Each track keeps its split and its unlabelled passages."
        folder.add(Draft("exported", "recorded", files, about, tasks, suggests=tasks[0]), also=beside + tables)


def _maestro(folder: Folder) -> None:
    for table in folder.waiting([".csv"]):
        header = b""
        with suppress(InputError), storage.open_input(table) as file:
            header = file.read(200)
        if not all(column in header for column in (b"canonical_title", b"split", b"midi_filename")):
            continue
        below = [file for file in folder.inside(_above(table, 1)) if re.search(r"/\d{4}/[^/]+$", file)]
        audio, midi = ([f for f in below if suffix_of(f) in suffixes] for suffixes in (AUDIO_SUFFIXES, MIDI_SUFFIXES))
        keys = {"splits": table, "licence": "CC BY-NC-SA 4.0"}
        about = f"MAESTRO{'' if audio else ' without its audio, to be rendered'}, with its official splits."
        draft = Draft("maestro", "recorded" if audio else "midi", audio or midi, about, NOTES, keys, "notes")
        if draft.files:
            folder.add(draft, also=[*midi, table, f"{posixpath.splitext(table)[0]}.json"])


def _maps(folder: Folder) -> None:
    by_piano = grouped(folder.waiting(AUDIO_SUFFIXES), lambda file: (match := _MAPS_FILE.fullmatch(file)) and match[1])
    synthetic = sorted(piano for piano in by_piano if not piano.startswith(_MAPS_REAL))
    validation = synthetic[-1:] if len(synthetic) > 1 else []
    parts = {
        "train": (sorted(set(synthetic) - set(validation)), "MAPS: its software pianos."),
        "validation": (validation, "MAPS has no official splits. One software piano is held out here for tuning."),
        "test": (
            sorted(set(by_piano) - set(synthetic)),
            "MAPS: the real piano, which by custom is the test set. Its pieces are kept out of training.",
        ),
    }
    for split, (pianos, about) in parts.items():
        files = [file for piano in pianos for file in by_piano[piano]]
        # With only the real piano there would be nothing to train on.
        has_others = synthetic or len(files) < len(folder.waiting(AUDIO_SUFFIXES + MIDI_SUFFIXES)) / 2
        keys = {"split": split} if has_others else {}
        about = about if has_others else "MAPS: the real piano. By custom it is the test set, but here it is all."
        labels = [posixpath.splitext(file)[0] + suffix for file in files for suffix in (".mid", ".txt")]
        folder.add(
            Draft(f"maps_{split}" if keys else "maps", "recorded", files, about, NOTES, keys, "notes"), also=labels
        )
    others = [file for file in folder.loose if by_piano and re.search(r"/MAPS_(ISOL|RAND|UCHO)_[^/]*$", file)]
    folder.leave(others, "MAPS's single notes and chords, which are not its pieces")


def _mir_1k(folder: Folder) -> None:
    clips = [file for file in folder.waiting([".wav"]) if re.search(r"/Wavfile/[^/_]+_\d+_\d+\.wav$", file, re.I)]
    for root, files in grouped(clips, lambda file: _above(file, 2)).items():
        about = "MIR-1K, with the voice on the right. It has no official splits, so it is split by singer."
        folder.add(Draft("mir_1k", "stems", files, about, EITHER, {"lead": "right", "group": "^[^_]+"}, "melody"))
        extras = r"/(PitchLabel|UnvoicedFrameLabel|vocal-nonvocalLabel|Lyrics|LyricsWav|UndividedWavfile)/"
        folder.leave(
            [file for file in folder.inside(root) if re.match(extras, file[len(root) :], re.I)],
            "MIR-1K's other folders; labels come from the F0 of the voice in Wavfile",
        )


def _medleydb(folder: Folder) -> None:
    mixes = [file for file in folder.waiting(AUDIO_SUFFIXES) if stem_of(file).endswith("_MIX")]
    tables = [file for file in folder.waiting([".csv"]) if re.search(r"_MELODY[123]\.csv$", file)]
    melodies = {stem_of(file).removesuffix("_MELODY2"): file for file in tables if stem_of(file).endswith("2")}

    def pattern(mix: str) -> str | None:
        if (labels := melodies.get(stem_of(mix).removesuffix("_MIX"))) is None:
            return None
        return posixpath.join(posixpath.relpath(_above(labels, 1), _above(mix, 1)), "{prefix}_MELODY2.csv")

    for labels, files in grouped(mixes, pattern).items():
        about = "MedleyDB, with its second definition of melody. It has no official splits, so it is split by piece."
        folder.add(Draft("medleydb", "recorded", files, about, MELODY, {"labels": labels}, "melody"), also=tables)
    by_folder = grouped(folder.waiting(AUDIO_SUFFIXES), posixpath.dirname)
    songs = {mix: by_folder.get(f"{posixpath.splitext(mix)[0].removesuffix('_MIX')}_STEMS") for mix in mixes}
    bare = [file for mix, stems in songs.items() if stems and mix in folder.loose for file in (mix, *stems)]
    about = "MedleyDB songs with no melody annotation here. Notes come from the stems that play one at a time."
    folder.add(Draft("medleydb_stems", "stems", bare, about, NOTES, suggests="notes"))
    for mix in (mix for mix, stems in songs.items() if stems):
        folder.leave(folder.inside(_above(mix, 1)), "MedleyDB's raw tracks, metadata, and stems of annotated songs")


def _musdb(folder: Folder) -> None:
    by_song = grouped(folder.waiting(AUDIO_SUFFIXES), posixpath.dirname)
    songs = [files for files in by_song.values() if {folded(stem_of(file)) for file in files} >= _MUSDB_STEMS]

    def split_of(file: str) -> str | None:
        split = {"train": "train", "test": "test"}.get(posixpath.basename(_above(file, 2)))
        return "validation" if split == "train" and posixpath.basename(_above(file, 1)) in _MUSDB_VALIDATION else split

    used = [file for files in songs for file in files if folded(stem_of(file)) in _MUSDB_STEMS]
    for split, files in grouped(used, split_of).items():
        about = f"MUSDB18-HQ's official {split} songs. Labels come from the F0 of the vocals."
        others = [file for song in set(map(posixpath.dirname, files)) for file in by_song[song]]
        keys = {"lead": "vocals", "split": split}
        folder.add(Draft(f"musdb_{split}", "stems", files, about, EITHER, keys, "melody"), also=others)


def _slakh(folder: Folder) -> None:
    matches = {file: match for file in folder.waiting(AUDIO_SUFFIXES) if (match := _SLAKH_FILE.fullmatch(file))}
    matches = {file: match for file, match in matches.items() if f"{match[1]}/all_src.mid" in folder.loose}

    def split_of(file: str) -> str | None:
        parent, number = posixpath.basename(_above(matches[file][1], 1)), int(matches[file][2])
        by_number = next(split for split, last in _SLAKH_LAST_TRACKS.items() if number <= last)
        return None if parent == "omitted" else SPLIT_NAMES.get(parent, by_number)

    for split, files in grouped(matches, split_of).items():
        mixes = [file for file in files if stem_of(file) == "mix"]
        midi = {file: f"{matches[file][1]}/MIDI/{stem_of(file)}.mid" for file in files if stem_of(file) != "mix"}
        stems = [file for file, labels in midi.items() if labels in folder.loose and _sounds_as_written(labels)]
        about = f"Slakh's official {split} tracks: each stem, with the MIDI that it was rendered from."
        keys = {"labels": "../MIDI/{name}.mid", "split": split}
        folder.add(
            Draft(f"slakh_{split}", "recorded", stems, about, NOTES, keys, "notes"), also=[midi[stem] for stem in stems]
        )
        about = f"Slakh's {split} mixes. Their labels are inexact: all_src.mid has notes that were never rendered."
        keys = {"labels": "../{folder}/all_src.mid", "split": split}
        draft = Draft(f"slakh_{split}_mixes", "recorded", mixes, about, () if stems else NOTES, keys, "notes")
        folder.add(
            draft, also=[f"{_above(mix, 1)}/{name}" for mix in mixes for name in ("all_src.mid", "metadata.yaml")]
        )
    tracks = {match[1] for match in matches.values()}
    rest = [file for file in folder.loose if not tracks.isdisjoint((_above(file, 1), _above(file, 2)))]
    folder.leave([file for file in rest if "/omitted/" in file], "Slakh's omitted tracks, which repeat others")
    folder.leave(rest, "Slakh's drums, basses (their MIDI is an octave high), and stems that lack audio or MIDI")


def _sounds_as_written(midi: str) -> bool:
    try:
        notes = sounding_notes(read_performance(midi))
    except InputError:
        return False
    return len(notes) > 0 and set(notes.program.tolist()).isdisjoint(_BASS_PROGRAMS)


def _above(path: str, levels: int) -> str:
    return path.rsplit("/", levels)[0]
