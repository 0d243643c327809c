"""The inner loops of Landau's EM: the interference model, the search for a labelling, and the templates' gradient.

A recording is cut into segments, each seen through a few spectra: `observed` is (segments, views, bins). A labelling
gives each segment and note an amplitude, 0 for silent, and the frame at which the note was struck. `means` is
(notes, ages, bins), and a note's standard deviation in a bin is `spread` times its mean there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit

from notemill.music import Array

Index = int | np.integer

_AMPLITUDE_STEPS = (0.5, 0.8, 1.2)  # Tried around the least-squares amplitude.
_SWEEPS = 3
_NEGLIGIBLE = 0.02  # A note whose power in a bin is under this share of the noise's is not scored there.


class Evidence(NamedTuple):
    observed: Array  # (segments, views, bins)
    noise: Array  # the same shape: the variance of the background
    view_frames: Array  # (segments, views)
    start_frames: Array  # (segments,)
    may_start: Array  # (segments, notes)
    age_of_frame: Array  # frames since the strike -> index into the templates' ages; the last holds for ever


class Labelling(NamedTuple):
    amplitudes: Array  # (segments, notes)
    struck_frames: Array  # (segments, notes)


@njit(cache=True, nogil=True, inline="always")
def interference(loudest: float, power: float, noise: float, spread: float) -> float:
    """The variance of a bin whose mean is that of its `loudest` note; `power` sums mean² over all its notes.

    Phases are unknown, so each other note is as likely to cancel as to add: it gives half its mean² plus variance.
    """
    return (spread * loudest) ** 2 + 0.5 * (1 + spread**2) * max(power - loudest**2, 0.0) + noise


@njit(cache=True, nogil=True, inline="always")
def _template(evidence: Evidence, means: Array, segment: int, view: int, note: Index, struck: int) -> Array:
    return means[note, _age(evidence, segment, view, struck)]


@njit(cache=True, nogil=True, inline="always")
def _age(evidence: Evidence, segment: int, view: int, struck: int) -> int:
    return evidence.age_of_frame[min(evidence.view_frames[segment, view] - struck, len(evidence.age_of_frame) - 1)]


@njit(cache=True, nogil=True, fastmath=True)
def _mix(evidence: Evidence, means: Array, labelling: Labelling, segment: int, without: Index) -> tuple[Array, Array]:
    """The loudest mean and the summed power in each view and bin, leaving out one note (or none, with -1)."""
    loudest, power = np.zeros_like(evidence.observed[segment]), np.zeros_like(evidence.observed[segment])
    for note in np.nonzero(labelling.amplitudes[segment])[0]:
        amplitude = labelling.amplitudes[segment, note]
        for view in range(len(loudest) if note != without else 0):
            template = _template(evidence, means, segment, view, note, labelling.struck_frames[segment, note])
            for f in range(len(template)):
                loudest[view, f] = max(loudest[view, f], amplitude * template[f])
                power[view, f] += (amplitude * template[f]) ** 2
    return loudest, power


@njit(cache=True, nogil=True, fastmath=True)
def _gain(
    evidence: Evidence,
    means: Array,
    spread: float,
    others: tuple[Array, Array],
    segment: int,
    note: Index,
    struck: int,
    amplitude: float,
) -> float:
    """How much one more note raises a segment's log-likelihood."""
    loudest, power = others
    gain = 0.0
    for view in range(len(loudest)):
        template = _template(evidence, means, segment, view, note, struck)
        observed, noise = evidence.observed[segment, view], evidence.noise[segment, view]
        for f in range(len(template)):
            mean = amplitude * template[f]
            if mean * mean > _NEGLIGIBLE * noise[f]:
                was, now = loudest[view, f], max(loudest[view, f], mean)
                before = interference(was, power[view, f], noise[f], spread)
                after = interference(now, power[view, f] + mean * mean, noise[f], spread)
                gain += np.log(before / after) + (observed[f] - was) ** 2 / before - (observed[f] - now) ** 2 / after
    return gain / 2


@njit(cache=True, nogil=True, fastmath=True)
def _fitted_amplitude(evidence: Evidence, means: Array, segment: int, note: Index) -> float:
    overlap, size = 0.0, 1e-20
    for view in range(evidence.observed.shape[1]):
        template = _template(evidence, means, segment, view, note, evidence.start_frames[segment])
        for f in range(len(template)):
            overlap += template[f] * evidence.observed[segment, view, f]
            size += template[f] * template[f]
    return overlap / size


