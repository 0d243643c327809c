"""The melody model: a linear SVM proposes pitches, kernel SVMs judge them, and Viterbi picks one a frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from notemill.corpus.track import Track
from notemill.dsp.f0_notes import notes_of_f0
from notemill.dsp.spectra import pitch_spectra
from notemill.dsp.viterbi import candidate_viterbi, two_state_viterbi
from notemill.models.base import TrainingData, Transcriber
from notemill.models.kernel import KernelSVM, fit_kernel_svms
from notemill.models.melody import examples, salience
from notemill.models.melody.candidates import N_CANDIDATES, Candidates
from notemill.models.melody.context import WIDEST_FRAMES, judge_all, reconsidered
from notemill.models.shares import in_groups, sample_hours
from notemill.models.solver import fit_svm
from notemill.music import LOWEST_PITCH, N_KEYS, Array, Posteriors, midi_to_hz, to_frames

_NEVER = -3.0  # The margin of a candidate that was not judged.
_BLOCK_FRAMES = 12_000
_COST_PER_SEMITONE, _LEAP_COST = 0.5, 3.0
_THRESHOLD_SHARES = np.arange(0.1, 0.56, 0.05)
_SUREST_PERCENTILE, _LOWEST_THRESHOLD = 97, -0.7
_SUREST_MARGIN = 1.5  # A solo scores far higher, and would raise the threshold over its own soft notes.
_SWITCH_COSTS = (0.5, 1.5, 4.0)
_MARGIN_TO_LOG_ODDS = 3.0
_JUDGE_PENALTY = 0.5
_SALIENCE_HOURS, _CONTEXT_HOURS = 0.5, 2.5  # Enough audio for each small stage.
_N_CONTEXT_SVMS = 2
_OVERLAP_FRAMES = _N_CONTEXT_SVMS * WIDEST_FRAMES  # Of blocks: as far as the context reaches.


@dataclass(kw_only=True, eq=False, repr=False)
class MelodySVM(Transcriber):
    """`landmarks` sizes the main kernel SVM, which trains on about `max_examples` candidates."""

    task = "melody"
    feature_sets = ("spectra",)
    hears_one_note = True

    landmarks: Annotated[int, Field(ge=20, le=6000)] = 600
    max_examples: Annotated[int, Field(ge=1000)] = 1_500_000
    seed: int = 0

    def hear(self, audio: Array) -> Posteriors:
        return self._hear(pitch_spectra(audio))

    def hear_track(self, track: Track) -> Posteriors:
        return self._hear(track.features())

    def _fit(self, data: TrainingData) -> None:
        pool, groups = data.pool, in_groups(sample_hours(data.train, _SALIENCE_HOURS))
        parts = pool.keep(examples.for_salience, groups, self.seed, label="Gathering pitches")
        weights = fit_svm(pool, parts, n_features=salience.N_FEATURES, penalty=10.0, tolerance=1e-4)
        self.salience_ = weights.astype(np.float32)
        scoring = salience.scoring_matrix(self.salience_)

        per_frame = self.max_examples / sum(track.n_frames for track in data.train)
        parts = pool.keep(
            examples.for_judge, in_groups(data.train), scoring, per_frame, self.seed, label="Gathering candidates"
        )
        (judge,) = fit_kernel_svms(
            pool,
            parts,
            n_landmarks=self.landmarks,
            penalties=(_JUDGE_PENALTY,),
            seed=self.seed,
            label="Training the judge",
        )
        self.judge_ = judge.arrays()

        # Each learns on tracks of its own, where the one before it errs as it will on new music.
        tracks = sample_hours(data.train, _N_CONTEXT_SVMS * _CONTEXT_HOURS)
        context: list[KernelSVM] = []
        for turn in range(_N_CONTEXT_SVMS):
            groups = in_groups(tracks[turn::_N_CONTEXT_SVMS] or tracks)
            parts = pool.keep(
                examples.for_context, groups, scoring, judge, tuple(context), self.seed, label="Gathering context"
            )
            context += fit_kernel_svms(
                pool,
                parts,
                n_landmarks=self.landmarks // 2,
                n_dimensions=46,
                penalties=(1.0,),
                seed=self.seed,
                label="Training on context",
            )
        self.context_ = [svm.arrays() for svm in context]

        settings = list(product(_THRESHOLD_SHARES.round(2).tolist(), _SWITCH_COSTS))
        (totals,) = pool.sum(self._accuracies, data.validation, settings, label="Tuning voicing")
        self.voicing_ = list(settings[int(np.argmax(totals))])

    def _accuracies(self, track: Track, settings: Sequence[tuple[float, float]]) -> tuple[Array]:
        """A track's overall accuracy at each setting of `_voiced`."""
        (pitch, margin), (truth, labelled) = self._best_line(track.features()), examples.melody_of(track)
        voiced = _voiced(margin, settings)
        right = np.where(voiced, (np.abs(pitch - truth) < 0.5)[:, None], (truth == 0)[:, None])
        return (right[labelled].mean(axis=0),)

    def _hear(self, spectra: Array) -> Posteriors:
        pitch, margin = self._best_line(spectra)
        voiced = _voiced(margin, [self.voicing_])[:, 0] & (pitch > 0)
        f0_hz = np.where(pitch > 0, np.where(voiced, 1, -1) * midi_to_hz(pitch), 0)
        chance = expit(_MARGIN_TO_LOG_ODDS * margin)
        notes = notes_of_f0(f0_hz, chance)
        sounding, struck = np.zeros((2, len(pitch), N_KEYS), dtype=np.float32)
        (frames,) = np.nonzero(pitch)
        sounding[frames, np.rint(pitch[frames]).astype(np.int64) - LOWEST_PITCH] = chance[frames]
        struck[to_frames(notes.onset_s), notes.pitch - LOWEST_PITCH] = notes.confidence
        return Posteriors(sounding, struck, notes, f0_hz=f0_hz)

    def _best_line(self, spectra: Array) -> tuple[Array, Array]:
        """The likeliest pitch of each frame, 0 in silence, and its margin."""
        pitch = np.zeros((len(spectra), N_CANDIDATES), dtype=np.float32)
        margins = np.full_like(pitch, _NEVER)
        scoring, judge = salience.scoring_matrix(self.salience_), KernelSVM(**self.judge_)
        context = [KernelSVM(**arrays) for arrays in self.context_]
        for first in range(0, len(spectra), _BLOCK_FRAMES):
            start = max(0, first - _OVERLAP_FRAMES)
            candidates = Candidates.of(spectra[start : first + _BLOCK_FRAMES + _OVERLAP_FRAMES], *scoring)
            verdicts = reconsidered(candidates, judge_all(candidates, judge), context)
            found = np.full_like(candidates.height, _NEVER)
            found[verdicts.frames, verdicts.ranks] = verdicts.margins
            block, own = slice(first, first + _BLOCK_FRAMES), slice(first - start, first - start + _BLOCK_FRAMES)
            pitch[block], margins[block] = candidates.pitch[own], found[own]
        chosen = np.arange(len(pitch)), candidate_viterbi(pitch, margins, _COST_PER_SEMITONE, _LEAP_COST)
        heard = spectra.any(axis=1) & (margins[chosen] > _NEVER)
        line = pitch[chosen]
        steadied = gaussian_filter1d(line, 1)  # It takes out jitter, but must not round off a leap.
        return np.where(np.abs(steadied - line) < 0.4, steadied, line) * heard, np.where(heard, margins[chosen], _NEVER)


def _voiced(margin: Array, settings: Sequence[Sequence[float]]) -> Array:
    """(frames, settings): the voicing for each pair of a threshold share and a switching cost.

    The threshold lies that share of the way from a plain no, at -1, to the recording's surest frames. So a song's
    interlude is held to its singer's standard, and an unfamiliar lead only to its own.
    """
    shares, costs = np.array(settings).T
    heard = margin[margin > _NEVER]
    surest = min(np.percentile(heard, _SUREST_PERCENTILE), _SUREST_MARGIN) if len(heard) else 0.0
    return two_state_viterbi(margin[:, None] - np.maximum(shares * (surest + 1) - 1, _LOWEST_THRESHOLD), costs, costs)
