"""Pishdadian and Nelson: name each note of a melody by the stored examples nearest to its spectrum."""

from __future__ import annotations

from abc import abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.neighbors import NearestNeighbors

from notemill.corpus.track import Track
from notemill.dsp.papers.onsets import pick_onsets
from notemill.dsp.papers.pishdadian import N_OCTAVES, dominant_octave, sustain, sustain_spectrum, window_samples
from notemill.dsp.viterbi import viterbi
from notemill.errors import UsageError
from notemill.models.base import TrainingData
from notemill.models.examples import instrument_set, map_lone_notes
from notemill.models.note_tracking import posteriors_of
from notemill.models.published import Count, Positive, PublishedMethod, Samples, Sound, best_on_validation, is_music
from notemill.models.scoring import onset_f1
from notemill.music import FRAMES_PER_S, LOWEST_PITCH, N_KEYS, RATE_HZ, Array, Notes, Posteriors

_METRICS = {"euclidean": "euclidean", "cityblock": "cityblock", "correlation": "cosine"}  # As equation 5 defines it.
_WINDOWS = sorted({window_samples(octave) for octave in range(N_OCTAVES)})
_EXAMPLES_PER_TRACK = 4  # Of one pitch.
_ONSET_THRESHOLDS = (0.08, 0.02, 0.03, 0.05, 0.12, 0.18, 0.25)
_APART_FRAMES = 5
_FADED = 0.03  # A note ends when its level falls to this share of its peak.
_VARIANCES = (0.03, 1.0, 0.3, 0.1, 0.01, 0.003)
_LEAST_MONOPHONIC_SHARE = 0.9
_CHORD_S = 0.03
_PRIOR_INTERVALS = 20  # The weight, in intervals seen, of a prior that falls by e every three semitones.


@dataclass(frozen=True)
class _Example:
    instrument: str
    pitch: int
    spectra: list[Array]  # One for each of _WINDOWS.


@dataclass(kw_only=True, eq=False, repr=False)
class _Pishdadian(PublishedMethod):
    feature_sets = ("octave_powers", "hammer_noise")
    hears_one_note = True

    compression: Positive = 0.5  # Magnitudes are raised to this power.

    @abstractmethod
    def _name_notes(self, examples: Array, queries: Array) -> tuple[Array, Array]:
        """A pitch and a confidence for each query."""

    def classify(self, audio: Array, onsets_s: ArrayLike, ends_s: ArrayLike) -> Array:
        """The pitch of each note of a melody whose times are given, in order, as in the paper's experiments."""
        onsets_s, ends_s = np.array(onsets_s, dtype=float, ndmin=1), np.array(ends_s, dtype=float, ndmin=1)
        if onsets_s.shape != ends_s.shape:
            raise UsageError(f"classify has {len(onsets_s)} onsets and {len(ends_s)} ends. Give one of each a note.")
        for onset_s, end_s in zip(onsets_s, ends_s, strict=True):
            # Some example is nearest even to nothing.
            if not (0 <= onset_s < end_s < np.inf and sustain(audio, onset_s, end_s).any()):
                raise UsageError(
                    f"The audio, which lasts {len(audio) / RATE_HZ:.2f} s, has no sound from {onset_s:g} to "
                    f"{end_s:g} s. Check that the times are in seconds, and that each note ends after it starts."
                )
        return self._notes(Samples.at_full_scale(audio), onsets_s, ends_s).pitch

    def _read(self, track: Track, notes: Notes) -> list[_Example]:
        audio, instrument, examples = track.audio(), instrument_set(track), []
        for pitch in np.unique(notes.pitch).tolist():
            alike = notes[notes.pitch == pitch][:_EXAMPLES_PER_TRACK]
            for times_s in zip(alike.onset_s, alike.release_s, strict=True):
                spectra = [self._spectrum(audio, *times_s, window).astype(np.float16) for window in _WINDOWS]
                examples.append(_Example(instrument, pitch, spectra))
        return examples

    def _spectrum(self, audio: Array, onset_s: float, end_s: float, window: int) -> Array:
        return sustain_spectrum(sustain(audio, onset_s, end_s), window, compression=self.compression)

    def _keep(self, examples: Sequence[_Example]) -> None:
        """The window depends on the music to be heard, so the examples are kept as each window sees them."""
        self.pitches_ = np.array([example.pitch for example in examples])
        self.spectra_ = [np.array(spectra) for spectra in zip(*(example.spectra for example in examples), strict=True)]

    def _tune(self, data: TrainingData) -> None:
        self.onset_threshold_ = best_on_validation(data, self._onset_scores, _ONSET_THRESHOLDS, suits=is_music)

    def _onset_scores(self, track: Track, thresholds: Sequence[float]) -> list[float]:
        truth = track.notes().sorted()
        if not _is_melody(truth):
            return [0.0] * len(thresholds)
        return [onset_f1(truth, self._notes(track, *_note_times(track, threshold))) for threshold in thresholds]

    def _hear(self, sound: Sound) -> Posteriors:
        return posteriors_of(self._notes(sound, *_note_times(sound, self.onset_threshold_)), sound.n_frames)

    def _notes(self, sound: Sound, onsets_s: Array, ends_s: Array) -> Notes:
        if not len(onsets_s):
            return Notes.of()
        pitches, confidence = self._name_notes(*self._vectors(sound, onsets_s, ends_s))
        return Notes.of(onsets_s, ends_s, pitches, confidence=confidence)

    def _vectors(self, sound: Sound, onsets_s: Array, ends_s: Array) -> tuple[Array, Array]:
        """The examples and the notes of a sound, through the window of its dominant octave."""
        audio, window = sound.audio(), window_samples(dominant_octave(sound.features("octave_powers")))
        queries = [self._spectrum(audio, *times_s, window) for times_s in zip(onsets_s, ends_s, strict=True)]
        return self.spectra_[_WINDOWS.index(window)].astype(np.float32), np.array(queries)


