"""Placing the files that belong to no known data set."""

from __future__ import annotations

import posixpath
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from notemill import progress
from notemill.dsp.f0 import track_f0
from notemill.errors import InputError
from notemill.formats.audio import AUDIO_SUFFIXES, probe_audio, read_audio
from notemill.formats.labels import LABEL_SUFFIXES
from notemill.formats.midi import MIDI_SUFFIXES, read_performance
from notemill.formats.scores import SCORE_SUFFIXES
from notemill.music import RATE_HZ, Array
from notemill.reporting.wording import counted
from notemill.sources.base import Context, Input
from notemill.sources.discovery import folded, stem_of
from notemill.sources.isolated import Isolated, IsolatedSettings
from notemill.sources.note_names import pitches_in_name
from notemill.sources.stems_layout import MIX, StemsSettings, find_songs
from notemill.workflows.init.drafts import EITHER, NOTES, Draft, Folder, grouped, spread
from notemill.workflows.init.pairs import place_pairs

_LEADS = ("vocals", "vocal", "voice", "vox", "lead", "melody")
_PARTS = {
    *_LEADS,
    *("accompaniment", "backing", "instrumental", "other", "drums", "bass", "guitar", "piano", "keys", "synth"),
    *("soprano", "alto", "tenor", "violin", "viola", "cello", "flute", "oboe", "clarinet", "bassoon", "saxophone"),
    *("trumpet", "horn", "trombone"),
}
_SAMPLE, _MIDI_SAMPLE = 5, 20
_HEARD_S = 60
_LONGEST_NOTE_S = 60
_ENOUGH_MIDI_HOURS = 3
_ONE_PITCH = 0.8  # Of the mean of pitch classes as unit vectors, which is 1 long if they are all the same.
_MOST_CORRELATION = 0.3  # Between a solo's channel and its backing's.
_CLEAR = 0.98  # The tracker's confidence in a frame with one clear pitch.
_SOLO_SHARE, _SOLO_MARGIN = 0.5, 0.3  # Of a solo's power that is in such frames, and by which it leads its backing.
_AS_LONG = 0.98  # The shortest stem over the longest.


def place_loose_files(folder: Folder) -> None:
    songs = _songs(folder)
    stems = {file for song in songs for role, file in song.files.items() if role != MIX}
    place_pairs(folder, [file for file in folder.waiting(AUDIO_SUFFIXES) if file not in stems])
    _place_songs(folder, songs)
    _place_bare_audio(folder)
    _place_midi(folder)
    folder.leave(folder.waiting(LABEL_SUFFIXES), "text or tables that no recording is named like")
    folder.leave(
        folder.waiting(SCORE_SUFFIXES), "scores that no recording is named like; to render one, save it as MIDI"
    )
    folder.leave(list(folder.loose), "not audio, MIDI, labels or a score")


def _songs(folder: Folder) -> list[Input]:
    """Folders whose files are the parts of one performance. Files with labels of their own are not."""
    audio = folder.waiting(AUDIO_SUFFIXES)
    labelled = {folded(posixpath.splitext(file)[0]) for file in folder.waiting(LABEL_SUFFIXES)}
    songs = []
    for song in find_songs(StemsSettings(kind="stems", path=audio)) if audio else ():
        if isinstance(song, InputError):
            continue
        stems = [file for role, file in song.files.items() if role != MIX]
        if any(folded(posixpath.splitext(file)[0]) in labelled for file in stems):
            continue
        n_parts = len({_last_word(file) for file in stems} & _PARTS)
        has_mix, are_named = MIX in song.files, n_parts >= len(stems) / 2
        if (has_mix and are_named) or ((has_mix or n_parts > 1) and _are_as_long(list(song.files.values()))):
            songs.append(song)
    return songs


def _place_songs(folder: Folder, songs: Sequence[Input]) -> None:
    leads = {}
    for song in songs:
        words = Counter(map(_last_word, song.files.values()))
        plain = {folded(stem_of(file)) for file in song.files.values()}
        leads[song.path] = next((word for word in _LEADS if word in plain or words[word] == 1), "")
    by_path = {song.path: song for song in songs}
    for name, split, lead, paths in folder.sources(leads, leads.get):
        files = [file for path in paths for file in by_path[path].files.values()]
        keys = {key: value for key, value in {"lead": lead, "split": split}.items() if value}
        n_songs = counted(len(paths), "song")
        about = f"{n_songs} with stems. Labels come from the F0 of {'the lead' if lead else 'each stem'}."
        folder.add(Draft(name, "stems", files, about, EITHER if lead else NOTES, keys, "melody" if lead else "notes"))


