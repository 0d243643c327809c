"""Find the offset and drift that put labelled pitch changes where the sound has them.

A short anchor is tried at every offset and drift. The best fit is then refined over spans that double, so the cost
grows with the number of labels and not with its square.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import rfft

from notemill.dsp.peaks import vertex
from notemill.music import FRAMES_PER_S, RATE_HZ, Array, to_frames

MAX_OFFSET_S = 30.0
MAX_DRIFT = 0.02
_RISE_FRAMES = 2  # either side of a change
_ANCHOR_S = 30.0
_ANCHOR_CHANGES = (60, 300)  # least and most
_LONGEST_REACH_S = 180.0  # However late an anchor is, and so however far it may have drifted.
_GROUPS = 32  # Changes this near in a span move as one when it is tilted.
_CLICK_SAMPLES, _CLICK_STEP_S = 256, 0.005


@dataclass(frozen=True, slots=True)
class Clock:
    """Turns a label's time into the audio's: `offset_s + (1 + drift) × time`."""

    offset_s: float = 0.0
    drift: float = 0.0

    def __call__(self, times_s: Array) -> Array:
        return self.offset_s + (1 + self.drift) * times_s


@dataclass(frozen=True, slots=True, eq=False)
class Changes:
    """Moments, in order, at which labels say that a row of the evidence rises (sign 1) or falls (sign -1)."""

    evidence: Array  # (rows, frames)
    times_s: Array
    rows: Array
    signs: Array

    def __len__(self) -> int:
        return len(self.times_s)

    def __getitem__(self, which: slice | Array) -> Changes:
        return replace(self, times_s=self.times_s[which], rows=self.rows[which], signs=self.signs[which])

    def support(self, clock: Clock, reach_frames: int = 0) -> Array:
        """How well the sound bears out each change, at each lag from the clock: (changes, 2 × reach + 1)."""
        reach = reach_frames + _RISE_FRAMES
        frames = to_frames(clock(self.times_s))[:, None] + np.arange(-reach, reach + 1)
        heard = self.evidence[self.rows[:, None], frames.clip(0, self.evidence.shape[1] - 1)].astype(np.float32)
        rise = heard[:, 2 * _RISE_FRAMES :] - heard[:, : -2 * _RISE_FRAMES]
        return rise * self.signs[:, None] / np.sqrt(abs(rise) + 10)  # A few loud notes must not outvote the rest.


def fit_clock(changes: Changes) -> Clock:
    """The clock with the most support, however little that is."""
    clocks, duration_s = [], changes.evidence.shape[1] / FRAMES_PER_S
    for place in (0.0, 0.3, 0.7):  # Music that repeats, or a bad patch of labels, can mislead one anchor.
        first = int(place * len(changes))
        within = np.searchsorted(changes.times_s, changes.times_s[first] + _ANCHOR_S) - first
        last = min(first + int(np.clip(within, *_ANCHOR_CHANGES)), len(changes))
        anchor = changes[first:last]
        reach_s = min(MAX_OFFSET_S + MAX_DRIFT * anchor.times_s[-1], _LONGEST_REACH_S, duration_s)
        # The labels' own clock competes too, lest a repeat that is played louder win the anchor.
        for start_s in (reach_s, 1.0):
            clock = refine(anchor, Clock(), reach_s=start_s, tilt_s=MAX_DRIFT * _span_s(anchor) / 2)
            clocks.append(_extend(changes, clock, first, last))
        if last - first == len(changes):
            break
    return _polish(changes, max(clocks, key=lambda clock: float(changes.support(clock).sum())))


def refine(changes: Changes, clock: Clock, *, reach_s: float, tilt_s: float) -> Clock:
    """The best clock that moves the middle of `changes` by up to `reach_s`, and its ends by up to `tilt_s` more."""
    span_s, middle_s = _span_s(changes), (changes.times_s[0] + changes.times_s[-1]) / 2
    reach, tilt = int(reach_s * FRAMES_PER_S) + 1, int(tilt_s * FRAMES_PER_S)
    group = np.minimum((changes.times_s - changes.times_s[0]) / span_s * _GROUPS, _GROUPS - 1).astype(np.int64)
    tilts = np.arange(-tilt, tilt + 1, 0.5 if tilt < 10 else 2)[: 4 * tilt + 1]
    scores = np.zeros((len(tilts), 2 * reach + 1))
    for number in np.unique(group):
        members = changes[group == number]
        curve = members.support(clock, reach + tilt + 1).sum(axis=0)
        starts = tilt + 1 + tilts * (members.times_s.mean() - middle_s) / (span_s / 2)
        lagged, whole = np.lib.stride_tricks.sliding_window_view(curve, 2 * reach + 1), starts.astype(np.int64)
        part = (starts - whole)[:, None].astype(np.float32)
        scores += lagged[whole] * (1 - part) + lagged[np.minimum(whole + 1, len(lagged) - 1)] * part
    row, lag = np.unravel_index(scores.argmax(), scores.shape)
    drift = tilts[row] / FRAMES_PER_S / (span_s / 2)
    offset_s = (lag + _past_peak(scores[row], int(lag)) - reach) / FRAMES_PER_S - drift * middle_s
    return Clock(float(clock.offset_s + offset_s), float(clock.drift + drift))


def attack_lag_s(audio: Array, onsets_s: Array) -> float | None:
    """How long after the onsets, to within 30 ms, the whole spectrum jumps; None if it does not.

    Pitch takes a long window to hear, which blurs an attack by an amount that depends on the instrument. This does not.
    """
    lags_s = np.arange(-0.04, 0.041, _CLICK_STEP_S)
    starts = np.rint((onsets_s[:: len(onsets_s) // 1000 + 1, None] + lags_s) * RATE_HZ).astype(np.int64)
    starts -= _CLICK_SAMPLES // 2
    starts = starts[(starts[:, 0] >= 0) & (starts[:, -1] <= len(audio) - _CLICK_SAMPLES)]
    if not len(starts):
        return None
    windows = np.lib.stride_tricks.sliding_window_view(audio, _CLICK_SAMPLES)[starts]
    magnitude = np.abs(rfft(windows * np.hanning(_CLICK_SAMPLES).astype(np.float32)))
    level = np.log(magnitude + 0.1 * magnitude.mean() + 1e-20)
    flux = np.maximum(level[:, 2:] - level[:, :-2], 0).mean(axis=(0, 2))
    peak = int(flux.argmax())
    if not 0 < peak < len(flux) - 1 or flux[peak] < 1.5 * flux.min():
        return None
    return float(lags_s[peak + 1] + _CLICK_STEP_S * _past_peak(flux, peak))


def _extend(changes: Changes, clock: Clock, first: int, last: int) -> Clock:
    start_s, end_s = changes.times_s[first], changes.times_s[last - 1]
    while start_s > changes.times_s[0] or end_s < changes.times_s[-1]:
        growth_s = max(end_s - start_s, 1.0) / 2
        start_s, end_s = start_s - growth_s, end_s + growth_s
        inside = changes[np.searchsorted(changes.times_s, start_s) : np.searchsorted(changes.times_s, end_s, "right")]
        clock = refine(inside[:: len(inside) // 2000 + 1], clock, reach_s=0.08, tilt_s=0.08)
    return refine(changes, clock, reach_s=0.04, tilt_s=min(0.04, MAX_DRIFT * _span_s(changes) / 2))


def _polish(changes: Changes, clock: Clock) -> Clock:
    """Place a clock between frames: regress on time the lag at which the support stops growing."""
    leverage = np.c_[np.ones(len(changes)), (changes.times_s - changes.times_s.mean()) / _span_s(changes)]
    for _ in range(3):
        support = changes.support(clock, 2)
        rounding = clock(changes.times_s) * FRAMES_PER_S - to_frames(clock(changes.times_s))
        bend = (2 * support[:, 2] - support[:, 0] - support[:, 4]).mean() / 4
        if bend <= 0:
            break
        lags = (support[:, 3] - support[:, 1]) / 2 / bend - rounding
        shift_s, tilt_s = np.linalg.lstsq(leverage, 0.7 * lags / FRAMES_PER_S)[0].clip(-0.01, 0.01)
        drift = tilt_s / _span_s(changes)
        clock = Clock(float(clock.offset_s + shift_s - drift * changes.times_s.mean()), float(clock.drift + drift))
    return clock


def _span_s(changes: Changes) -> float:
    return max(float(changes.times_s[-1] - changes.times_s[0]), 0.1)


def _past_peak(values: Array, peak: int) -> float:
    """How far the true top of a curve lies from `peak`, the first of its highest samples."""
    return float(vertex(*values[peak - 1 : peak + 2])[0]) if 0 < peak < len(values) - 1 else 0.0
