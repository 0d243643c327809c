"""What the third stage sees: the judge's verdicts around each candidate, and how it compares with the song's lead.

The surest frames of the last and next few seconds show the lead's register, level and timbre. Measuring against those
mends octave errors, and keeps a lead that the judge has never heard from being called unvoiced throughout.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, uniform_filter1d
from scipy.special import expit

from notemill.models.kernel import KernelSVM
from notemill.models.melody.candidates import REACH, Candidates, spans
from notemill.models.melody.salience import N_PITCHES
from notemill.music import Array

UNJUDGED = -1.5  # The margin of a cell with no candidate.
WIDEST_FRAMES = 801


@dataclass(frozen=True, eq=False)
class Verdicts:
    """One row for each candidate that was judged, in order of frames."""

    frames: Array
    ranks: Array
    contours: Array
    traits: Array
    margins: Array


def judge_all(candidates: Candidates, judge: KernelSVM) -> Verdicts:
    frames, ranks = np.nonzero(candidates.worth_judging)
    contours = candidates.contours(frames, ranks)
    rows, traits = candidates.describe(frames, ranks, contours)
    return Verdicts(frames, ranks, contours, traits, judge.decision_function(rows))


def context_rows(candidates: Candidates, verdicts: Verdicts) -> Array:
    frames, margins = verdicts.frames, verdicts.margins.clip(UNJUDGED, 2)
    n_frames, position = len(candidates.position), verdicts.contours[:, REACH]
    cells = (position + 0.5).astype(np.int64)
    by_cell = np.full((n_frames, N_PITCHES), UNJUDGED, dtype=np.float32)
    by_cell[frames, cells] = margins
    best = by_cell.max(axis=1)
    by_rank = np.full(candidates.position.shape, UNJUDGED, dtype=np.float32)
    by_rank[frames, verdicts.ranks] = margins
    runner_up = np.sort(by_rank, axis=1)[:, -2]
    by_cell = maximum_filter1d(by_cell, 3, axis=1)
    along = candidates.along(by_cell, frames, verdicts.contours)
    behind = candidates.along(by_cell - best[:, None], frames, verdicts.contours)
    sure = expit(4 * margins) * (margins == best[frames])

    def usual(values: Array, width: int) -> Array:
        """The mean of the candidates' values over the surest frames around each row."""
        sums = np.zeros((n_frames, values.shape[1] + 1))
        winners = sure > 0
        sums[frames[winners]] = np.c_[values[winners], np.ones(winners.sum())] * sure[winners, None]
        sums = _blurred(sums, width)[frames]
        return sums[:, :-1] / (sums[:, -1:] + 1e-9)

    unlike = verdicts.traits - usual(verdicts.traits, WIDEST_FRAMES)
    heard = np.zeros((n_frames, N_PITCHES), dtype=np.float32)
    heard[frames, cells] = sure
    # The lead's recent pitches, less this very note's, so that a wrong note cannot vouch for itself.
    others = np.maximum(_blurred(heard, WIDEST_FRAMES) * WIDEST_FRAMES - _blurred(heard, 61) * 61, 0)
    others = gaussian_filter1d(others / (others.sum(axis=1, keepdims=True) + 1), 5, axis=1)
    octaves = (cells[:, None] + np.array([-36, 0, 36])).clip(0, N_PITCHES - 1)
    columns = [
        2 * np.c_[margins, np.where(margins == best[frames], runner_up[frames], best[frames])],
        1.5 * spans(along),
        spans(behind),
        np.c_[along.max(axis=1), along[:, REACH - 1], along[:, REACH + 1]],
        by_cell[frames[:, None], octaves[:, ::2]],
        np.stack([_blurred(best, width)[frames] for width in (21, 101, WIDEST_FRAMES)], axis=1),
        2 * usual(np.c_[margins, candidates.height[frames, verdicts.ranks]], WIDEST_FRAMES),
        *((position[:, None] - usual(position[:, None], width)) / 24 for width in (61, 201, WIDEST_FRAMES)),
        8 * np.sqrt(others[frames[:, None], octaves]),
        2 * np.c_[unlike[:, :2], verdicts.traits[:, :2], unlike[:, 2:10].std(axis=1), unlike[:, 10:].mean(axis=1)],
        2 * (verdicts.traits[:, :1] - usual(verdicts.traits[:, :1], 101)),
        np.c_[candidates.height[frames, verdicts.ranks], position / 48],
    ]
    return np.hstack(columns, dtype=np.float32)


def _blurred(by_frame: Array, width: int) -> Array:
    """A triangular mean that reaches `width` frames either way."""
    once = uniform_filter1d(by_frame, width, axis=0, mode="constant")
    inside = uniform_filter1d(
        uniform_filter1d(np.ones(len(by_frame), dtype=np.float32), width, mode="constant"), width, mode="constant"
    )
    return (uniform_filter1d(once, width, axis=0, mode="constant").T / inside).T
