"""Poliner's piano transcriber (thesis, chapters 4 and 7): an SVM and an on/off HMM for each of 87 keys."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import expit

from notemill.corpus.track import Track
from notemill.dsp.papers.poliner import local_contrast
from notemill.models.base import TrainingData
from notemill.models.examples import choose, quota_of, rivals_sounding
from notemill.models.note_tracking import frame_f1, learn_switching, notes_of_roll, posteriors_of, smooth
from notemill.models.published import Count, Sound, best_on_validation
from notemill.models.svm_bank import NEVER, Grid, Kernel, MaxRows, SvmMethod, fit_bank, log_ratios
from notemill.music import N_KEYS, Array, Posteriors
from notemill.settings import Share

# Keys, from A0, and the bins they are heard in: 0 to 2 kHz up to MIDI 83, 1 to 3 kHz up to 95, 2 to 4 kHz up to 107.
BANDS = ((slice(0, 63), slice(0, 256)), (slice(63, 75), slice(128, 384)), (slice(75, 87), slice(256, 512)))
_THRESHOLDS = (2.0, *np.arange(-1, 7, 0.5).tolist())
_WEIGHTS = (0.5, 1.0)  # Of the evidence against the HMM: windows overlap, so frames are not independent.


@dataclass(kw_only=True, eq=False, repr=False)
class PolinerPiano(SvmMethod):
    """Frame-level note classifiers. Trained on mixed instruments, it is the thesis's multiple-F0 system."""

    name = "poliner-piano"
    feature_sets = ("stft_8k",)

    kernel: Kernel = "linear"
    C: Grid = 1.0
    max_rows: MaxRows = 6000
    examples_per_minute: Count = 50  # Positives, and as many negatives, for each note in each minute of a track.
    rival_share: Share = 0.0  # Of the negatives, those drawn from frames where a harmonic rival sounds.
    smoothing: bool = True

    def _pick(self, track: Track, rng: np.random.Generator) -> tuple[Array, Array]:
        roll, labelled = track.roll(), track.frame_labels().labelled
        quota = quota_of(track, self.examples_per_minute)
        targets = np.zeros(roll.shape, dtype=np.int8)
        for key, column in enumerate(targets.T):
            off = labelled & ~roll[:, key]
            rivals = choose(rng, off & rivals_sounding(roll, key), round(self.rival_share * quota))
            off[rivals] = False
            column[np.r_[rivals, choose(rng, off, quota - len(rivals))]] = -1
            column[choose(rng, labelled & roll[:, key], quota)] = 1
        return np.arange(len(roll)), targets

    def _describe(self, track: Track, places: Array) -> Array:
        return local_contrast(track.features("stft_8k")[places])

    def _learn(self, data: TrainingData) -> None:
        examples = self._examples(data, data.train)
        svm = self._choose_svm(data, examples, classes=BANDS[0][0], features=BANDS[0][1])
        self.banks_ = [fit_bank(data.pool, examples.part(classes=keys, features=bins), svm) for keys, bins in BANDS]
        self.switching_ = learn_switching(data)

    def _tune(self, data: TrainingData) -> None:
        settings = list(product(_THRESHOLDS, _WEIGHTS if self.smoothing else [1.0]))
        self.threshold_, self.weight_ = best_on_validation(data, self._scores, settings)

    def _scores(self, track: Track, settings: Sequence[tuple[float, float]]) -> list[float]:
        ratios, truth, labelled = self._log_ratios(track), track.roll(), track.frame_labels().labelled
        return [frame_f1(truth, self._roll(ratios - threshold, weight), labelled) for threshold, weight in settings]

    def _hear(self, sound: Sound) -> Posteriors:
        log_odds = self._log_ratios(sound) - self.threshold_
        chances = expit(log_odds)
        return posteriors_of(notes_of_roll(self._roll(log_odds, self.weight_), chances), len(chances), sounding=chances)

    def _log_ratios(self, sound: Sound) -> Array:
        spectra = sound.features("stft_8k")
        features, ratios = local_contrast(spectra), np.full((len(spectra), N_KEYS), NEVER, dtype=np.float32)
        for bank, (keys, bins) in zip(self.banks_, BANDS, strict=True):
            ratios[:, keys] = log_ratios(bank, features[:, bins])
        ratios[~spectra.any(1)] = NEVER
        return ratios

    def _roll(self, log_odds: Array, weight: float) -> Array:
        return smooth(weight * log_odds, self.switching_) if self.smoothing else log_odds > 0
