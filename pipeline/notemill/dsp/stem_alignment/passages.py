"""From rough paths to passages: runs of the stem that follow the mix on one smooth clock. Times are feature steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d

from notemill.dsp.dtw import Stretch, row_lengths
from notemill.dsp.peaks import highest_peaks
from notemill.dsp.stem_alignment.features import likeness
from notemill.dsp.stem_alignment.search import straight_match
from notemill.music import Array

_ANCHOR_STEPS, _ANCHOR_HOP = 40, 12
_MAX_SPEED_ERROR = 0.1
_SAME_CLOCK_STEPS, _SAME_CLOCK_DRIFT = 2.0, 0.01
_STRAIGHT_STEPS = 0.25  # Anchors that scatter this little about a line (5 ms) are taken to lie on it.
_REACH_STEPS = 150  # How far a passage may grow past its anchors.
_MIN_ANCHORS = 3
_REST_LENGTH = 0.3  # Of a row of features.
_OWN_SPEED_STEPS = 250  # A shorter passage cannot measure its own speed as well as the whole stem does.
_OVER_CHANCE = 0.35  # A step belongs to a passage if it is at least this alike, relative to the passage's mean.


@dataclass(frozen=True, slots=True, eq=False)
class Passage:
    """Stem steps `start` to `stop` run at `speed` mix steps each, with `lags` added at the `anchors`."""

    start: int
    stop: int
    speed: float
    anchors: Array
    lags: Array

    def __len__(self) -> int:
        return self.stop - self.start

    def mix_steps(self, stem_steps: Array) -> Array:
        return self.speed * stem_steps + np.interp(stem_steps, self.anchors, self.lags)

    def likeness(self, stem: Array, mix: Array, *, lag: float = 0) -> Array:
        return likeness(stem[self.start : self.stop], mix, self.mix_steps(np.arange(self.start, self.stop)) + lag)


def find_passages(stem: Array, mix: Array, paths: list[tuple[Array, Array]]) -> list[Passage]:
    """Pin the paths down a window at a time, then part the anchors wherever the clock jumps and smooth each run."""
    speed = _median_speed([np.c_[steps, mix_steps][::_ANCHOR_HOP] for steps, mix_steps in paths])
    for _ in range(2):  # A truer speed sharpens every window's peak.
        by_path = [_anchors(stem, mix, steps, mix_steps, speed) for steps, mix_steps in paths]
        speed = _median_speed(by_path)
    runs = _runs(np.concatenate([np.zeros((0, 3)), *by_path]), speed)
    return [_smoothed(run, speed) for run in runs]


def fragments_between(stem: Array, mix: Array, passages: list[Passage]) -> list[Passage]:
    """A candidate for each gap that the passages leave: a phrase too short or faint for the rough search."""
    speed = max(passages, key=len).speed
    edges = [(step, int(each.mix_steps(np.array(step)))) for each in passages for step in (each.start, each.stop)]
    corners = np.clip([(0, 0), *edges, (len(stem), len(mix))], 0, (len(stem), len(mix))).tolist()
    fragments = []
    for (x_start, y_start), (x_stop, y_stop) in zip(corners[::2], corners[1::2], strict=True):
        found = straight_match(stem, mix, Stretch(x_start, x_stop, y_start, y_stop), speed)
        if found:
            lag = (found.y_start + found.y_stop - speed * (found.x_start + found.x_stop)) / 2
            fragments.append(Passage(found.x_start, found.x_stop, speed, np.zeros(1), np.array([lag])))

    def is_new(fragment: Passage) -> bool:
        """One on a passage's own clock is taken in when that passage grows."""
        at = np.array(fragment.start)
        return all(abs(each.mix_steps(at) - fragment.mix_steps(at)) > _SAME_CLOCK_STEPS for each in passages)

    return list(filter(is_new, fragments))


