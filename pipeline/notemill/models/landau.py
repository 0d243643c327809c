"""Landau's two ideas for piano, both started by hammer noise: an EM that adapts its templates, and timed SVMs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy.special import expit

from notemill.corpus.track import Track
from notemill.dsp.papers.landau_em import PITCHES, Adaptation, adapt, rising_notes
from notemill.dsp.papers.onsets import pick_onsets
from notemill.dsp.papers.poliner import local_contrast
from notemill.models.base import TrainingData
from notemill.models.note_tracking import cut_at_repeats, posteriors_of
from notemill.models.published import Samples, Sound, best_on_validation, is_music
from notemill.models.scoring import ONSET_TOLERANCE_S, onset_f1
from notemill.models.svm_bank import SvmMethod, fit_bank, log_ratios
from notemill.music import FRAMES_PER_S, Array, Notes, Posteriors, to_frames

_HAMMER_THRESHOLDS = (0.01, 0.005, 0.02)
_STRIKE_COSTS = (15.0, 8.0, 30.0)
_SVM_THRESHOLDS = (0.0, *np.arange(-4, 4.1, 0.5).tolist())
_TESTED_AGES = np.array([5, 12, 25, 50, 100])  # Frames after a hammer at which the SVMs ask if its notes sound.
_AGE_SCALE = 6.0  # Makes the spread of the log age about a third of the spectrum's.


@dataclass(kw_only=True, eq=False, repr=False)
class Landau(SvmMethod):
    """With `system = "em"` nothing is learnt from the training split; `kernel` to `max_rows` are for "svm"."""

    name = "landau"
    feature_sets = ("stft_8k", "hammer_noise")

    system: Literal["em", "svm"] = "em"
    iterations: Annotated[int, Field(ge=0)] = 3  # Of EM. With 0 the prior's templates transcribe.
    time_weight: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 1.0  # Of the SVMs' time since the onset.

    def adapt(self, audio: Array) -> Adaptation:
        """Run the EM on a recording of a few minutes, and give its notes with the templates of its piano."""
        sound = Samples.at_full_scale(audio)
        strike_cost = self.threshold_ if self.system == "em" else _STRIKE_COSTS[0]
        return self._adapt(sound.features("stft_8k"), self._hammers(sound, self.hammer_threshold_), strike_cost)

    def _learn(self, data: TrainingData) -> None:
        if self.system == "svm":
            examples = self._examples(data, data.train)
            self.bank_ = fit_bank(data.pool, examples, self._choose_svm(data, examples))

    def _pick(self, track: Track, rng: np.random.Generator) -> tuple[Array, Array]:
        """A place is a hammer and an age, as in use, so that negatives have the same ages as positives.

        A note that sounds but was struck by another hammer is a negative: otherwise the time could tell nothing.
        """
        hammers, notes = self._hammers(track, _HAMMER_THRESHOLDS[0]), track.notes()
        notes = notes[~notes.tied & np.isin(notes.pitch, PITCHES)]
        ends = np.zeros((len(hammers), len(PITCHES)), dtype=np.int64)
        for onset_s, end, pitch in zip(notes.onset_s, to_frames(notes.release_s), notes.pitch, strict=True):
            ends[np.abs(hammers / FRAMES_PER_S - onset_s) <= ONSET_TOLERANCE_S, pitch - PITCHES[0]] = end
        # Every hammer gives its first age, which decides whether notes start, and one of the others.
        rows = np.tile(np.arange(len(hammers)), 2)
        ages = np.r_[np.full(len(hammers), _TESTED_AGES[0]), rng.choice(_TESTED_AGES[1:], len(hammers))]
        frames = np.minimum(hammers[rows] + ages, track.n_frames - 1)
        sounding = np.where((ages == _TESTED_AGES[0])[:, None], ends[rows] > 0, ends[rows] > frames[:, None])
        return np.c_[frames, ages], np.where(sounding, 1, -1) * track.frame_labels().labelled[frames, None]

    def _describe(self, track: Track, places: Array) -> Array:
        return self._timed_vectors(track.features("stft_8k"), *places.T)

    def _timed_vectors(self, spectra: Array, frames: Array, ages: Array) -> Array:
        return np.c_[local_contrast(spectra[frames]), self.time_weight * _AGE_SCALE * np.log(ages)]

    def _tune(self, data: TrainingData) -> None:
        settings = list(product(_HAMMER_THRESHOLDS, _STRIKE_COSTS if self.system == "em" else _SVM_THRESHOLDS))
        self.hammer_threshold_, self.threshold_ = best_on_validation(data, self._scores, settings, suits=is_music)

    def _scores(self, track: Track, settings: Sequence[tuple[float, float]]) -> list[float]:
        spectra, truth = track.features("stft_8k"), track.notes()
        hammers = {least: self._hammers(track, least) for least, _ in settings}
        if self.system == "em":
            return [onset_f1(truth, self._adapt(spectra, hammers[least], cost).notes) for least, cost in settings]
        log_odds = {least: self._log_odds(spectra, frames) for least, frames in hammers.items()}
        return [
            onset_f1(truth, _passing_notes(hammers[least], log_odds[least] - threshold, len(spectra)))
            for least, threshold in settings
        ]

    def _hear(self, sound: Sound) -> Posteriors:
        spectra, hammers = sound.features("stft_8k"), self._hammers(sound, self.hammer_threshold_)
        if self.system == "em":
            return posteriors_of(self._adapt(spectra, hammers, self.threshold_).notes, len(spectra))
        log_odds = self._log_odds(spectra, hammers) - self.threshold_
        return posteriors_of(_passing_notes(hammers, log_odds, len(spectra)), len(spectra))

    @staticmethod
    def _hammers(sound: Sound, threshold: float) -> Array:
        return pick_onsets(sound.features("hammer_noise")[:, 0].astype(np.float32), threshold)

    def _adapt(self, spectra: Array, hammers: Array, strike_cost: float) -> Adaptation:
        return adapt(spectra.astype(np.float32), hammers, iterations=self.iterations, strike_cost=strike_cost)

    def _log_odds(self, spectra: Array, hammers: Array) -> Array:
        """(hammers, ages, pitches): that the hammer struck the note, and that it still sounds at that age."""
        frames = np.minimum(hammers[:, None] + _TESTED_AGES, len(spectra) - 1).ravel()
        ratios = log_ratios(self.bank_, self._timed_vectors(spectra, frames, np.tile(_TESTED_AGES, len(hammers))))
        log_odds = (ratios + self.bank_["log_prior_odds"]).reshape(len(hammers), len(_TESTED_AGES), len(PITCHES))
        return np.where(rising_notes(spectra, hammers)[:, None], log_odds, -np.inf)


def _passing_notes(hammers: Array, log_odds: Array, n_frames: int) -> Notes:
    """A note for each hammer and pitch that passes at the first age. It ends half way to the first age that fails."""
    rows, keys = np.nonzero(log_odds[:, 0] > 0)
    n_passed = np.cumprod(log_odds[rows, :, keys] > 0, axis=1).sum(1)
    lengths = (_TESTED_AGES + np.r_[_TESTED_AGES[1:], 2 * _TESTED_AGES[-1]]) // 2
    ends = np.minimum(hammers[rows] + lengths[n_passed - 1], n_frames)
    confidence = expit(log_odds[rows, 0, keys])
    return cut_at_repeats(
        Notes.of(hammers[rows] / FRAMES_PER_S, ends / FRAMES_PER_S, PITCHES[keys], confidence=confidence)
    )
