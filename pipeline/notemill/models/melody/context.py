"""What the context stages see: the verdicts around each candidate, and how it compares with the song's lead.

The surest frames of the last and next few seconds show the lead's register, level and timbre. Measuring against those
mends octave errors, and keeps a lead that the judge has never heard from being called unvoiced throughout.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, uniform_filter1d
from scipy.special import expit

from notemill.dsp.spectra import BINS_PER_SEMITONE
from notemill.models.kernel import KernelSVM
from notemill.models.melody.candidates import REACH, Candidates, spans
from notemill.models.melody.salience import N_PITCHES
from notemill.music import Array

UNJUDGED = -1.5  # The margin of a cell with no candidate.
WIDEST_FRAMES = 801
_OCTAVE = 12 * BINS_PER_SEMITONE
_NEAR_FRAMES = np.array([-12, -7, -4, -2, 2, 4, 7, 12])  # Where a note's start or end would show.
_FAR_FRAMES = np.array([-70, -40, 40, 70])  # Where the notes before and after would.


@dataclass(frozen=True, eq=False)
class Verdicts:
    """One row for each candidate that was judged, in order of frames."""

    frames: Array
    ranks: Array
    contours: Array
    traits: Array
    places: Array  # In the judge's learnt projection, where like sounds lie close.
    margins: Array

    @property
    def positions(self) -> Array:
        return self.contours[:, REACH]

    @property
    def cells(self) -> Array:
        return (self.positions + 0.5).astype(np.int64)


def judge_all(candidates: Candidates, judge: KernelSVM) -> Verdicts:
    frames, ranks = np.nonzero(candidates.worth_judging)
    contours = candidates.contours(frames, ranks)
    rows, traits = candidates.describe(frames, ranks, contours)
    return Verdicts(frames, ranks, contours, traits, judge.project(rows), judge.decision_function(rows))


def reconsidered(candidates: Candidates, verdicts: Verdicts, context: Sequence[KernelSVM]) -> Verdicts:
    """Each SVM in turn gives new margins, from those of the one before."""
    for svm in context:
        verdicts = replace(verdicts, margins=svm.decision_function(context_rows(candidates, verdicts)))
    return verdicts


def context_rows(candidates: Candidates, verdicts: Verdicts) -> Array:
    verdicts = replace(verdicts, margins=verdicts.margins.clip(UNJUDGED, 2))
    by_cell = np.full((len(candidates.position), N_PITCHES), UNJUDGED, dtype=np.float32)
    by_cell[verdicts.frames, verdicts.cells] = verdicts.margins
    best = by_cell.max(axis=1)
    columns = [
        *_margins_around(candidates, verdicts, maximum_filter1d(by_cell, 3, axis=1), best),
        *_likeness_to_lead(candidates, verdicts, best),
        np.c_[candidates.height[verdicts.frames, verdicts.ranks], verdicts.positions / _OCTAVE],
        verdicts.traits,
        verdicts.places,
    ]
    return np.hstack(columns, dtype=np.float32)


def _margins_around(candidates: Candidates, verdicts: Verdicts, by_cell: Array, best: Array) -> list[Array]:
    """The margins along each candidate's contour, at its octaves, and of the best candidates before and after."""
    frames, margins, cells = verdicts.frames, verdicts.margins, verdicts.cells
    by_rank = np.full(candidates.position.shape, UNJUDGED, dtype=np.float32)
    by_rank[frames, verdicts.ranks] = margins
    runner_up = np.sort(by_rank, axis=1)[:, -2]
    along = candidates.along(by_cell, frames, verdicts.contours)
    near, far = ((frames[:, None] + later).clip(0, len(best) - 1) for later in (_NEAR_FRAMES, _FAR_FRAMES))
    return [
        np.c_[margins, np.where(margins == best[frames], runner_up[frames], best[frames]), along.max(axis=1)],
        spans(along),
        spans(candidates.along(by_cell - best[:, None], frames, verdicts.contours)),
        along[:, REACH + np.r_[-1, 1, _NEAR_FRAMES]],
        by_cell[frames[:, None], _octaves(cells)[:, ::2]],
        uniform_filter1d(maximum_filter1d(by_cell, 3, axis=1), 21, axis=0)[far, cells[:, None]],
        best[near],
        uniform_filter1d(best, 21)[far],
        np.stack([_blurred(best, width)[frames] for width in (21, 101, WIDEST_FRAMES)], axis=1),
    ]


def _likeness_to_lead(candidates: Candidates, verdicts: Verdicts, best: Array) -> list[Array]:
    """How each candidate differs from the surest frames around it, in margin, register, level and timbre."""
    frames, margins, positions = verdicts.frames, verdicts.margins, verdicts.positions[:, None]
    sure = expit(4 * margins) * (margins == best[frames])
    winners = sure > 0

    def usual(values: Array, width: int) -> Array:
        sums = np.zeros((len(best), values.shape[1] + 1), dtype=np.float32)
        sums[frames[winners]] = np.c_[values[winners], np.ones(winners.sum())] * sure[winners, None]
        sums = _blurred(sums, width)[frames]
        return sums[:, :-1] / (sums[:, -1:] + 1e-6)

    heard = np.zeros((len(best), N_PITCHES), dtype=np.float32)
    heard[frames, verdicts.cells] = sure
    # The lead's recent pitches, less this very note's, so that a wrong note cannot vouch for itself.
    others = np.maximum(_blurred(heard, WIDEST_FRAMES) * WIDEST_FRAMES - _blurred(heard, 61) * 61, 0)
    others = gaussian_filter1d(others / (others.sum(axis=1, keepdims=True) + 1), 5, axis=1)
    level_and_speed, partials, peaks = np.split(
        verdicts.traits - usual(verdicts.traits, WIDEST_FRAMES), [2, 10], axis=1
    )
    level, away = verdicts.traits[:, :1], verdicts.places - usual(verdicts.places, WIDEST_FRAMES)
    return [
        np.c_[away, np.linalg.norm(away, axis=1)],
        usual(np.c_[margins, candidates.height[frames, verdicts.ranks]], WIDEST_FRAMES),
        *((positions - usual(positions, width)) / _OCTAVE for width in (61, 201, WIDEST_FRAMES)),
        np.sqrt(others[frames[:, None], _octaves(verdicts.cells)]),
        np.c_[level_and_speed, partials.std(axis=1), peaks.mean(axis=1), level - usual(level, 101)],
    ]


def _octaves(cells: Array) -> Array:
    """Each cell between the cells an octave under and over it."""
    return (cells[:, None] + _OCTAVE * np.array([-1, 0, 1])).clip(0, N_PITCHES - 1)


def _blurred(by_frame: Array, width: int) -> Array:
    """A triangular mean that reaches `width` frames either way."""

    def twice(values: Array) -> Array:
        return uniform_filter1d(
            uniform_filter1d(values, width, axis=0, mode="constant"), width, axis=0, mode="constant"
        )

    return (twice(by_frame).T / twice(np.ones(len(by_frame), dtype=np.float32))).T
