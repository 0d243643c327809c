"""Poliner's melody transcriber (thesis, chapter 3): classify each frame as a note, gate it, and smooth with an HMM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

import numpy as np
from scipy.special import expit, log_softmax

from notemill.corpus.track import Track
from notemill.dsp.papers.poliner import Normalisation, normalise, relative_energy
from notemill.dsp.viterbi import viterbi
from notemill.errors import UsageError
from notemill.models.base import TrainingData
from notemill.models.examples import Examples, choose, quota_of
from notemill.models.note_tracking import notes_of_roll, posteriors_of
from notemill.models.published import Count, Sound, best_on_validation
from notemill.models.svm_bank import NEVER, MaxRows, SvmMethod, fit_bank, log_ratios, margins
from notemill.music import LOWEST_PITCH, N_KEYS, Array, Posteriors, hz_to_midi, midi_to_hz

PITCHES = np.arange(43, 103)  # G2 to F#7
UNVOICED = len(PITCHES)  # The HMM's last state, and the last column of the targets.
_UNKNOWN = -1
_ENERGY_THRESHOLDS = np.log([0.2, 0.02, 0.05, 0.1, 0.3, 0.45, 0.6, 0.8]).tolist()
_SVM_THRESHOLDS = (0.0, -3.0, -2.0, -1.0, -0.5, 0.5, 1.0)
_ALPHAS = (0.48, 0.4, 0.499)  # The posterior of the unvoiced state is a half, plus or minus this.
_POWERS = (1.0, 0.5, 2.0)  # The thesis's pseudo-posteriors are known only up to a power.
_CONFUSION_TRACKS = 60

Tuning = tuple[float, float, float]  # The voicing threshold, alpha and power.


@dataclass(kw_only=True, eq=False, repr=False)
class PolinerMelody(SvmMethod):
    """Sixty note classes. The thesis's resampling is the corpus's augmentation: see the example recipe."""

    name = "poliner-melody"
    task = "melody"
    feature_sets = ("stft_8k",)
    hears_one_note = True

    max_rows: MaxRows = 5000
    normalisation: Normalisation = "local"
    scheme: Literal["one-versus-all", "all-versus-all"] = "one-versus-all"
    voicing: Literal["energy", "svm", "always"] = "energy"
    smoothing: Literal["posteriors", "discrete", "none"] = "posteriors"
    examples_per_minute: Count = 800

    def _pick(self, track: Track, rng: np.random.Generator) -> tuple[Array, Array]:
        states = _states(track)
        frames = choose(rng, states != _UNKNOWN, quota_of(track, self.examples_per_minute))
        targets = np.where(states[frames, None] == np.arange(UNVOICED + 1), 1, -1)
        targets[states[frames] == UNVOICED, :UNVOICED] = 0  # The note classifiers never see unvoiced frames.
        return frames, targets

    def _describe(self, track: Track, places: Array) -> Array:
        return normalise(track.features("stft_8k")[places], self.normalisation)

    def _learn(self, data: TrainingData) -> None:
        if self.scheme == "all-versus-all" and self.kernel != "linear":
            raise UsageError('All-versus-all fits up to 1,770 SVMs, so they are linear. Set kernel = "linear".')
        examples = self._examples(data, data.train)
        notes = examples.part(classes=slice(UNVOICED))
        self.known_ = np.flatnonzero(notes.counts[1])
        if len(self.known_) < 2:
            raise UsageError("poliner-melody needs a melody of at least two pitches in the training split.")
        svm = self._choose_svm(data, examples, classes=slice(UNVOICED))
        self.bank_ = fit_bank(data.pool, notes if self.scheme == "one-versus-all" else self._pairs(notes), svm)
        self.voicing_bank_ = fit_bank(data.pool, examples.part(classes=[UNVOICED]), svm, label=None)
        (moves,) = data.pool.sum(_count_moves, data.train)
        self.log_prior_ = np.log((moves.sum(1) + 1) / (moves.sum() + len(moves)))
        self.log_transition_ = np.log(by_interval(moves))

    def _pairs(self, notes: Examples) -> Examples:
        first, second = (self.known_[each] for each in np.triu_indices(len(self.known_), 1))
        positive = (notes.targets > 0).astype(np.int8)
        counts = notes.counts[1][np.array([second, first])]
        return Examples(notes.rows, positive[:, first] - positive[:, second], counts)

    def _tune(self, data: TrainingData) -> None:
        thresholds = {"energy": _ENERGY_THRESHOLDS, "svm": _SVM_THRESHOLDS, "always": [0.0]}[self.voicing]
        rest = (_ALPHAS, _POWERS) if self.smoothing == "posteriors" else (_ALPHAS[:1], [1.0])
        if self.smoothing == "discrete":
            # The confusions are those of the gated classifier, so the gate is set first, without the HMM.
            gate = best_on_validation(data, self._unsmoothed_scores, list(product(thresholds, *rest)))
            tracks = data.train[:: len(data.train) // _CONFUSION_TRACKS + 1]
            self.log_confusion_ = np.log(by_interval(data.pool.sum(self._count_confusions, tracks, gate[0])[0]))
            thresholds = [gate[0]]
        self.tuning_ = best_on_validation(data, self._scores, list(product(thresholds, *rest)))

    def _count_confusions(self, track: Track, threshold: float) -> tuple[Array]:
        log_posteriors, voicing = self._classify(track)
        return (_count_pairs(_states(track), np.where(voicing > threshold, log_posteriors.argmax(1), UNVOICED)),)

    def _unsmoothed_scores(self, track: Track, settings: Sequence[Tuning]) -> list[float]:
        return self._scores(track, settings, smoothing="none")

    def _scores(self, track: Track, settings: Sequence[Tuning], *, smoothing: str | None = None) -> list[float]:
        evidence, truth, labelled = self._classify(track), _states(track), track.frame_labels().labelled
        paths = (self._path(*evidence, tuning, smoothing or self.smoothing) for tuning in settings)
        return [float(np.mean((path == truth)[labelled])) for path in paths]

    def _hear(self, sound: Sound) -> Posteriors:
        log_posteriors, voicing = self._classify(sound)
        path = self._path(log_posteriors, voicing, self.tuning_, self.smoothing)
        voiced, guess = path != UNVOICED, log_posteriors.argmax(1)
        if self.smoothing == "posteriors":
            scaled = self.tuning_[2] * (log_posteriors - self.log_prior_[:UNVOICED])
            guess = viterbi(scaled, self.log_transition_[:UNVOICED, :UNVOICED])
        pitches = PITCHES[np.where(voiced, path, guess)]
        sounding = np.zeros((len(path), N_KEYS), dtype=np.float32)
        sounding[:, PITCHES - LOWEST_PITCH] = np.exp(log_posteriors) * voiced[:, None]
        roll = (pitches[:, None] - LOWEST_PITCH == np.arange(N_KEYS)) & voiced[:, None]
        heard = posteriors_of(notes_of_roll(roll, sounding), len(path), sounding=sounding)
        return replace(heard, f0_hz=np.where(voiced, 1, -1) * midi_to_hz(pitches))

    def _classify(self, sound: Sound) -> tuple[Array, Array]:
        """Each frame's log posterior for each note, and a score that rises with the chance of a melody."""
        spectra = sound.features("stft_8k")
        features, energy = normalise(spectra, self.normalisation), relative_energy(spectra)
        if self.scheme == "one-versus-all":
            scores = log_ratios(self.bank_, features) + self.bank_["log_prior_odds"]
        else:
            scores = np.full((len(features), UNVOICED), NEVER, dtype=np.float32)
            scores[:, self.known_] = self._votes(features)
        if self.voicing == "svm":
            voicing = -log_ratios(self.voicing_bank_, features)[:, 0]
        else:
            voicing = np.log(energy + 1e-9) if self.voicing == "energy" else np.ones(len(energy))
        return log_softmax(scores, axis=1), np.where(energy > 0, voicing, -np.inf)

    def _votes(self, features: Array) -> Array:
        """The pairs that each note wins, which stand in for log posteriors. The margins only break ties."""
        first, second = (np.eye(len(self.known_), dtype=np.float32)[i] for i in np.triu_indices(len(self.known_), 1))
        found = margins(self.bank_, features)
        wins = (found > 0) @ (first - second) + second.sum(0)
        return wins + expit(found @ (first - second) / len(self.known_))

    def _path(self, log_posteriors: Array, voicing: Array, tuning: Sequence[float], smoothing: str) -> Array:
        threshold, alpha, power = tuning
        voiced = voicing > threshold
        labels = np.where(voiced, log_posteriors.argmax(1), UNVOICED)
        if smoothing == "none":
            return labels
        if smoothing == "discrete":
            log_emission = self.log_confusion_.T[labels]
        else:
            unvoiced = np.where(voiced, 0.5 - alpha, 0.5 + alpha)[:, None]
            notes = power * (log_posteriors - self.log_prior_[:UNVOICED])
            # Scaled so that the notes together are as likely as the voicing detector says.
            notes = log_softmax(notes + self.log_prior_[:UNVOICED], axis=1)
            log_emission = np.c_[notes + np.log(1 - unvoiced), np.log(unvoiced)] - self.log_prior_
        log_emission[np.isneginf(voicing), :UNVOICED] = -np.inf
        if self.voicing == "always":
            log_emission[voiced, UNVOICED] = -np.inf
        return viterbi(log_emission, self.log_transition_, self.log_prior_)


