"""Benetos and Dixon (2013): explain the spectrogram with the sound states of isolated notes, then track the notes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import Field
from scipy.special import expit

from notemill.corpus.track import Track
from notemill.dsp.papers.constant_q import BINS_PER_SEMITONE, N_BINS
from notemill.dsp.papers.plca import Decomposition, decompose, learn_sound_states
from notemill.models.base import TrainingData
from notemill.models.examples import instrument_name, instrument_set, map_lone_notes
from notemill.models.note_tracking import frame_f1, learn_switching, notes_of_roll, posteriors_of, smooth
from notemill.models.published import Count, PublishedMethod, Samples, Sound, best_on_validation, is_music
from notemill.music import (
    FRAMES_PER_S,
    LOWEST_PITCH,
    N_KEYS,
    PIANO_PITCHES,
    UNKNOWN,
    Array,
    Notes,
    Posteriors,
    to_frames,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Sparsity = Annotated[float, Field(ge=1, le=3)]

_STEP_FRAMES = 4  # The model is run every 40 ms.
_BLOCK_STEPS = 750
_ATTACK_STEPS = 3
_LONGEST_NOTE_FRAMES = 200
_REACH_SEMITONES = 3  # How far a template is shifted to stand in for a note that was not recorded.
_THRESHOLDS = (0.02, 0.01, 0.015, 0.03, 0.04, 0.055, 0.075, 0.1)  # Shares of a loud frame's energy.
_SLOPES = (0.5, 1.0, 2.0, 4.0)
_SUREST = 3.0  # Activity beyond this many thresholds is no further evidence, so that a click cannot be a note.


@dataclass(frozen=True)
class _Template:
    source: str  # One recorded or sampled instrument: the paper's s.
    instrument: str
    program: int
    pitch: int
    states: Array


@dataclass(kw_only=True, eq=False, repr=False)
class BenetosDixon(PublishedMethod):
    """Shift-invariant PLCA. Each note goes to the part of the instrument that explains most of it."""

    name = "benetos-dixon"
    feature_sets = ("constant_q",)

    sound_states: Annotated[int, Field(ge=1, le=8)] = 3  # With 1 this is the authors' earlier, unconstrained model.
    state_hmm: bool = True
    pitch_sparsity: Sparsity = 1.3  # The paper's ν.
    source_sparsity: Sparsity = 1.1  # The paper's κ.
    iterations: Count = 15
    smoothing: bool = True  # Track notes with an HMM, and not by a threshold alone.

    def fine_pitch(self, audio: Array) -> Array:
        """The paper's P(f', t), (frames, 440): activity in steps of 20 cents, from 40 cents below A0."""
        sound, steps = Samples.at_full_scale(audio), [np.zeros((0, N_KEYS * BINS_PER_SEMITONE), dtype=np.float32)]
        for found in self._decompositions(sound):
            picture = np.zeros((len(found.activity), N_KEYS, BINS_PER_SEMITONE), dtype=np.float32)
            picture[:, np.unique(self.keys_)] = found.activity[..., None] * found.shift_shares
            steps.append(picture.reshape(len(picture), -1))
        return np.repeat(np.concatenate(steps), _STEP_FRAMES, axis=0)[: sound.n_frames]

    def plot_fine_pitch(self, audio: Array) -> Figure:
        """`fine_pitch` as a matplotlib figure, which shows tuning and vibrato."""
        from matplotlib.figure import Figure

        picture, bottom = self.fine_pitch(audio), LOWEST_PITCH - 0.5
        figure = Figure(figsize=(12, 6), layout="constrained")
        axes = figure.add_subplot(xlabel="Time (s)", ylabel="MIDI pitch")
        extent = (0, len(picture) / FRAMES_PER_S, bottom, bottom + N_KEYS)
        axes.imshow(np.sqrt(picture.T), origin="lower", aspect="auto", extent=extent, cmap="Greys")
        if len(heard := np.flatnonzero(picture.sum(0) > 0.02 * picture.sum(0).max())):
            axes.set_ylim(*(bottom + heard[[0, -1]] / BINS_PER_SEMITONE + [-2, 2]))
        return figure

    def _read(self, track: Track, notes: Notes) -> list[_Template]:
        spectrogram, templates = track.features("constant_q"), []
        notes = notes[np.argsort(notes.onset_s - notes.release_s, kind="stable")]
        for index in np.unique(np.c_[notes.program, notes.pitch], axis=0, return_index=True)[1]:  # The longest of each.
            first, last = to_frames([notes.onset_s[index], notes.release_s[index]])
            frames = spectrogram[first : min(last, first + _LONGEST_NOTE_FRAMES) : _STEP_FRAMES // 2]
            states = learn_sound_states(frames, n_states=self.sound_states).templates
            program, pitch = int(notes.program[index]), int(notes.pitch[index])
            name = instrument_name(track) or ("unknown" if program == UNKNOWN else f"program {program}")
            templates.append(_Template(f"{instrument_set(track)}/{program}", name, program, pitch, states))
        return templates

    def _learn(self, data: TrainingData) -> None:
        sources: dict[str, list[_Template]] = defaultdict(list)
        for template in map_lone_notes(data, self._read, method=self.name):
            sources[template.source].append(template)
        # Sources with one General MIDI program, such as three pianos, are one part.
        parts: dict[int | str, _Template] = {}
        rows = []
        for _, templates in sorted(sources.items()):
            first = templates[0]
            kind = first.instrument if first.program == UNKNOWN else first.program
            parts.setdefault(kind, first)
            rows += [(pitch, list(parts).index(kind), states) for pitch, states in _across_the_compass(templates)]
        pitches, part_numbers, states = zip(*sorted(rows, key=lambda row: row[0]), strict=True)
        self.keys_, self.parts_ = np.array(pitches) - LOWEST_PITCH, np.array(part_numbers)
        self.templates_ = np.array(states, dtype=np.float32)
        self.part_names_ = [template.instrument for template in parts.values()]
        self.programs_ = np.array([template.program for template in parts.values()])
        self.switching_ = learn_switching(data)

    def _tune(self, data: TrainingData) -> None:
        settings = list(product(_THRESHOLDS, _SLOPES if self.smoothing else _SLOPES[:1]))
        self.threshold_, self.slope_ = best_on_validation(data, self._scores, settings, suits=is_music)

    def _scores(self, track: Track, settings: Sequence[tuple[float, float]]) -> list[float]:
        activity, truth, labelled = self._activity(track).sum(2), track.roll(), track.frame_labels().labelled
        return [frame_f1(truth, self._track_notes(activity, track.n_frames, *each)[0], labelled) for each in settings]

    def _hear(self, sound: Sound) -> Posteriors:
        activity = self._activity(sound)
        roll, chances = self._track_notes(activity.sum(2), sound.n_frames, self.threshold_, self.slope_)
        notes = notes_of_roll(roll, chances)
        starts, ends = to_frames(notes.onset_s) // _STEP_FRAMES, -(-to_frames(notes.offset_s) // _STEP_FRAMES)
        spans = [activity[a:b, key] for a, b, key in zip(starts, ends, notes.pitch - LOWEST_PITCH, strict=True)]
        parts = np.array([span.sum(0).argmax() for span in spans], dtype=np.int64)
        # The long windows hear a note before it starts. It starts where its attack is half way up.
        attacks = [span[:_ATTACK_STEPS].sum(1) for span in spans]
        early_s = np.array([np.argmax(each >= each.max() / 2) for each in attacks]) * _STEP_FRAMES / FRAMES_PER_S
        onsets_s = np.minimum(notes.onset_s + early_s, notes.offset_s - 1 / FRAMES_PER_S)
        notes = notes.with_columns(onset_s=onsets_s, part=parts, program=self.programs_[parts]).sorted()
        return posteriors_of(notes, sound.n_frames, sounding=chances, part_names=self.part_names_)

    def _decompositions(self, sound: Sound) -> Iterator[Decomposition]:
        frames = sound.features("constant_q")
        frames = np.pad(frames, ((0, -len(frames) % _STEP_FRAMES), (0, 0)))
        steps = frames.reshape(-1, _STEP_FRAMES, N_BINS).mean(1, dtype=np.float32)
        for block in np.array_split(steps, len(steps) // _BLOCK_STEPS + 1) if len(steps) else ():
            yield decompose(
                block,
                self.templates_,
                np.unique(self.keys_, return_inverse=True)[1],
                iterations=self.iterations,
                pitch_sparsity=self.pitch_sparsity,
                source_sparsity=self.source_sparsity,
                state_hmm=self.state_hmm,
            )

    def _activity(self, sound: Sound) -> Array:
        """(steps, 88, parts), as shares of a loud step's energy."""
        blocks, pitch_numbers = [], np.unique(self.keys_, return_inverse=True)[1]
        for found in self._decompositions(sound):
            block = np.zeros((N_KEYS, len(self.part_names_), len(found.activity)), dtype=np.float32)
            np.add.at(block, (self.keys_, self.parts_), (found.activity[:, pitch_numbers] * found.template_shares).T)
            blocks.append(block.transpose(2, 0, 1))
        activity = np.concatenate(blocks)
        energy = activity.sum((1, 2))
        return activity / max(np.percentile(energy[energy >= 0.02 * energy.max()], 75), 1e-9)

    def _track_notes(self, activity: Array, n_frames: int, threshold: float, slope: float) -> tuple[Array, Array]:
        """Equations 36 and 37: the piano roll and the chance of each note, on 10 ms frames."""
        evidence = np.repeat(np.minimum(activity / threshold, _SUREST) - 1, _STEP_FRAMES, axis=0)[:n_frames]
        # The slope is a frame's weight against the HMM. A chance is that of a whole step, and is near 0 in silence.
        return smooth(slope * evidence, self.switching_) if self.smoothing else evidence > 0, expit(5 * evidence)


def _across_the_compass(templates: Sequence[_Template]) -> Iterator[tuple[int, Array]]:
    """One source's sound states at each pitch: the mean of its recordings, or else the nearest pitch's, shifted."""
    recorded = np.array([template.pitch for template in templates])
    for pitch in PIANO_PITCHES:
        nearest = recorded[np.abs(recorded - pitch).argmin()]
        if abs(pitch - nearest) <= _REACH_SEMITONES:
            states = np.mean([template.states for template in templates if template.pitch == nearest], axis=0)
            margin, shift = _REACH_SEMITONES * BINS_PER_SEMITONE, (pitch - nearest) * BINS_PER_SEMITONE
            shifted = np.pad(states, ((0, 0), (margin, margin)))[:, margin - shift : margin - shift + N_BINS]
            yield pitch, shifted / shifted.sum(1, keepdims=True)
