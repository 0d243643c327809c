"""`kind = "isolated"`: single notes, from files named by pitch or rendered from a SoundFont."""

from __future__ import annotations

import posixpath
from dataclasses import replace
from itertools import product
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from notemill.dsp import soundfonts
from notemill.dsp.single_note import extent, likelier_pitch
from notemill.errors import InputError
from notemill.formats.audio import AUDIO_SUFFIXES, read_audible, read_audio
from notemill.music import Array, Clip, Notes, Performance, f0_of_notes, frame_count, to_frames
from notemill.settings import OneOrMore, RecipePaths
from notemill.sources.base import Context, Input, Source, SourceSettings, Survey
from notemill.sources.discovery import source_files, stem_of
from notemill.sources.midi import Programs, SoundFonts, render_clip
from notemill.sources.note_names import pitches_in_name, program_name, program_of

_NOTE_S = 1.5
_GAP_S = 0.5
_LONGEST_S = 60
_SHORTEST_S = 0.05
_Pitch = Annotated[int, Field(ge=0, le=127)]


class IsolatedSettings(SourceSettings):
    """Single notes: files in `path`, or `soundfonts` to render, or both."""

    path: RecipePaths = Field(default_factory=list)
    """Files, folders, globs or URLs. A name holds its pitch, as in 60_loud.wav or Piano.mf.Db4.aiff."""
    instrument: str | None = None
    """What plays the files. Left out: the name of each file's folder."""
    transpose: Annotated[int, Field(ge=-48, le=48)] = 0
    """Semitones to add to each file's name: 12 for a collection that calls middle C "C3"."""
    soundfonts: SoundFonts | None = None
    """Names of installed SoundFonts, or paths, to render notes from."""
    programs: Annotated[Programs, Field(min_length=1)] = Field(default_factory=lambda: [0])
    """The General MIDI programs to render, from 0."""
    pitches: Annotated[list[_Pitch], Field(min_length=2, max_length=2)] = Field(default_factory=lambda: [21, 108])
    """The lowest and the highest pitch to render."""
    velocities: Annotated[list[Annotated[int, Field(ge=1, le=127)]], OneOrMore, Field(min_length=1)] = Field(
        default_factory=lambda: [80]
    )
    """Each pitch is rendered at each of these."""

    def model_post_init(self, _context: Any) -> None:
        if not self.path and not self.soundfonts:
            raise ValueError("has no notes. Give a `path` to files, or `soundfonts` to render")
        if self.pitches[0] > self.pitches[1]:
            raise ValueError(f"pitches must go from low to high. Write {self.pitches[::-1]}")
        for key in ("programs", "pitches", "velocities"):
            default = type(self).model_fields[key].get_default(call_default_factory=True)
            if not self.soundfonts and getattr(self, key) != default:
                raise ValueError(f"`{key}` only applies to rendered notes. Add `soundfonts`, or remove it")


class Isolated(Source[IsolatedSettings]):
    """An input's one role holds what its name says, so that renaming a file, which relabels it, makes it again."""

    settings_type = IsolatedSettings
    stage = "recordings"

    def discover(self) -> list[Input | InputError]:
        settings = self.settings
        inputs = [self._named(path) for path in source_files(settings, AUDIO_SUFFIXES)]
        for font, program, velocity in product(settings.soundfonts or (), settings.programs, settings.velocities):
            location = soundfonts.locate(font)
            role = f"font/{stem_of(font)}/{program}/{velocity}"
            inputs.append(Input(f"{location}#{program}-{velocity}", {role: location}, group=f"{location}#{program}"))
        return inputs

    def identity(self) -> Any:
        return {"transpose": self.settings.transpose, "pitches": self.settings.pitches}

    def survey(self, item: Input) -> Survey:
        ((role, location),) = item.files.items()
        if role.startswith("font/"):
            return Survey(self._scale().end_s + _GAP_S)
        return Survey.of_audio(read_audio(location))

    def clips(self, item: Input, context: Context) -> list[Clip]:
        ((role, location),) = item.files.items()
        if role.startswith("font/"):
            _, font, program, velocity = role.split("/")
            clip = self._rendered(item.path, location, int(program), int(velocity)).under(soundfont=font)
        else:
            _, pitches, instrument = role.split("/", 2)
            clip = self._recorded(location, [int(pitch) for pitch in pitches.split()], instrument)
        return [clip if context.task == "notes" else replace(clip, f0_hz=f0_of_notes(clip.notes, clip.n_frames))]

    def _named(self, path: str) -> Input | InputError:
        pitches, folder = pitches_in_name(stem_of(path)), posixpath.dirname(path)
        if not pitches:
            remedy = "Name it by its one pitch, as in 60.wav or C#4.wav"
            return InputError(path, "its name gives no single pitch", remedy, "no_pitch")
        role = f"note/{' '.join(map(str, pitches))}/{self.settings.instrument or posixpath.basename(folder)}"
        return Input(path, {role: path}, group=folder)  # An instrument's notes stay in one split.

    def _recorded(self, path: str, named_pitches: list[int], instrument: str) -> Clip:
        audio, repairs = read_audible(path)
        if not to_frames(_SHORTEST_S) <= frame_count(len(audio)) <= to_frames(_LONGEST_S):
            cause = f"a single note lasts from {_SHORTEST_S} to {_LONGEST_S} s, and this does not"
            raise InputError(path, cause, 'Leave it out, or label it and use kind = "recorded"', "not_one_note")
        pitch = _pitch_that_sounds(path, audio, [pitch + self.settings.transpose for pitch in named_pitches])
        onset_s, end_s, silent_s = extent(audio, pitch)
        labelled = np.ones(frame_count(len(audio)), dtype=bool)
        labelled[to_frames(end_s) : to_frames(silent_s)] = False
        notes = Notes.of(onset_s, end_s, pitch, program=program_of(instrument))
        return Clip(audio, "given", notes, labelled=labelled, conditions={"instrument": instrument}, repairs=repairs)

    def _scale(self) -> Notes:
        pitches = np.arange(self.settings.pitches[0], self.settings.pitches[1] + 1)
        onsets_s = _GAP_S + (_NOTE_S + _GAP_S) * np.arange(len(pitches))
        return Notes.of(onsets_s, onsets_s + _NOTE_S, pitches)

    def _rendered(self, path: str, font: str, program: int, velocity: int) -> Clip:
        keys = self._scale().with_columns(program=program, velocity=velocity)
        clip = render_clip(path, Performance(keys), soundfonts.local_file(font), keys.end_s + _GAP_S)
        if clip is None:
            cause = f"program {program}, {program_name(program)}, has no pitch"
            raise InputError(path, cause, "Remove it from `programs`", "no_notes")
        return clip.under(instrument=program_name(program))


def _pitch_that_sounds(path: str, audio: Array, candidates: list[int]) -> int:
    """The first reading of a file's name that its sound bears out."""
    candidates = [pitch for pitch in candidates if 0 <= pitch <= 127]
    if not candidates:
        raise InputError(path, "once transposed, its pitch is outside 0 to 127", "Correct `transpose`", "wrong_pitch")
    heard = [likelier_pitch(audio, pitch) for pitch in candidates]
    for pitch, other in zip(candidates, heard, strict=True):
        if other is None:
            return pitch
    named, found = candidates[0], heard[0] or 0
    remedy = f"Rename it; if the whole collection is named so, set `transpose` {found - named:+d} from what it is"
    raise InputError(path, f"it is named as MIDI pitch {named}, but sounds like {found}", remedy, "wrong_pitch")
