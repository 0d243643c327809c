"""`tied-svm` for the notes task: one cascade of SVMs, shared by all 88 keys."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from notemill.corpus.track import Track
from notemill.dsp.spectra import pitch_spectra
from notemill.errors import UsageError
from notemill.models.base import TrainingData, Transcriber
from notemill.models.kernel import KernelSVM, fit_kernel_svms
from notemill.models.shares import in_groups, sample_hours
from notemill.models.solver import fit_svm
from notemill.models.tied import examples, extents, tuning
from notemill.models.tied.cascade import Cascade, Judge
from notemill.models.tied.proposals import LINEAR_TAPS
from notemill.music import FRAMES_PER_S, N_KEYS, Array, Posteriors

_LINEAR_HOURS, _LINEAR_ROWS = 1.0, 200_000  # The linear heads have few weights, so a sample settles them.
_LINEAR_PENALTY = 2000.0  # In the spectra's steps.
_SCREEN_HOURS, _SCREEN_ROWS = 2.0, 600_000
_TIMING_HOURS, _TIMING_PENALTY = 0.7, 1e5
_HELD_HOURS, _HELD_ROWS = 2.5, 600_000
_VALIDATION_HOURS, _EXTENT_VALIDATION_HOURS = 1.0, 0.3
_FAINT_ONSET = 0.1  # The most probability that the linear head alone gives an onset.
_FAINT_CALIBRATION = (3.0, -1.0)


class TiedSVM(Transcriber):
    """Linear SVMs propose onsets, an RBF SVM judges them, and two more find where each note ends.

    `landmarks` is the size of the judge's kernel: more is slower and more accurate. `max_examples` bounds the memory
    that the workers need between them. One of `penalties` is chosen on the validation split.
    """

    feature_sets = ("spectra",)

    def __init__(
        self,
        landmarks: Annotated[int, Field(ge=20, le=6000)] = 600,
        max_examples: Annotated[int, Field(ge=1000)] = 1_000_000,
        penalties: Annotated[tuple[Annotated[float, Field(gt=0)], ...], Field(min_length=1)] = (1.0, 0.2),
        seed: int = 0,
    ) -> None:
        self.landmarks = landmarks
        self.max_examples = max_examples
        self.penalties = penalties
        self.seed = seed

    def hear(self, audio: Array) -> Posteriors:
        return self.hear_spectra(pitch_spectra(audio))

    def hear_track(self, track: Track) -> Posteriors:
        return self.hear_spectra(track.features("spectra"))

    def hear_spectra(self, spectra: Array, *, judge: Judge | None = None) -> Posteriors:
        """As `hear`, from stored features. `judge` stands in for the kernel SVM: proposals' rows to their margins."""
        if not spectra.any():
            return Posteriors(*np.zeros((2, len(spectra), N_KEYS), dtype=np.float32))
        cascade = self.cascade() if judge is None else replace(self.cascade(), judge=judge)
        onsets, struck, held = cascade.run(spectra)
        _probability(struck, _FAINT_CALIBRATION, out=struck)  # In place, as an hour of scores is 127 MB.
        struck *= _FAINT_ONSET
        at = onsets.frames.clip(0, len(spectra) - 1), onsets.keys
        struck[at] = np.maximum(struck[at], _probability(onsets.margins, self.onset_calibration_))
        onsets = cascade.accepted(onsets)
        confidence = _probability(onsets.margins, self.onset_calibration_)
        notes = extents.draw_notes(
            held, onsets, confidence, held_threshold=self.held_threshold_, start_cost=self.start_cost_
        )
        notes = extents.lengthened(notes, self.end_lag_s_).excerpt(0, len(spectra) / FRAMES_PER_S)
        return Posteriors(_probability(held, self.held_calibration_, out=held), struck, notes)

    def cascade(self) -> Cascade:
        """The fitted stages."""
        return Cascade(
            self.linear_,
            KernelSVM(**self.screen_),
            self.timing_,
            KernelSVM(**self.judge_).decision_function,
            self.onset_threshold_,
            self.lag_frames_,
            tuple(KernelSVM(**arrays) for arrays in self.held_),
        )

    def _fit(self, data: TrainingData) -> None:
        if all(track.positive_only for track in data.train):
            raise UsageError("Every training track is positive-only, so none shows what is no note. Add a source.")
        validation = sample_hours([t for t in data.validation if not t.positive_only] or data.train, _VALIDATION_HOURS)
        heads = {"sounding": examples.sounding_examples, "struck": examples.struck_examples}
        self.linear_ = np.array([self._fit_linear(data, name, gather) for name, gather in heads.items()])
        screen = self._fit_screen(data, Cascade(self.linear_))
        self.screen_, self.timing_ = screen.arrays(), self._fit_timing(data, Cascade(self.linear_, screen))
        cascade = Cascade(self.linear_, screen, self.timing_)

        judges = self._fit_judges(data, cascade)
        best, cascade, self.onset_calibration_ = tuning.tune_onsets(
            data.pool, validation, cascade, [judge.decision_function for judge in judges]
        )
        self.judge_, self.penalty_ = judges[best].arrays(), sorted(self.penalties, reverse=True)[best]
        self.onset_threshold_, self.lag_frames_ = cascade.onset_threshold, cascade.lag_frames

        for label in ("note ends", "how note ends agree"):
            cascade = replace(cascade, held=(*cascade.held, self._fit_held(data, cascade, label)))
        self.held_ = [svm.arrays() for svm in cascade.held]
        (self.held_threshold_, self.start_cost_, self.end_lag_s_), self.held_calibration_ = tuning.tune_extents(
            data.pool, sample_hours(validation, _EXTENT_VALIDATION_HOURS), cascade, data.pedal
        )

    def _fit_linear(self, data: TrainingData, name: str, gather: examples.Gather) -> Array:
        parts = self._collect(data, gather, _LINEAR_ROWS, _LINEAR_HOURS, f'Sampling "{name}" frames')
        penalty = _LINEAR_PENALTY * np.eye(len(LINEAR_TAPS))
        label = f'Fitting the "{name}" SVM'
        return fit_svm(data.pool, parts, n_features=len(LINEAR_TAPS), penalty=penalty, tolerance=1e-3, label=label)

    def _fit_screen(self, data: TrainingData, cascade: Cascade) -> KernelSVM:
        gather = partial(examples.onset_examples, cascade)
        parts = self._collect(data, gather, _SCREEN_ROWS, _SCREEN_HOURS, "Sampling onset proposals")
        (screen,) = fit_kernel_svms(
            data.pool,
            parts,
            n_landmarks=min(self.landmarks, 256),
            n_dimensions=46,
            epochs=4,
            seed=self.seed,
            label="Fitting the onset screen",
        )
        return screen

    def _fit_timing(self, data: TrainingData, cascade: Cascade) -> Array:
        groups = in_groups(sample_hours(data.train, _TIMING_HOURS))
        gram, moment = data.pool.sum(examples.timing_sums, groups, cascade, data.pedal, label="Fitting onset times")
        ridge = np.diag(np.r_[np.full(len(moment) - 1, _TIMING_PENALTY), 1e-3])
        return np.asarray(np.linalg.solve(gram + ridge, moment), dtype=np.float32)

    def _fit_judges(self, data: TrainingData, cascade: Cascade) -> list[KernelSVM]:
        gather = partial(examples.onset_examples, cascade)
        parts = self._collect(data, gather, self.max_examples, math.inf, "Mining hard proposals")
        return fit_kernel_svms(
            data.pool,
            parts,
            n_landmarks=self.landmarks,
            n_dimensions=94,
            epochs=8,
            penalties=sorted(self.penalties, reverse=True),
            seed=self.seed,
            label="Fitting the onset judge",
        )

    def _fit_held(self, data: TrainingData, cascade: Cascade, label: str) -> KernelSVM:
        parts = self._collect(
            data, partial(examples.held_examples, cascade), _HELD_ROWS, _HELD_HOURS, "Sampling held keys"
        )
        (held,) = fit_kernel_svms(
            data.pool,
            parts,
            n_landmarks=min(self.landmarks, 200),
            n_dimensions=30,
            penalties=(1.0,),
            seed=self.seed,
            label=f"Fitting {label}",
        )
        return held

    def _collect(self, data: TrainingData, gather: examples.Gather, n_rows: int, hours: float, label: str) -> list[Any]:
        """Examples from a sample of the training tracks, left on the workers."""
        tracks = sample_hours(data.train, hours)
        labelled_s = sum(track.row["labelled_s"] for track in tracks)
        rows_per_s = min(n_rows, self.max_examples) / labelled_s
        return data.pool.keep(
            examples.collect, in_groups(tracks), gather, rows_per_s, data.pedal, self.seed, label=label
        )


def _probability(margins: Array, calibration: Sequence[float], *, out: Array | None = None) -> Array:
    """The logistic function of the calibrated margins, through tanh, which cannot overflow."""
    slope, bias = calibration
    values: Array = np.multiply(margins, slope / 2, out=out, dtype=np.float32)
    values += bias / 2
    np.tanh(values, out=values)
    values += 1
    values /= 2
    return values
