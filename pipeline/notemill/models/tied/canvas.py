"""Spectra laid out so that every feature of a (frame, key) pair is a tap at a fixed offset from it.

That is what ties the classifiers: one set of weights serves all 88 keys, and a linear SVM is a small convolution.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit

from notemill.dsp import spectra as layout
from notemill.music import LOWEST_PITCH, N_KEYS, Array

# A plane has a column a semitone. Each spectrum takes three planes: in tune, a third sharp, and two thirds sharp.
LONG, SHORT, LEVEL, FLUX, KEY, STRUCK, SOUNDING, SCREENED = 0, 3, 6, 7, 8, 9, 10, 11
_N_PLANES = 12
REACH_SEMITONES = 44
REACH_FRAMES = 40
_COLUMNS = N_KEYS + 2 * REACH_SEMITONES
_ROW = _N_PLANES * _COLUMNS
_FIRST_PITCH = LOWEST_PITCH - REACH_SEMITONES
_SCORE_FLOOR, _STEPS_PER_SCORE = -1.5, 20
_KEY_LANES = 96  # 88 keys, rounded up to whole vectors.

Tap = tuple[int, int, float]  # plane, frames later, semitones higher


def taps(plane: int, frames: Iterable[int], semitones: Sequence[float]) -> list[Tap]:
    return [(plane, later, higher) for later in frames for higher in semitones]


def offsets_of(tap_list: Iterable[Sequence[float]]) -> Array:
    """Where taps lie in a flattened canvas, relative to their (frame, key) pair."""
    plane, later, higher = np.array(list(tap_list), dtype=np.float64).T
    column, phase = np.divmod(np.rint(3 * higher), 3)
    return np.asarray(later * _ROW + (plane + phase) * _COLUMNS + column, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Canvas:
    planes: Array  # (frames + 2 * REACH_FRAMES, planes, columns) uint8

    @classmethod
    def of(cls, spectra: Array) -> Canvas:
        """Lay out rows of the `spectra` feature set, moved to concert pitch."""
        planes = np.zeros((len(spectra) + 2 * REACH_FRAMES, _N_PLANES, _COLUMNS), dtype=np.uint8)
        planes[:, KEY] = np.arange(_COLUMNS)
        _lay_out(spectra, *_bin_maps(tuning_bins(spectra)), planes[REACH_FRAMES:])
        return cls(planes)

    @property
    def n_frames(self) -> int:
        return len(self.planes) - 2 * REACH_FRAMES

    def gather(self, frames: Array, keys: Array, offsets: Array) -> Array:
        """The taps of each pair: (pairs, taps) uint8."""
        return _gather(self.planes.ravel(), (frames + REACH_FRAMES) * _ROW + keys + REACH_SEMITONES, offsets)

    def linear_scores(self, offsets: Array, weights: Array) -> Array:
        """Two linear SVMs, (2, taps + 1) with the bias last, at every frame and key: (2, frames, 88)."""
        starts = (offsets + REACH_FRAMES * _ROW + REACH_SEMITONES).astype(np.uint64)
        return _convolve(self.planes.ravel(), self.n_frames, starts, weights.astype(np.float32))

    def paint(self, plane: int, scores: Array, *, spread_frames: int = 0) -> None:
        """Add SVM scores (frames, 88) for later stages to tap, each the highest within `spread_frames`."""
        _paint(self.planes, plane, scores, spread_frames)

    def paint_points(self, plane: int, frames: Array, keys: Array, scores: Array, *, spread_frames: int) -> None:
        """As `paint`, for scores that exist only at some pairs."""
        steps = np.clip((scores - _SCORE_FLOOR) * _STEPS_PER_SCORE, 0, 255).astype(np.uint8)
        _paint_points(self.planes, plane, frames, keys, steps, spread_frames)


def tuning_bins(spectra: Array) -> float:
    """How far the music lies above concert pitch, from -1.5 to 1.5 bins: the phase of its semitone comb."""
    first, last = (3 * (pitch - layout.LONG.lowest_pitch) for pitch in (52, 88))
    magnitudes = np.exp(spectra[::8, first:last] / np.float32(1.5 * layout.STEPS_PER_NEPER))
    by_phase = magnitudes.reshape(-1, 3).sum(axis=0, dtype=np.float64)
    comb = by_phase @ np.exp(2j * np.pi * np.arange(3) / 3)
    return float(np.angle(comb) * 3 / (2 * np.pi)) if abs(comb) > 0.01 * by_phase.sum() else 0.0


def _bin_maps(shift_bins: float) -> tuple[Array, int]:
    """Runs of (plane, first column, length, first bin in a row), and the share of each next bin in 256ths."""
    whole = int(np.floor(shift_bins))
    long_top = layout.LONG.lowest_pitch + layout.LONG.n_bins // 3 - 1
    short_top = layout.SHORT.lowest_pitch + layout.SHORT.n_bins // 3 - 1
    stretches = [  # The long window stops at 3.6 kHz, and the short one stands in above that.
        (LONG, layout.LONG.lowest_pitch + 1, long_top, -3 * layout.LONG.lowest_pitch),
        (LONG, long_top, short_top, layout.LONG.n_bins - 3 * layout.SHORT.lowest_pitch),
        (SHORT, layout.SHORT.lowest_pitch + 1, short_top, layout.LONG.n_bins - 3 * layout.SHORT.lowest_pitch),
    ]
    runs = [
        (plane + phase, low - _FIRST_PITCH, high - low, base + 3 * low + phase + whole)
        for plane, low, high, base in stretches
        for phase in range(3)
    ]
    return np.array(runs, dtype=np.uint64), round(256 * (shift_bins - whole))


@njit(cache=True, nogil=True)
def _lay_out(spectra: Array, runs: Array, share: int, planes: Array) -> None:
    moved = np.zeros(spectra.shape[1], dtype=np.uint8)
    levels, rises = np.zeros(_COLUMNS + 1, dtype=np.int32), np.zeros(_COLUMNS + 1, dtype=np.int32)
    for frame in range(len(spectra)):
        row, out = spectra[frame], planes[frame]
        for i in range(len(row) - 1):
            moved[i] = (
                np.uint16(row[i]) * np.uint16(256 - share) + np.uint16(row[i + 1]) * np.uint16(share) + 128
            ) >> 8
        for run in runs:
            target, source = out[run[0], run[1] :], moved[run[3] :]
            for i in range(run[2]):
                target[i] = source[3 * i]
        # The short window's mean level and mean rise over about an octave each way, from running sums.
        now, before = out[SHORT], planes[max(frame - 2, 0), SHORT]
        for i in range(_COLUMNS):
            levels[i + 1] = levels[i] + now[i]
            rises[i + 1] = rises[i] + max(np.int32(now[i]) - np.int32(before[i]), 0)
        level, flux = out[LEVEL, 8:], out[FLUX, 16:]
        for i in range(_COLUMNS - 16):
            level[i] = (levels[i + 16] - levels[i]) >> 4
        for i in range(_COLUMNS - 32):
            flux[i] = min((rises[i + 32] - rises[i]) >> 3, 255)


@njit(cache=True, nogil=True)
def _gather(flat: Array, origins: Array, offsets: Array) -> Array:
    rows = np.empty((len(origins), len(offsets)), dtype=np.uint8)
    for i in range(len(origins)):
        for j in range(len(offsets)):
            rows[i, j] = flat[np.uint64(origins[i] + offsets[j])]
    return rows


@njit(cache=True, nogil=True, fastmath=True)
def _convolve(flat: Array, n_frames: int, starts: Array, weights: Array) -> Array:
    scores = np.empty((2, n_frames, N_KEYS), dtype=np.float32)
    first, second = np.empty(_KEY_LANES, dtype=np.float32), np.empty(_KEY_LANES, dtype=np.float32)
    for frame in range(n_frames):
        first[:], second[:] = weights[0, -1], weights[1, -1]
        for tap in range(len(starts)):
            start, a, b = np.uint64(frame * _ROW) + starts[tap], weights[0, tap], weights[1, tap]
            for key in range(_KEY_LANES):
                value = np.float32(flat[start + np.uint64(key)])
                first[key] += a * value
                second[key] += b * value
        for key in range(N_KEYS):
            scores[0, frame, key], scores[1, frame, key] = first[key], second[key]
    return scores


@njit(cache=True, nogil=True, fastmath=True)
def _paint(planes: Array, plane: int, scores: Array, spread_frames: int) -> None:
    highest = np.empty(N_KEYS, dtype=np.float32)
    for frame in range(len(scores)):
        highest[:] = _SCORE_FLOOR
        for near in range(max(frame - spread_frames, 0), min(frame + spread_frames + 1, len(scores))):
            row = scores[near]
            for key in range(N_KEYS):
                highest[key] = max(highest[key], row[key])
        out = planes[frame + REACH_FRAMES, plane, REACH_SEMITONES:]
        for key in range(N_KEYS):
            out[key] = min(np.int32((highest[key] - np.float32(_SCORE_FLOOR)) * np.float32(_STEPS_PER_SCORE)), 255)


@njit(cache=True, nogil=True)
def _paint_points(planes: Array, plane: int, frames: Array, keys: Array, steps: Array, spread_frames: int) -> None:
    for i in range(len(frames)):
        for row in range(frames[i] + REACH_FRAMES - spread_frames, frames[i] + REACH_FRAMES + spread_frames + 1):
            cell = planes[row, plane]
            cell[keys[i] + REACH_SEMITONES] = max(cell[keys[i] + REACH_SEMITONES], steps[i])
