"""The values that flow through notemill: notes, performances and labelled clips.

Times are seconds, pitches are MIDI numbers, and audio is mono float32 at `RATE_HZ`.
Frame `i` is centred on `i / FRAMES_PER_S` seconds.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Origin = Literal["rendered", "given", "f0", "aligned", "pseudo"]
Split = Literal["train", "validation", "test"]
Task = Literal["notes", "melody"]
Window = tuple[float, float]  # start_s, end_s

RATE_HZ = 16_000
FRAMES_PER_S = 100
HOP_SAMPLES = RATE_HZ // FRAMES_PER_S
LOWEST_PITCH = 21
N_KEYS = 88
PIANO_PITCHES = range(LOWEST_PITCH, LOWEST_PITCH + N_KEYS)
UNKNOWN = -1  # A velocity or program that the labels do not give.


def frame_count(n_samples: int) -> int:
    """How many frames have their centre inside `n_samples` of audio."""
    return -(-n_samples // HOP_SAMPLES)


def to_frames(times_s: ArrayLike) -> Array:
    """The nearest frame to each time."""
    return np.rint(np.asarray(times_s) * FRAMES_PER_S).astype(np.int64)


def runs_s(by_frame: Array) -> Array:
    """The start and end of each run of true frames, (runs, 2), in seconds."""
    return np.flatnonzero(np.diff(np.r_[False, by_frame, False])).reshape(-1, 2) / FRAMES_PER_S


def midi_to_hz(pitch: ArrayLike) -> Array:
    return 440.0 * 2.0 ** ((np.asarray(pitch, dtype=np.float64) - 69) / 12)


def hz_to_midi(hz: ArrayLike) -> Array:
    return 69 + 12 * np.log2(np.asarray(hz, dtype=np.float64) / 440.0)


@dataclass(frozen=True, slots=True, eq=False)
class Notes:
    """A table of notes, one array a column. Make one with `Notes.of`; index it with a mask, slice or indices."""

    onset_s: Array
    release_s: Array  # key up
    offset_s: Array  # end of the sound, pedal included
    pitch: Array
    velocity: Array
    program: Array  # General MIDI, from 0
    part: Array  # which instrument or stem
    confidence: Array
    tied: Array  # True where a sound carries on with no new attack: across a cut, or bent to a new pitch

    @classmethod
    def of(
        cls,
        onset_s: ArrayLike = (),
        release_s: ArrayLike = (),
        pitch: ArrayLike = (),
        *,
        offset_s: ArrayLike | None = None,
        velocity: ArrayLike = UNKNOWN,
        program: ArrayLike = UNKNOWN,
        part: ArrayLike = 0,
        confidence: ArrayLike = 1.0,
        tied: ArrayLike = False,
    ) -> Notes:
        """Build a table, repeating single values down their column. With no arguments it is empty."""
        onsets_s = np.array(onset_s, dtype=np.float64, ndmin=1)

        def column(values: ArrayLike, dtype: type) -> Array:
            return np.broadcast_to(values, onsets_s.shape).astype(dtype)

        return cls(
            onsets_s,
            column(release_s, np.float64),
            column(release_s if offset_s is None else offset_s, np.float64),
            column(np.rint(pitch), np.int16),
            column(velocity, np.int16),
            column(program, np.int16),
            column(part, np.int32),
            column(confidence, np.float32),
            column(tied, np.bool_),
        )

    @classmethod
    def concatenate(cls, tables: Iterable[Notes]) -> Notes:
        columns = [table.columns() for table in tables] or [cls.of().columns()]
        return cls(**{name: np.concatenate([each[name] for each in columns]) for name in columns[0]})

    def columns(self) -> dict[str, Array]:
        return {column.name: getattr(self, column.name) for column in fields(self)}

    def __len__(self) -> int:
        return len(self.onset_s)

    def __getitem__(self, rows: Array | slice) -> Notes:
        return Notes(**{name: values[rows] for name, values in self.columns().items()})

    def with_columns(self, **columns: Any) -> Notes:
        return Notes.of(**(self.columns() | columns))

    def sorted(self) -> Notes:
        return self[np.lexsort((self.part, self.offset_s, self.pitch, self.onset_s))]

    @property
    def end_s(self) -> float:
        return float(self.offset_s.max(initial=0.0))

    def retimed(self, move: Callable[[Array], Array]) -> Notes:
        """Pass every time through `move`, which must never run backwards."""
        return replace(self, onset_s=move(self.onset_s), release_s=move(self.release_s), offset_s=move(self.offset_s))

    def transposed(self, semitones: int) -> Notes:
        return self.with_columns(pitch=self.pitch + semitones)

    def excerpt(self, start_s: float, end_s: float) -> Notes:
        """The notes that sound between two times, cut to fit and timed from `start_s`."""
        inside = self[(self.onset_s < end_s) & ((self.offset_s > start_s) | (self.onset_s >= start_s))]
        inside = replace(inside, tied=inside.tied | (inside.onset_s < start_s))
        return inside.retimed(lambda times_s: np.clip(times_s, start_s, end_s) - start_s)

    def roll(self, n_frames: int, *, pedal: bool = False, pitches: range = PIANO_PITCHES) -> Array:
        """A boolean piano roll, (n_frames, pitches), up to key releases or, with `pedal`, offsets."""
        on_keys = self[(self.pitch >= pitches.start) & (self.pitch < pitches.stop)]
        starts = to_frames(on_keys.onset_s)
        # A note too short to span a frame still gets one, unless its key was up before the excerpt began.
        ends = np.maximum(to_frames(on_keys.offset_s if pedal else on_keys.release_s), starts + ~on_keys.tied)
        changes = np.zeros((n_frames + 1, len(pitches)), dtype=np.int16)
        np.add.at(changes, (starts.clip(0, n_frames), on_keys.pitch - pitches.start), 1)
        np.add.at(changes, (ends.clip(0, n_frames), on_keys.pitch - pitches.start), -1)
        return np.cumsum(changes[:-1], axis=0, dtype=np.int16) > 0


def f0_of_notes(notes: Notes, n_frames: int) -> Array:
    """(n_frames,) Hz up to each key release, 0 between notes. Where notes overlap, the later one is heard."""
    f0_hz, notes = np.zeros(n_frames), notes.sorted()
    firsts, lasts = to_frames([notes.onset_s, notes.release_s]).clip(0)
    for first, last, hz in zip(firsts, lasts, midi_to_hz(notes.pitch), strict=True):
        f0_hz[first:last] = hz
    return f0_hz


@dataclass(frozen=True, slots=True, eq=False)
class Curve:
    """A control that holds each value until the next."""

    times_s: Array = field(default_factory=lambda: np.zeros(0))
    values: Array = field(default_factory=lambda: np.zeros(0))

    def at(self, times_s: ArrayLike, *, before: float) -> Array:
        """The value at each time; `before` is the value ahead of the first change."""
        return np.r_[before, self.values][np.searchsorted(self.times_s, times_s, side="right")]


@dataclass(frozen=True, slots=True, eq=False)
class Part:
    """One track and channel of a MIDI file."""

    name: str = ""
    is_drum: bool = False
    bend_semitones: Curve = field(default_factory=Curve)  # wheel and tuning together; 0 before the first change
    gain: Curve = field(default_factory=Curve)  # volume times expression, each over 127; 100/127 before the first


@dataclass(frozen=True, slots=True, eq=False)
class Performance:
    """What a MIDI file plays. `keys` holds the keys as struck, drums too; `keys.part` indexes `parts`."""

    keys: Notes
    parts: tuple[Part, ...] = (Part(),)
    repairs: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True, eq=False)
class Clip:
    """Audio with its labels: notes, an F0 a frame, or both."""

    audio: Array
    origin: Origin
    notes: Notes = field(default_factory=Notes.of)
    f0_hz: Array | None = None  # (frames,), 0 where the melody rests
    confidence: Array | None = None  # (frames,), 0 to 1; None is 1 throughout
    labelled: Array | None = None  # (frames,), False where the truth is unknown; None is True throughout
    positive_only: bool = False  # Other notes may sound beside the labelled ones.
    conditions: Mapping[str, Any] = field(default_factory=dict)  # How it was made: JSON values for the track's row.
    repairs: tuple[str, ...] = ()

    @property
    def duration_s(self) -> float:
        return len(self.audio) / RATE_HZ

    @property
    def n_frames(self) -> int:
        return frame_count(len(self.audio))

    def under(self, **conditions: Any) -> Clip:
        """The same clip with more conditions on record."""
        return replace(self, conditions={**self.conditions, **conditions})

    def excerpt(self, start_s: float, end_s: float) -> Clip:
        """The audio and labels between two times, cut on frames."""
        first, last = (min(int(to_frames(time_s)), self.n_frames) for time_s in (start_s, end_s))
        audio = self.audio[first * HOP_SAMPLES : last * HOP_SAMPLES]
        start_s = first / FRAMES_PER_S

        def cut(by_frame: Array | None) -> Array | None:
            return None if by_frame is None else by_frame[first:last]

        return replace(
            self,
            audio=audio,
            notes=self.notes.excerpt(start_s, start_s + len(audio) / RATE_HZ),
            f0_hz=cut(self.f0_hz),
            confidence=cut(self.confidence),
            labelled=cut(self.labelled),
        )


@dataclass(frozen=True, slots=True, eq=False)
class Posteriors:
    """What a model hears in a recording: its probabilities, and the transcription that it draws from them."""

    sounding: Array  # (frames, 88) from pitch 21
    struck: Array  # (frames, 88)
    notes: Notes = field(default_factory=Notes.of)
    f0_hz: Array | None = None  # From a melody model: (frames,); where unvoiced, 0 or minus the best guess.
    part_names: tuple[str, ...] = ()  # Names for `notes.part`, from a model that tells instruments apart.
