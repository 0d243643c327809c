"""What is chosen on the validation split: the penalty, the onset lag, thresholds and calibration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.ndimage import correlate1d

from notemill.corpus.track import Track
from notemill.models.scoring import f1
from notemill.models.tied import extents
from notemill.models.tied.cascade import Cascade, Judge
from notemill.models.tied.examples import nearest_proposals, onset_signs
from notemill.music import FRAMES_PER_S, LOWEST_PITCH, Array, Notes, to_frames
from notemill.pool import Pool

_ONSET_THRESHOLDS = np.arange(-0.8, 0.61, 0.05)
_HELD_THRESHOLDS = (-0.9, -0.75, -0.6, -0.45, -0.3, -0.15, 0.0, 0.15)
_START_COSTS = (1e9, 30.0, 12.0, 4.0)
_END_LAGS_S = (0.0, 0.02, 0.04, 0.07, 0.1)
_CALIBRATION_CELLS = 5_000
_MOST_LAG_FRAMES = 1.5


@dataclass(frozen=True, eq=False)
class _Judged:
    margins: Array
    hit: Array
    n_notes: int
    lags_frames: Array


def tune_onsets(
    pool: Pool, tracks: Sequence[Track], cascade: Cascade, judges: Sequence[Judge]
) -> tuple[int, Cascade, list[float]]:
    """The best judge's index, the cascade with it and its threshold and lag, and its (slope, bias) to log-odds."""
    trials = [pool.map(_judge_track, tracks, replace(cascade, judge=judge)) for judge in judges]
    curves = np.array([np.mean([_f1_curve(track) for track in trial], axis=0) for trial in trials])
    best, threshold = _best_by_vote(curves, (1, 2, 3, 2, 1), axis=1)
    lags = np.concatenate([track.lags_frames for track in trials[best]])
    lag = np.clip(cascade.lag_frames + (np.median(lags) if len(lags) else 0), -_MOST_LAG_FRAMES, _MOST_LAG_FRAMES)
    tuned = replace(
        cascade, judge=judges[best], onset_threshold=float(_ONSET_THRESHOLDS[threshold]), lag_frames=float(lag)
    )
    margins, hits = (np.concatenate([getattr(t, name) for t in trials[best]]) for name in ("margins", "hit"))
    return best, tuned, platt(margins[margins > -1], hits[margins > -1])


def tune_extents(
    pool: Pool, tracks: Sequence[Track], cascade: Cascade, pedal: bool
) -> tuple[tuple[float, float, float], list[float]]:
    """The held threshold, start cost and end lag with the best sum of frame and onset F1, and the calibration."""
    scores, margins, truths = zip(*pool.map(_score_extents, tracks, cascade, pedal), strict=True)
    grids = _HELD_THRESHOLDS, _START_COSTS, _END_LAGS_S
    threshold, cost, lag = _best_by_vote(np.mean(scores, axis=0).reshape([*map(len, grids)]), (1, 2, 1), axis=0)
    best = _HELD_THRESHOLDS[threshold], _START_COSTS[cost], _END_LAGS_S[lag]
    return best, platt(np.concatenate(margins), np.concatenate(truths))


def platt(margins: Array, truths: Array) -> list[float]:
    """The slope and bias that turn margins into log-odds. Four imagined examples keep a tiny split sane."""
    from sklearn.linear_model import LogisticRegression

    x, y = np.r_[margins, -1, -0.1, 0.1, 1], np.r_[truths, False, True, False, True]
    fitted = LogisticRegression(C=10).fit(x[:, None], y)
    return [float(fitted.coef_[0, 0]), float(fitted.intercept_[0])]


def _best_by_vote(scores: Array, votes: Sequence[int], *, axis: int) -> list[int]:
    """Where scores peak once neighbouring thresholds vote, so that a chance spike on a small split does not win."""
    voted = correlate1d(scores, votes, axis=axis, mode="nearest")
    return [int(index) for index in np.unravel_index(np.argmax(voted), voted.shape)]


def _attacks(track: Track, labelled: Array) -> Notes:
    notes = track.notes()
    return notes[~notes.tied & labelled[to_frames(notes.onset_s).clip(0, len(labelled) - 1)]]


def _judge_track(track: Track, cascade: Cascade) -> _Judged:
    labelled = track.frame_labels().labelled
    notes, onsets = _attacks(track, labelled), cascade.run(track.features("spectra"))[0]
    onsets = onsets[labelled[onsets.frames.clip(0, len(labelled) - 1)]]
    apart = nearest_proposals(onsets.times_in_frames, onsets.keys, notes)[1]
    hit = onset_signs(onsets.times_in_frames, onsets.keys, notes) > 0
    return _Judged(onsets.margins, hit, len(notes), apart[np.abs(apart) < 5])


def _f1_curve(track: _Judged) -> list[float]:
    return [f1(track.hit[track.margins > t].sum(), track.n_notes, (track.margins > t).sum()) for t in _ONSET_THRESHOLDS]


def _score_extents(track: Track, cascade: Cascade, pedal: bool) -> tuple[list[float], Array, Array]:
    labelled = track.frame_labels().labelled
    attacks, truth = _attacks(track, labelled), track.notes().roll(len(labelled), pedal=pedal)[labelled]
    onsets, _struck, held = cascade.run(track.features("spectra"))
    onsets = cascade.accepted(onsets)
    scores = []
    for threshold, cost in product(_HELD_THRESHOLDS, _START_COSTS):
        notes = extents.draw_notes(held, onsets, onsets.margins, held_threshold=threshold, start_cost=cost)
        judged = notes[labelled[to_frames(notes.onset_s).clip(0, len(labelled) - 1)]]
        n_hits = (onset_signs(judged.onset_s * FRAMES_PER_S, judged.pitch - LOWEST_PITCH, attacks) > 0).sum()
        for lag_s in _END_LAGS_S:
            roll = extents.lengthened(notes, lag_s).roll(len(labelled))[labelled]
            frame_f1 = f1(*(int(np.count_nonzero(cells)) for cells in (roll & truth, truth, roll)))
            scores.append(frame_f1 + f1(n_hits, len(attacks), len(judged)))
    asked = np.flatnonzero(held[labelled] > -1.2)
    asked = asked[:: len(asked) // _CALIBRATION_CELLS + 1]
    return scores, held[labelled].ravel()[asked], truth.ravel()[asked]