@njit(cache=True, nogil=True)
def label(evidence: Evidence, means: Array, spread: float, strike_cost: float, hold_cost: float) -> Labelling:
    """The E-step: one labelling, found segment by segment and from the lowest note up.

    In each segment a note falls silent, carries on at the amplitude it was struck with, or is struck. Later sweeps let
    a low note go once higher ones explain its partials better.
    """
    shape = evidence.may_start.shape
    labelling = Labelling(np.zeros(shape, dtype=np.float32), np.zeros(shape, dtype=np.int64))
    amplitudes, struck_frames = labelling
    for segment in range(shape[0]):
        if segment:
            amplitudes[segment], struck_frames[segment] = amplitudes[segment - 1], struck_frames[segment - 1]
        held, held_since = amplitudes[segment].copy(), struck_frames[segment].copy()
        now = evidence.start_frames[segment]
        everything = _mix(evidence, means, labelling, segment, -1)
        for _ in range(_SWEEPS):
            settled = True
            for note in np.nonzero(evidence.may_start[segment] | (held > 0))[0]:
                others = _mix(evidence, means, labelling, segment, note) if amplitudes[segment, note] else everything
                best, amplitude, struck = 0.0, 0.0, 0
                if held[note]:
                    score = _gain(evidence, means, spread, others, segment, note, held_since[note], held[note])
                    if score > hold_cost:
                        best, amplitude, struck = score - hold_cost, held[note], held_since[note]
                if evidence.may_start[segment, note]:
                    fitted = _fitted_amplitude(evidence, means, segment, note)
                    for step in _AMPLITUDE_STEPS:
                        score = _gain(evidence, means, spread, others, segment, note, now, step * fitted) - strike_cost
                        if score > best:
                            best, amplitude, struck = score, step * fitted, now
                if np.float32(amplitude) != amplitudes[segment, note] or struck != struck_frames[segment, note]:
                    amplitudes[segment, note], struck_frames[segment, note], settled = amplitude, struck, False
                    everything = _mix(evidence, means, labelling, segment, -1)
            if settled:
                break
    return labelling


@njit(cache=True, nogil=True, fastmath=True)
def log_likelihood(evidence: Evidence, means: Array, spread: float, labelling: Labelling) -> float:
    """The Gaussian log-likelihood of every view, less its constant."""
    total = 0.0
    for segment in range(len(evidence.observed)):
        loudest, power = _mix(evidence, means, labelling, segment, -1)
        for view in range(len(loudest)):
            for f in range(loudest.shape[1]):
                variance = interference(loudest[view, f], power[view, f], evidence.noise[segment, view, f], spread)
                error = evidence.observed[segment, view, f] - loudest[view, f]
                total -= (np.log(variance) + error**2 / variance) / 2
    return total


@njit(cache=True, nogil=True, fastmath=True)
def slopes(evidence: Evidence, means: Array, spread: float, labelling: Labelling) -> tuple[Array, Array]:
    """The gradient of the log-likelihood in the log of each mean, and its Fisher information, shaped like `means`."""
    gradient, information = np.zeros_like(means), np.zeros_like(means)
    for segment in range(len(evidence.observed)):
        loudest, power = _mix(evidence, means, labelling, segment, -1)
        for note in np.nonzero(labelling.amplitudes[segment])[0]:
            for view in range(len(loudest)):
                age = _age(evidence, segment, view, labelling.struck_frames[segment, note])
                for f in range(loudest.shape[1]):
                    mean = labelling.amplitudes[segment, note] * means[note, age, f]
                    variance = interference(loudest[view, f], power[view, f], evidence.noise[segment, view, f], spread)
                    error = evidence.observed[segment, view, f] - loudest[view, f]
                    leads = mean >= loudest[view, f] * 0.999999
                    mean_slope = mean if leads else 0.0
                    variance_slope = mean * mean * (2 * spread**2 if leads else 1 + spread**2) / variance
                    gradient[note, age, f] += error * mean_slope / variance
                    gradient[note, age, f] += variance_slope * (error * error / variance - 1) / 2
                    information[note, age, f] += mean_slope**2 / variance + variance_slope**2 / 2
    return gradient, information