def with_exact_ends(stem: Array, mix: Array, passages: list[Passage]) -> list[Passage]:
    """Grow or trim each passage to where it stops matching, so that none overlap in the stem or in the mix."""
    sounding = row_lengths(stem)
    wide, gains = [], []
    for index, passage in enumerate(passages):
        chance = _OVER_CHANCE * passage.likeness(stem, mix).sum() / sounding[passage.start : passage.stop].sum()
        # A rest matches anything, so a passage runs on through it as far as its neighbour.
        start = min(passage.start, passages[index - 1].stop if index else 0) - _REACH_STEPS
        stop = max(passage.stop, passages[index + 1].start if index + 1 < len(passages) else len(stem)) + _REACH_STEPS
        grown = replace(passage, start=max(start, 0), stop=min(stop, len(stem)))
        # A loud step must beat chance. A rest gains a little, so that it is kept.
        loudness = np.maximum(sounding[grown.start : grown.stop] - _REST_LENGTH, -0.05)
        gain = grown.likeness(stem, mix) - chance * loudness / (1 - _REST_LENGTH)
        wide.append(grown)
        gains.append(np.r_[0, np.cumsum(gain)])

    def cuts(index: int, *, late: bool) -> tuple[Array, Array]:
        """Where a passage might stop (or start), and what it gains by each."""
        steps = np.arange(wide[index].start, wide[index].stop + 1)
        middle = (passages[index].start + passages[index].stop) // 2
        side = steps >= middle if late else steps <= middle
        return steps[side], gains[index][side] * (1 if late else -1)

    (first, first_gain), (last, last_gain) = cuts(0, late=False), cuts(len(passages) - 1, late=True)
    edges = [first[first_gain.argmax()]]
    for index, (earlier, later) in enumerate(pairwise(passages)):
        (stops, stop_gain), (starts, start_gain) = cuts(index, late=True), cuts(index + 1, late=False)
        n_allowed = np.minimum(
            np.searchsorted(stops, starts, "right"),
            np.searchsorted(earlier.mix_steps(stops), later.mix_steps(starts), "right"),
        )
        best = int(np.argmax(start_gain + np.r_[-np.inf, np.maximum.accumulate(stop_gain)][n_allowed]))
        best = best if n_allowed[best] else len(starts) - 1  # Where no cut parts them, the latest comes nearest.
        edges += [stops[stop_gain[: max(n_allowed[best], 1)].argmax()], starts[best]]
    edges.append(last[last_gain.argmax()])
    cut = zip(passages, edges[::2], edges[1::2], strict=True)
    return [replace(passage, start=int(start), stop=int(stop)) for passage, start, stop in cut if stop > start]


def _median_speed(paths: list[Array]) -> float:
    """The usual slope of rows of (stem step, mix step), each measured across a few seconds of one path."""
    slopes = []
    for path in paths:
        # Close enough together that most pairs lie on one side of any cut that the path has warped over.
        if apart := min((len(path) + 3) // 5, 40):
            moves = path[apart:] - path[:-apart]
            slopes.append(moves[:, 1] / moves[:, 0])
    speed = np.median(np.concatenate(slopes)) if slopes else 1.0
    return float(np.clip(speed, 1 - _MAX_SPEED_ERROR, 1 + _MAX_SPEED_ERROR))


def _anchors(stem: Array, mix: Array, steps: Array, rough: Array, speed: float) -> Array:
    """Rows of (stem step, mix step, weight): where each window fits best near the path, and how sharply."""
    lags = np.arange(-15, 16)
    anchors: list[tuple[float, float, float]] = []
    for first in range(0, len(steps) - _ANCHOR_STEPS // 2, _ANCHOR_HOP):
        window = steps[first : first + _ANCHOR_STEPS]
        energy = row_lengths(stem[window]) ** 2
        if energy.sum() < 0.25 * _ANCHOR_STEPS:
            continue
        expected = speed * window + np.median(rough[first : first + _ANCHOR_STEPS] - speed * window)
        nearest = np.rint(expected).astype(np.int64)
        span = np.arange(nearest[0] + lags[0], nearest[-1] + lags[-1] + 1)
        products = stem[window] @ mix.take(span, axis=0, mode="clip").T
        by_lag = np.take_along_axis(products, nearest[:, None] + lags - span[0], axis=1).sum(axis=0)
        position = float(highest_peaks(by_lag[None], 1)[0][0, 0])
        if peak := round(position):
            sharpness = 2 * by_lag[peak] - by_lag[peak - 1] - by_lag[peak + 1]
            centre, mix_centre = np.average([window, nearest], axis=1, weights=energy)
            if not anchors or centre > anchors[-1][0] + 1:
                anchors.append((centre, mix_centre + lags[0] + position, sharpness))
    return np.array(anchors).reshape(-1, 3)


def _runs(anchors: Array, speed: float) -> list[Array]:
    """Chain anchors that keep one clock. Strays are dropped, and the run that they interrupted carries on."""

    def chained(pieces: list[Array]) -> list[Array]:
        runs: list[list[Array]] = []
        for piece in pieces:
            stem_gap, mix_gap, _ = piece[0] - runs[-1][-1][-1] if runs else (0, np.inf, 0)
            if abs(mix_gap - speed * stem_gap) > _SAME_CLOCK_STEPS + _SAME_CLOCK_DRIFT * min(stem_gap, 250):
                runs.append([])
            runs[-1].append(piece)
        return [np.concatenate(run) for run in runs]

    return chained([run for run in chained(list(anchors[:, None])) if len(run) >= _MIN_ANCHORS])


def _smoothed(run: Array, speed: float) -> Passage:
    """A straight line through the anchors if one will do, or else a curve that follows the wow of a tape or disc."""
    at, mix_steps, weights = run.T
    start, stop = int(at[0]), int(at[-1]) + 1
    if stop - start > _OWN_SPEED_STEPS:
        speed = float(np.polyfit(at, mix_steps, 1, w=weights)[0])
    lags = mix_steps - speed * at
    usual = np.average(lags, weights=weights**2)
    curve = gaussian_filter1d(lags * weights**2, 1.5) / gaussian_filter1d(weights**2, 1.5)
    if np.average((curve - usual) ** 2, weights=weights**2) <= _STRAIGHT_STEPS**2 and np.ptp(curve) < 3:
        curve = np.full(len(at), usual)
    return Passage(start, stop, speed, at, curve)
