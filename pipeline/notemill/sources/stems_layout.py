"""Which files make a song, and what each one is."""

from __future__ import annotations

import fnmatch
import posixpath
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from notemill.dsp.f0 import HIGHEST_HZ, LIMITS_HZ, LOWEST_HZ, Tracker, check_settings
from notemill.errors import InputError, UsageError
from notemill.formats.audio import AUDIO_SUFFIXES
from notemill.settings import OneOrMore
from notemill.sources.base import Input, SourceSettings
from notemill.sources.discovery import folded, source_files, stem_of

# The roles of an input's files. Any other stem's role is STEM followed by its name.
MIX, LEAD, KARAOKE, STEM = "mix", "lead", "karaoke", "stem:"
_STEM_FOLDER = re.compile(r"(.*[\s_-])?(stems?|tracks|multitracks?|sources)")
MIX_NAMES = ("mix", "mixture", "mixdown", "master")
_UNPITCHED_WORDS = {"drums", "drum", "percussion", "perc", "kick", "snare", "hihat", "toms", "cymbals", "click"}
_Hz = Annotated[float, Field(ge=LIMITS_HZ[0], le=LIMITS_HZ[1])]


def _pattern(text: str) -> str:
    try:
        re.compile(text)
    except re.error as error:
        raise ValueError(f"is not a regular expression ({error})") from None
    return text


class StemsSettings(SourceSettings):
    """Songs with their stems: a folder each, or a stereo file with the lead on one side."""

    lead: Annotated[list[str], OneOrMore] = Field(default_factory=list)
    """The lead stem's name or glob (of several, the first found), or "left" or "right" for stereo files."""
    mix: str | None = None
    """The mix's name or glob. Left out: mix, mixture, mixdown or master; else a file named as its folder, or alone
    beside a folder of stems; else the sum of the stems."""
    track: Literal["lead", "all"] | None = None
    """For the notes task, the stems that give labels. Left out: the lead if one is named, and else all."""
    group: Annotated[str, AfterValidator(_pattern)] | None = None
    """A regular expression. Songs whose names give the same match stay in one split, as "^[^_]+" does by singer."""
    remixes: Annotated[int, Field(ge=0, le=50)] = 2
    """How many new mixes to make of each training song when augmenting."""
    lead_db: Annotated[list[float], Field(min_length=2, max_length=2)] = Field(default=[-5.0, 7.0])
    """The range of the lead's level over its backing in a remix."""
    lowest_hz: _Hz = LOWEST_HZ
    """The lowest F0 to track. A bass needs 30 or 40."""
    highest_hz: _Hz = HIGHEST_HZ
    """The highest F0 to track."""
    tracker: Tracker = "swipe"
    """The F0 tracker: notemill's own, or librosa's pYIN."""

    def model_post_init(self, _context: object) -> None:
        try:
            check_settings(self.lowest_hz, self.highest_hz, self.tracker)
        except UsageError as error:
            raise ValueError(str(error).rstrip(".")) from None

    @property
    def lead_channel(self) -> Literal["left", "right"] | None:
        names = [folded(name) for name in self.lead]
        return "left" if names == ["left"] else "right" if names == ["right"] else None


def find_songs(settings: StemsSettings) -> list[Input | InputError]:
    files = source_files(settings, AUDIO_SUFFIXES)
    if settings.lead_channel:
        return [Input(path, {KARAOKE: path}, _group(stem_of(path), settings)) for path in files]
    folders = defaultdict(list)
    for path in files:
        folders[posixpath.dirname(path)].append(path)
    for folder in list(folders):  # A song may keep its stems in a folder beside its mix.
        parent, name = posixpath.split(folder)
        if parent in folders and _STEM_FOLDER.fullmatch(folded(name)):
            folders[parent] += folders.pop(folder)
    return [_song(folder, paths, settings) for folder, paths in folders.items()]


def is_unpitched(role: str) -> bool:
    return role.startswith(STEM) and not _UNPITCHED_WORDS.isdisjoint(_words(role.removeprefix(STEM)))


def _song(folder: str, paths: Sequence[str], settings: StemsSettings) -> Input | InputError:
    by_name = {folded(stem_of(path)): path for path in paths}
    listing = ", ".join(list(by_name)[:8]) + (", …" if len(by_name) > 8 else "")
    if len(by_name) < len(paths):
        return InputError(folder, "two of its files have one name", "Keep one format of each stem", "duplicate_stem")
    mixes = _named(by_name, settings.mix) if settings.mix else _mixes(by_name) or _titled(folder, by_name, settings)
    stems = {name: path for name, path in by_name.items() if name not in mixes}
    leads = next(filter(None, (_named(stems, name) for name in settings.lead)), [])
    if len(mixes) > 1 or len(leads) > 1:
        key, names = ("mix", mixes) if len(mixes) > 1 else ("lead", leads)
        cause = f"the {key} could be any of {', '.join(names)}"
        return InputError(folder, cause, f"Set `{key}` to a name or glob that fits one file", f"ambiguous_{key}")
    if settings.mix and not mixes:  # Taken for a stem, the real mix would put the lead into its own backing.
        cause = f"it has no mix called {settings.mix}, only {listing}"
        return InputError(folder, cause, "Correct `mix`, or put songs with no mix in a source without it", "no_mix")
    if settings.lead and not leads:
        cause = f"it has no stem called {' or '.join(settings.lead)}, only {listing}"
        return InputError(folder, cause, 'Set `lead` to a stem, or to "left" or "right" for stereo files', "no_lead")
    if not stems or len(by_name) < 2:
        remedy = 'Give each song a folder with its stems, or set `lead` to "left" or "right" for stereo files'
        return InputError(folder, f"it holds only {listing}", remedy, "no_stems")
    files = {LEAD if name in leads else STEM + name: path for name, path in stems.items()}
    return Input(
        folder, files | ({MIX: by_name[mixes[0]]} if mixes else {}), _group(posixpath.basename(folder), settings)
    )


def _mixes(by_name: dict[str, str]) -> list[str]:
    """A file called just "mix" is the mix even beside a "drum mix"."""
    ending = [name for name in by_name if _words(name)[-1] in MIX_NAMES and not is_unpitched(STEM + name)]
    return [name for name in ending if name in MIX_NAMES] or ending


def _titled(folder: str, by_name: dict[str, str], settings: StemsSettings) -> list[str]:
    """A mix that is not called one: it has its folder's name, or is the only file beside the folder of stems."""
    beside = [name for name, path in by_name.items() if posixpath.dirname(path) == folder]
    titled = beside if len(beside) == 1 else [name for name in beside if name == folded(posixpath.basename(folder))]
    return [name for name in titled if not any(name in _named(by_name, lead) for lead in settings.lead)]


def _named(by_name: dict[str, str], wanted: str) -> list[str]:
    """The names that are `wanted` exactly, or else match it as a glob, or else end with it as "Song - Vocals" does."""
    wanted = folded(stem_of(wanted) if wanted.lower().endswith(AUDIO_SUFFIXES) else wanted)
    if wanted in by_name:
        return [wanted]
    words = _words(wanted)
    return fnmatch.filter(by_name, wanted) or [name for name in by_name if _words(name)[-len(words) :] == words]


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", name) or [name]


def _group(name: str, settings: StemsSettings) -> str | None:
    match = re.search(settings.group, name) if settings.group else None
    return f"stems:{match[0]}" if match else None