def _place_bare_audio(folder: Folder) -> None:
    by_folder = grouped(folder.waiting(AUDIO_SUFFIXES), posixpath.dirname)
    kinds: dict[str, str] = {}
    with progress.stage("Listening to audio with no labels", len(by_folder)) as advance:
        for files in by_folder.values():
            named = [file for file in files if pitches_in_name(stem_of(file))]
            notes = set(named) if _are_single_notes(named) else set()
            rest = [file for file in files if file not in notes]
            kinds |= dict.fromkeys(notes, "isolated") | _lead_channels(rest)
            advance(1)
    waiting = folder.waiting(AUDIO_SUFFIXES)
    for name, split, kind, files in folder.sources(waiting, lambda file: kinds.get(file, "")):
        keys: dict[str, Any] = {"split": split} if split else {}
        if kind == "isolated":
            about = f"{counted(len(files), 'single note')}, each named by its pitch."
            folder.add(Draft(name, kind, files, about, NOTES, {"split": split or "train"}, "notes"))
        elif kind:
            about = f"{counted(len(files), 'stereo file')} with a solo on the {kind}. Labels come from its F0."
            folder.add(Draft(name, "stems", files, about, EITHER, {"lead": kind, **keys}, "melody"))
        elif split in (None, "train"):
            about = (
                f"{counted(len(files), 'recording')} with no labels. A model labels the passages that it is sure of."
            )
            folder.add(Draft(name, "unlabeled", files, about, EITHER))
        else:
            folder.leave(files, f"audio with no labels can only train, but this is in a {split} folder")


def _place_midi(folder: Folder) -> None:
    for name, split, kind, files in folder.sources(folder.waiting(MIDI_SUFFIXES), lambda _file: "midi"):
        sample = []
        for file in spread(files, _MIDI_SAMPLE):
            with suppress(InputError):
                sample.append(read_performance(file))
        about, keys = f"{counted(len(files), 'MIDI file')} to render.", {}
        hours = len(files) * float(np.mean([each.keys.end_s for each in sample] or [0])) / 3600
        if hours > _ENOUGH_MIDI_HOURS:
            about += f" They last about {hours:.0f} h; max_hours takes excerpts from all across them."
            keys["max_hours"] = _ENOUGH_MIDI_HOURS
        n_with_lead = sum(any(folded(part.name.strip()) in _LEADS for part in each.parts) for each in sample)
        suggests = None if 2 * n_with_lead > len(sample) else NOTES[0]
        folder.add(Draft(name, kind, files, about, EITHER, {**keys, **({"split": split} if split else {})}, suggests))


def _are_single_notes(files: Sequence[str]) -> bool:
    """Whether most of a sample sound the pitch that their names give. A number in a name is more often a track's."""
    sample, n_heard = spread(files, _SAMPLE), 0
    for file in sample:
        source = Isolated(IsolatedSettings(kind="isolated", path=[file]))
        with suppress(InputError):
            if probe_audio(file).duration_s <= _LONGEST_NOTE_S and isinstance(item := source.discover()[0], Input):
                n_heard += len(source.clips(item, Context("notes", ""))) and _holds_one_pitch(read_audio(file))
    return 2 * n_heard > len(sample)


def _holds_one_pitch(audio: Array) -> bool:
    """Its power stays on one pitch class, where a tune's would move on. The tracker may mistake the octave."""
    track = track_f0(audio)
    turns = np.exp(2j * np.pi * np.log2(track.hz.clip(1)))
    return bool(abs(np.average(turns, weights=_power_by_frame(audio, len(turns)))) > _ONE_PITCH)


def _lead_channels(files: Sequence[str]) -> dict[str, str]:
    """For karaoke files, the side with the solo. A sample that mostly agrees speaks for all the stereo files."""
    stereo = [file for file in files if _is_stereo(file)]
    sides = {file: _lead_channel(file) for file in spread(stereo, _SAMPLE)}
    side, count = next(iter(Counter(sides.values()).most_common(1)), (None, 0))
    if len(stereo) > _SAMPLE and side and count >= _SAMPLE - 1:
        return dict.fromkeys(stereo, side)
    if any(sides.values()):
        sides |= {file: _lead_channel(file) for file in stereo if file not in sides}
    return {file: side for file, side in sides.items() if side}


def _lead_channel(file: str) -> str | None:
    try:
        left, right = (read_audio(file, channel=side)[: _HEARD_S * RATE_HZ] for side in (0, 1))
    except InputError:
        return None
    if not left.any() or not right.any() or abs(np.corrcoef(left, right)[0, 1]) > _MOST_CORRELATION:
        return None
    shares = []
    for audio in (left, right):
        is_clear = track_f0(audio).confidence > _CLEAR
        shares.append(np.average(is_clear, weights=_power_by_frame(audio, len(is_clear))))
    has_solo = max(shares) > max(_SOLO_SHARE, min(shares) + _SOLO_MARGIN)
    return ("left", "right")[int(np.argmax(shares))] if has_solo else None


def _power_by_frame(audio: Array, n_frames: int) -> Array:
    return np.add.reduceat(audio**2, np.arange(n_frames) * len(audio) // n_frames) + 1e-12


def _is_stereo(file: str) -> bool:
    try:
        return probe_audio(file).channels == 2
    except InputError:
        return False


def _are_as_long(files: Sequence[str]) -> bool:
    try:
        durations_s = [probe_audio(file).duration_s for file in spread(files, _SAMPLE)]
    except InputError:
        return False
    return min(durations_s) > _AS_LONG * max(durations_s)


def _last_word(file: str) -> str:
    return str((re.findall(r"[^\W\d_]+", folded(stem_of(file))) or [""])[-1])
