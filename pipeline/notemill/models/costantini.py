"""Costantini et al.: find the onsets, then name the notes at each from the spectra after it and before it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from notemill.corpus.track import Track
from notemill.dsp.papers.costantini import PITCHES, Scale, onset_vectors
from notemill.dsp.papers.onsets import pick_onsets, relative_difference
from notemill.models.base import TrainingData
from notemill.models.note_tracking import cut_at_repeats, posteriors_of
from notemill.models.published import Sound, best_on_validation, is_music
from notemill.models.scoring import ONSET_TOLERANCE_S, onset_f1
from notemill.models.svm_bank import Grid, MaxRows, SvmMethod, fit_bank, log_ratios
from notemill.music import FRAMES_PER_S, Array, Notes, Posteriors

_LEAST_ONSET = 0.02  # The paper's threshold for piano. Training sees every peak above it, the spurious ones too.
_ONSET_THRESHOLDS = (_LEAST_ONSET, 0.05, 0.1, 0.2)
_NOTE_THRESHOLDS = (0.0, *np.arange(-4, 4.1, 0.5).tolist())
_ATTACK_FRAMES = 6
_LONGEST_FRAMES = 200
_FADED = 0.25  # The paper gives notes no end. One ends when its fundamental falls to this share of its first level.


@dataclass(kw_only=True, eq=False, repr=False)
class Costantini(SvmMethod):
    """84 one-versus-all SVMs that judge each onset."""

    name = "costantini"
    feature_sets = ("semitone_spectra",)

    gamma: Grid = 0.5
    max_rows: MaxRows = 6000
    memory: bool = True  # Whether the SVMs also see the spectrum before the onset.
    scale: Scale = "log"

    def _pick(self, track: Track, rng: np.random.Generator) -> tuple[Array, Array]:
        onsets = pick_onsets(relative_difference(track.features("semitone_spectra")[:, -1]), _LEAST_ONSET)
        notes = track.notes()
        notes = notes[~notes.tied & np.isin(notes.pitch, PITCHES)]
        targets = np.full((len(onsets), len(PITCHES)), -1)
        if len(onsets):
            onsets_s = onsets / FRAMES_PER_S
            nearest = np.searchsorted((onsets_s[1:] + onsets_s[:-1]) / 2, notes.onset_s)
            found = np.abs(onsets_s[nearest] - notes.onset_s) <= ONSET_TOLERANCE_S
            targets[nearest[found], notes.pitch[found] - PITCHES[0]] = 1
        return onsets, targets * track.frame_labels().labelled[onsets, None]

    def _describe(self, track: Track, places: Array) -> Array:
        return onset_vectors(track.features("semitone_spectra"), places, memory=self.memory, scale=self.scale)

    def _learn(self, data: TrainingData) -> None:
        examples = self._examples(data, data.train)
        self.bank_ = fit_bank(data.pool, examples, self._choose_svm(data, examples))

    def _tune(self, data: TrainingData) -> None:
        settings = [(onset, note) for onset in _ONSET_THRESHOLDS for note in _NOTE_THRESHOLDS]
        self.onset_threshold_, self.note_threshold_ = best_on_validation(data, self._scores, settings, suits=is_music)

    def _scores(self, track: Track, settings: Sequence[tuple[float, float]]) -> list[float]:
        onsets, strengths, log_odds = self._judge(track.features("semitone_spectra"))
        truth, scores = track.notes(), []
        for onset_threshold, note_threshold in settings:
            rows, keys = np.nonzero((strengths > onset_threshold)[:, None] & (log_odds > note_threshold))
            onsets_s = onsets[rows] / FRAMES_PER_S
            scores.append(onset_f1(truth, Notes.of(onsets_s, onsets_s, PITCHES[keys])))
        return scores

    def _hear(self, sound: Sound) -> Posteriors:
        spectra = sound.features("semitone_spectra")
        onsets, strengths, log_odds = self._judge(spectra)
        rows, keys = np.nonzero((strengths > self.onset_threshold_)[:, None] & (log_odds > self.note_threshold_))
        starts = onsets[rows]
        later = np.minimum(starts[:, None] + np.arange(_ATTACK_FRAMES, _LONGEST_FRAMES), len(spectra) - 1)
        levels = spectra[later, keys[:, None]]
        faded = np.c_[levels[:, :-1] < _FADED * levels[:, :1], np.ones(len(starts), bool)]
        ends = later[np.arange(len(starts)), faded.argmax(1)]
        confidence = expit(log_odds[rows, keys] - self.note_threshold_)
        notes = Notes.of(starts / FRAMES_PER_S, ends / FRAMES_PER_S, PITCHES[keys], confidence=confidence)
        return posteriors_of(cut_at_repeats(notes), len(spectra))

    def _judge(self, spectra: Array) -> tuple[Array, Array, Array]:
        """The frame and strength of each possible onset, and the log odds of each note there."""
        strength = relative_difference(spectra[:, -1])
        onsets = pick_onsets(strength, _LEAST_ONSET)
        vectors = onset_vectors(spectra, onsets, memory=self.memory, scale=self.scale)
        return onsets, strength[onsets], log_ratios(self.bank_, vectors) + self.bank_["log_prior_odds"]