@dataclass(kw_only=True, eq=False, repr=False)
class PishdadianKNN(_Pishdadian):
    """The one-step algorithm: a vote among the nearest of many examples."""

    name = "pishdadian-knn"

    neighbours: Count = 1
    distance: Literal["cityblock", "euclidean", "correlation"] = "cityblock"

    def _learn(self, data: TrainingData) -> None:
        self._keep(map_lone_notes(data, self._read, method=self.name))

    def _name_notes(self, examples: Array, queries: Array) -> tuple[Array, Array]:
        index = NearestNeighbors(metric=_METRICS[self.distance], algorithm="brute").fit(examples)
        # The confidence is the share of a few more neighbours that agree, as one neighbour always agrees with itself.
        n_asked = max(self.neighbours, min(3, len(examples) // len(np.unique(self.pitches_))))
        near = self.pitches_[index.kneighbors(queries, min(n_asked, len(examples)), return_distance=False)]
        voters = near[:, : self.neighbours]
        votes = (voters[:, :, None] == voters[:, None]).sum(2)
        pitches = voters[np.arange(len(voters)), votes.argmax(1)]  # A tie goes to the nearest.
        return pitches, (near == pitches[:, None]).mean(1)


@dataclass(kw_only=True, eq=False, repr=False)
class PishdadianSemiKNN(_Pishdadian):
    """The two-step algorithm: a few candidates from one example a note, then Viterbi over the intervals."""

    name = "pishdadian-semi-knn"

    candidates: Count = 2  # With 1 this is plain nearest neighbour.
    variance: Positive | None = None  # Of the Gaussian around an example. Left out, it is tuned.

    def _learn(self, data: TrainingData) -> None:
        examples = map_lone_notes(data, self._read, method=self.name)
        compass = Counter(instrument for instrument, _ in {(each.instrument, each.pitch) for each in examples})
        # Later entries win, so each pitch comes from the instrument with the most pitches that has it.
        ranked = sorted(examples, key=lambda each: (compass[each.instrument], each.instrument))
        self._keep([example for _, example in sorted({each.pitch: each for each in ranked}.items())])
        steps = np.arange(-N_KEYS + 1, N_KEYS)
        counts = _PRIOR_INTERVALS * softmax(-np.abs(steps) / 3)
        if melodies := [track for track in data.train if is_music(track) and not track.row["augmented_from"]]:
            counts = counts + data.pool.sum(_count_intervals, melodies)[0]
        self.log_intervals_ = np.log(counts / counts.sum())

    def _tune(self, data: TrainingData) -> None:
        variances = _VARIANCES if self.variance is None else [self.variance]
        self.variance_ = best_on_validation(data, self._variance_scores, variances, suits=is_music)
        super()._tune(data)

    def _variance_scores(self, track: Track, variances: Sequence[float]) -> list[float]:
        truth = track.notes().sorted()
        if not _is_melody(truth):
            return [0.0] * len(variances)
        vectors = self._vectors(track, truth.onset_s, np.minimum(truth.release_s, np.r_[truth.onset_s[1:], np.inf]))
        return [float(np.mean(self._track_notes(*vectors, variance)[0] == truth.pitch)) for variance in variances]

    def _name_notes(self, examples: Array, queries: Array) -> tuple[Array, Array]:
        return self._track_notes(examples, queries, self.variance_)

    def _track_notes(self, examples: Array, queries: Array, variance: float) -> tuple[Array, Array]:
        index = NearestNeighbors(algorithm="brute").fit(examples)
        distances, nearest = index.kneighbors(queries, min(self.candidates, len(examples)))
        log_weights, candidates = -(distances**2) / (2 * variance), self.pitches_[nearest]
        pitches = most_likely_sequence(candidates, log_weights, self.log_intervals_)
        return pitches, softmax(log_weights, axis=1)[candidates == pitches[:, None]]


def most_likely_sequence(candidates: Array, log_weights: Array, log_intervals: Array) -> Array:
    """Equation 8: the best path through (notes, candidates) pitches. `log_intervals` runs from -87 to 87 semitones."""
    log_emission = np.full((len(candidates), N_KEYS), -np.inf)
    np.put_along_axis(log_emission, candidates - LOWEST_PITCH, log_weights, axis=1)
    keys = np.arange(N_KEYS)
    return viterbi(log_emission, log_intervals[keys - keys[:, None] + N_KEYS - 1]) + LOWEST_PITCH


def _is_melody(notes: Notes) -> bool:
    """Whether sorted notes come one at a time, near enough."""
    return len(notes) > 1 and bool(np.mean(np.diff(notes.onset_s) > _CHORD_S) >= _LEAST_MONOPHONIC_SHARE)


def _count_intervals(track: Track) -> tuple[Array]:
    """The steps between successive notes, in the parts that play one note at a time."""
    notes, counts = track.notes().sorted(), np.zeros(2 * N_KEYS - 1)
    for part in np.unique(notes.part):
        line = notes[notes.part == part]
        if _is_melody(line):
            steps = np.diff(line.pitch)
            counts += np.bincount(steps[np.abs(steps) < N_KEYS] + N_KEYS - 1, minlength=len(counts))
    return (counts,)


def _note_times(sound: Sound, threshold: float) -> tuple[Array, Array]:
    """Each note runs from a hammer to the next, or until it has faded."""
    onsets = pick_onsets(sound.features("hammer_noise")[:, 0].astype(np.float32), threshold, apart_frames=_APART_FRAMES)
    level = np.linalg.norm(sound.features("octave_powers").astype(np.float32), axis=1)
    ends = np.r_[onsets, len(level)][1:]
    for index, (onset, end) in enumerate(zip(onsets, ends, strict=True)):
        faded = level[onset:end] < _FADED * np.maximum.accumulate(level[onset:end])
        ends[index] = onset + np.argmax(np.r_[faded, True])
    # Damping a note is noisy too, but leaves nothing behind it.
    sustained = level[np.minimum(onsets + _APART_FRAMES, len(level) - 1)] > 0.5 * level[np.maximum(onsets - 3, 0)]
    return onsets[sustained] / FRAMES_PER_S, ends[sustained] / FRAMES_PER_S