def by_interval(counts: Array) -> Array:
    """Counts from state to state become probabilities that depend only on the interval between two notes.

    The last state is unvoiced. All notes are equally likely to follow it, and to lead to it.
    """
    n_notes = len(counts) - 1
    intervals = np.arange(n_notes) - np.arange(n_notes)[:, None] + n_notes - 1
    pooled = np.empty(counts.shape)
    pooled[:-1, :-1] = np.bincount(intervals.ravel(), counts[:-1, :-1].ravel())[intervals]
    pooled[:-1, -1], pooled[-1, :-1], pooled[-1, -1] = counts[:-1, -1].sum(), counts[-1, :-1].mean(), counts[-1, -1]
    pooled += 0.5
    return pooled / pooled.sum(1, keepdims=True)


def _states(track: Track) -> Array:
    """Each frame's true state; _UNKNOWN where it has no label, or a pitch beyond the classes."""
    labels = track.frame_labels()
    if labels.f0_hz is None:
        raise UsageError(f'{track.row["path"]}: this track has no melody. Build the corpus with task = "melody".')
    notes = np.rint(hz_to_midi(np.maximum(labels.f0_hz, 1))).astype(np.int64) - PITCHES[0]
    states = np.where(labels.f0_hz > 0, np.where((notes >= 0) & (notes < UNVOICED), notes, _UNKNOWN), UNVOICED)
    return np.where(labels.labelled, states, _UNKNOWN)


def _count_pairs(first: Array, second: Array) -> Array:
    known, n_states = (first != _UNKNOWN) & (second != _UNKNOWN), UNVOICED + 1
    return np.bincount(first[known] * n_states + second[known], minlength=n_states**2).reshape(n_states, n_states)


def _count_moves(track: Track) -> tuple[Array]:
    states = _states(track)
    return (_count_pairs(states[:-1], states[1:]),)
