"""`kind = "midi"`: MIDI files, rendered. The labels are the notes that were played."""

from __future__ import annotations

import os
import posixpath
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field, ValidationInfo

from notemill.dsp import patches, soundfonts, synthesis
from notemill.dsp.audibility import audible
from notemill.errors import InputError, UsageError
from notemill.formats.midi import MIDI_SUFFIXES, read_performance, sounding_notes
from notemill.music import Clip, Performance, Window
from notemill.settings import OneOrMore, resolve_path
from notemill.sources import instruments
from notemill.sources.base import Context, Input, Source, SourceSettings, Survey
from notemill.sources.discovery import folded, source_files

_ENOUGH_RANGE = 0.9


def _soundfont(text: str, info: ValidationInfo) -> str:
    """A path, or else the name of an installed font, which each worker looks up for itself."""
    if not info.context:
        return text
    path = resolve_path(text, info)
    font = path if any(mark in text for mark in "/\\$") or os.path.isfile(path) else text
    try:
        if font != instruments.GENERATED_PIANO:
            soundfonts.locate(font)
    except UsageError as error:
        raise ValueError(str(error).rstrip(".")) from None
    return font


SoundFonts = Annotated[list[Annotated[str, AfterValidator(_soundfont)]], OneOrMore, Field(min_length=1)]
Programs = Annotated[list[Annotated[int, Field(ge=0, le=127)]], OneOrMore]


class MidiSettings(SourceSettings):
    """MIDI files to render."""

    soundfonts: SoundFonts = Field(default_factory=lambda: [soundfonts.default_name()])
    """Names of installed SoundFonts; paths of SoundFonts, or of folders of single notes; or "generated-piano".
    Left out: FluidR3_GM if it is installed, and else TimGM6mb."""
    takes: Annotated[int, Field(ge=1, le=100)] | None = None
    """How many times each file is rendered, going round the SoundFonts from a random one. Left out: once with each."""
    programs: Programs = Field(default_factory=list)
    """General MIDI programs, from 0. In each take, each part draws one of them. Left out: the file's own."""
    parts: Annotated[list[str], OneOrMore] = Field(default_factory=list)
    """The names of the tracks to play. Left out: all of them."""
    lead: str | None = None
    """For the melody task, the name of the track that has the melody. Left out, it is found from the notes."""
    arrange: bool = True
    """For the melody task, unless `programs` are given: whether each take draws new instruments or a synthetic singer,
    a register, a rhythm section and a balance. If not, the file is played as written."""


class Midi(Source[MidiSettings]):
    settings_type = MidiSettings
    version = 2

    @cached_property
    def _font_digests(self) -> list[str]:
        """Found on the client, and sent to the workers, which check their own copies against them."""
        return [instruments.digest(font) for font in self.settings.soundfonts]

    def discover(self) -> list[Input | InputError]:
        return [Input(path, {"midi": path}) for path in source_files(self.settings, MIDI_SUFFIXES)]

    def identity(self) -> Any:
        return super().identity() | {"soundfonts": self._font_digests}

    def survey_identity(self) -> list[str]:
        return self.settings.parts

    def clips_per_input(self) -> int:
        return self.settings.takes or len(self.settings.soundfonts)

    def survey(self, item: Input) -> Survey:
        performance = self._read(item)
        notes = sounding_notes(replace(performance, keys=performance.keys[synthesis.has_pitch(performance)]))
        if not len(notes):
            raise InputError(item.path, "it has no pitched notes", "Leave it out of the source", "no_notes")
        return Survey(notes.end_s + synthesis.TAIL_S, notes)

    def clips(self, item: Input, context: Context) -> list[Clip]:
        return next(self.excerpts(item, [(0, self.survey(item).duration_s)], context))

    def excerpts(self, item: Input, windows: Sequence[Window], context: Context) -> Iterator[list[Clip]]:
        performance = self._read(item)
        for window in windows:
            first_font = int(context.rng(window, "font").integers(len(self.settings.soundfonts)))
            takes = [
                self._take(
                    item, performance, window, (first_font + take) % len(self.settings.soundfonts), take, context
                )
                for take in range(self.clips_per_input())
            ]
            yield [take for take in takes if take is not None]

    def _read(self, item: Input) -> Performance:
        performance = read_performance(item.path)
        if not self.settings.parts:
            return performance
        names = [folded(name) for name in self.settings.parts]
        wanted = [index for index, part in enumerate(performance.parts) if folded(part.name.strip()) in names]
        if not wanted:
            cause = f"it has no track named {' or '.join(self.settings.parts)}"
            raise InputError(item.path, cause, "Change `parts`, or leave the file out", "no_notes")
        return replace(performance, keys=performance.keys[np.isin(performance.keys.part, wanted)])

    def _take(
        self, item: Input, whole: Performance, window: Window, font_index: int, take: int, context: Context
    ) -> Clip | None:
        """One rendering of a window, or None if no note begins in it."""
        rng = context.rng(window, take)
        font, font_path = instruments.font_for(
            self.settings.soundfonts[font_index], self._font_digests[font_index], rng
        )
        if context.task == "melody":
            from notemill.sources.lead import melody_clip

            clip = melody_clip(item.path, whole, window, font_path, self.settings, rng)
        else:
            performance = with_programs(synthesis.excerpt(whole, window), self.settings.programs, font_path, rng)
            clip = render_clip(item.path, performance, font_path, window[1] - window[0])
        return clip and clip.under(soundfont=font, take=take)


def with_programs(
    performance: Performance, programs: Sequence[int], font_path: str, rng: np.random.Generator
) -> Performance:
    """Give each pitched part one of `programs`, from those that have the range for nearly all that any of them has."""
    if not programs:
        return performance
    keys, pitched = performance.keys, synthesis.has_pitch(performance)
    drawn = rng.choice(programs, size=len(performance.parts))
    for part in np.unique(keys.part[pitched]):
        pitches = keys.pitch[pitched & (keys.part == part)]
        if patches.probe(font_path, int(drawn[part])).sounds[pitches].mean() < _ENOUGH_RANGE:
            reach = np.array([patches.probe(font_path, program).sounds[pitches].mean() for program in programs])
            drawn[part] = rng.choice(np.asarray(programs)[reach >= _ENOUGH_RANGE * reach.max()])
    return replace(performance, keys=keys.with_columns(program=np.where(pitched, drawn[keys.part], keys.program)))


def render_clip(path: str, performance: Performance, font_path: str, duration_s: float) -> Clip | None:
    """Audio and labels from the same keys, less the notes that make no sound. None if there are no notes to play."""
    n_written = int(synthesis.has_pitch(performance).sum())
    if not n_written:
        return None
    played = replace(performance, keys=performance.keys[synthesis.will_sound(performance, font_path)])
    pitched = replace(played, keys=played.keys[synthesis.has_pitch(played)])
    audio = synthesis.render(played, font_path, duration_s)
    notes = sounding_notes(pitched)
    heard = audible(audio, notes)
    if not heard.any():
        cause = f"none of its notes makes a sound with {posixpath.basename(font_path)}"
        raise InputError(path, cause, "Check its volume controllers, or use another SoundFont or program", "silent")
    n_dropped = n_written - len(pitched.keys) + int((~heard).sum())
    repairs = (*performance.repairs, *([f"dropped {n_dropped} notes that made no sound"] if n_dropped else []))
    conditions = {"programs": np.unique(pitched.keys.program).tolist()}
    return Clip(audio, "rendered", notes[heard], conditions=conditions, repairs=repairs)
