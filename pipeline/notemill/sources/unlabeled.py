"""`kind = "unlabeled"`: recordings that a model labels (Poliner 2008, section 5.2.1)."""

from __future__ import annotations

from typing import Annotated, Literal, Protocol, Self, runtime_checkable

import numpy as np
from pydantic import Field, model_validator
from scipy.special import expit

from notemill.dsp.score_alignment.tuning import hear_in_tune, tuning_cents
from notemill.errors import InputError, UsageError
from notemill.formats.audio import AUDIO_SUFFIXES, read_audible, read_audio
from notemill.music import Array, Clip, Notes, Posteriors, hz_to_midi, to_frames
from notemill.sources import pseudo_labels
from notemill.sources.base import Context, Input, Labeller, Source, SourceSettings, Survey
from notemill.sources.discovery import source_files
from notemill.sources.model_labels import labelled_notes, labeller_of

_MELODY_EXAMPLE_FRAMES = 10


@runtime_checkable
class NeighbourLabeller(Protocol):
    def hear_by_neighbours(self, audio: Array, k: int) -> Posteriors: ...


class UnlabeledSettings(SourceSettings):
    """Recordings with no labels."""

    labeller: Literal["hmm", "margin", "knn"] = "hmm"
    """The model's smoothed transcription, its raw decisions, or the vote of its nearest training examples."""
    min_margin: Annotated[float, Field(ge=0)] = 1.0
    """Frames with a decision nearer than this to even odds, in log-odds, are left unlabelled."""
    max_margin: Annotated[float, Field(gt=0)] | None = None
    """Onsets further than this from even odds are left unlabelled too, as too easy to learn from."""
    neighbours: Annotated[int, Field(ge=1, le=99)] = 5
    """How many examples vote, for `knn`."""
    per_pitch: Annotated[int, Field(ge=1)] = 50
    """The examples of each pitch to aim for in each recording."""
    max_share: Annotated[float, Field(gt=0, le=1)] = 1 / 3
    """The most of the training hours that this source may make up."""

    @model_validator(mode="after")
    def _margins_in_order(self) -> Self:
        if self.max_margin is not None and self.max_margin <= self.min_margin:
            raise ValueError("max_margin must be above min_margin")
        return self


class Unlabeled(Source[UnlabeledSettings]):
    settings_type = UnlabeledSettings
    stage = "pseudo"
    needs_model = True
    train_only = True

    def discover(self) -> list[Input | InputError]:
        return [Input(path, {"audio": path}) for path in source_files(self.settings, AUDIO_SUFFIXES)]

    def survey_identity(self) -> None:
        return None

    def survey(self, item: Input) -> Survey:
        return Survey.of_audio(read_audio(item.path))

    def clips(self, item: Input, context: Context) -> list[Clip]:
        model, settings = labeller_of(item, context), self.settings
        audio, repairs = read_audible(item.path)
        heard = self._hear(model, audio)
        notes, f0_hz = Notes.of(), None
        if heard.f0_hz is None:
            notes = pseudo_labels.onset_peaks(heard, 0.5) if settings.labeller == "margin" else heard.notes
            sure, confidence = pseudo_labels.sure_note_frames(heard, notes, settings.min_margin, settings.max_margin)
            frames, pitches = to_frames(notes.onset_s), notes.pitch
        else:
            f0_hz = heard.f0_hz.clip(0)
            confidence = pseudo_labels.melody_confidence(heard.sounding, f0_hz)
            sure = confidence >= expit(settings.min_margin)
            if settings.max_margin is not None:
                sure &= (f0_hz == 0) | (confidence <= expit(settings.max_margin))
            frames = np.flatnonzero(f0_hz)[::_MELODY_EXAMPLE_FRAMES]
            pitches = np.rint(hz_to_midi(f0_hz[frames])).astype(int)
        labelled = pseudo_labels.balanced(sure, frames, pitches, settings.per_pitch, context.rng("balance"))
        if not labelled.any():
            remedy = "Check that it holds music of a kind that the model knows, or lower min_margin"
            raise InputError(item.path, "the model is sure of no note in it", remedy, "doubtful")
        return [
            Clip(
                audio,
                "pseudo",
                labelled_notes(notes, labelled),
                f0_hz=f0_hz,
                confidence=confidence * labelled,
                labelled=labelled,
                positive_only=model.hears_one_note and f0_hz is None,
                conditions={"labelled_by": model.model_id, "labeller": settings.labeller},
                repairs=repairs,
            )
        ]

    def _hear(self, model: Labeller, audio: Array) -> Posteriors:
        if model.task == "melody":
            if self.settings.labeller != "hmm":
                raise UsageError(f'labeller = "{self.settings.labeller}" is for task = "notes". Remove this key.')
            return model.hear(audio)
        if self.settings.labeller != "knn":
            return hear_in_tune(model.hear, audio, tuning_cents(audio))
        if not isinstance(model, NeighbourLabeller):
            raise UsageError(f'Model {model.model_id} cannot label by nearest neighbours. Use labeller = "hmm".')
        k = self.settings.neighbours
        return hear_in_tune(lambda samples: model.hear_by_neighbours(samples, k), audio, tuning_cents(audio))
