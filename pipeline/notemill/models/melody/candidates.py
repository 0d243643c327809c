"""What the second stage sees: the peaks of salience, each described along the contour that runs through it.

A single frame cannot tell a singer from a piano. A quarter of a second either way can: the pitch wavers or holds,
the level swells or decays, and partials that belong together move together.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from notemill.dsp.peaks import highest_peaks
from notemill.dsp.spectra import BINS_PER_SEMITONE
from notemill.models.melody.salience import (
    FIRST_BIN,
    LEVEL,
    N_BINS,
    N_HARMONICS,
    N_PITCHES,
    NARROW_PEAKS,
    PEAKS,
    TAP_OFFSETS,
    planes_of,
    to_pitch,
)
from notemill.music import Array

N_CANDIDATES = 5
REACH = 24  # Frames each way along a contour.
_LEAST_SALIENCE = -0.9  # Weaker peaks are not judged, unless they are the frame's best.
_MEMORY, _STEP_COST = 0.75, 0.02  # Of the salience behind a cell, from frame to frame; and of a move, squared.
_SHAPE_AT = REACH + np.array([-22, -14, -8, -4, -2, 2, 4, 8, 14, 22])
_RIVAL_OFFSETS = BINS_PER_SEMITONE * np.array([-24, -19, -12, -7, -5, 5, 7, 12, 19, 24])
_TEXTURE_EDGES = np.array([-N_PITCHES, -39, -34, -14, -3, 2, 13, 33, 38, N_PITCHES])  # Of bands around a candidate.
_OTHER_NOTES_FRAMES = np.array([-100, -45, 45, 100])
_USUAL_FRAMES = 301  # What is usual is a mean over so many.
_BAND_BINS, _N_BANDS = slice(60, 300), 6  # Broad levels, from 70 Hz to 7 kHz.
_N_ALONG = N_HARMONICS + 3  # The taps that are averaged along the contour.


@dataclass(frozen=True, eq=False)
class Candidates:
    """The peaks of a stretch of frames. `position` and `height` are (frames, N_CANDIDATES), best first."""

    planes: Array
    salience: Array
    position: Array
    height: Array
    steps: Array  # (2, frames, N_PITCHES): the best move from each cell to the frame before, and to the frame after.

    @classmethod
    def of(cls, spectra: Array, matrix: Array, bias: Array) -> Candidates:
        planes = planes_of(spectra)
        salience = planes.reshape(len(planes), -1) @ matrix + bias
        steps = np.stack([_best_steps(salience), _best_steps(salience[::-1].copy())[::-1]])
        return cls(planes, salience, *highest_peaks(salience, N_CANDIDATES), steps)

    @property
    def pitch(self) -> Array:
        return to_pitch(self.position)

    @property
    def worth_judging(self) -> Array:
        return ((self.height > _LEAST_SALIENCE) | (np.arange(N_CANDIDATES) == 0)) & (self.position > 0)

    def contours(self, frames: Array, ranks: Array) -> Array:
        """(rows, 2 * REACH + 1) fractional positions through each candidate. Beyond the ends they hold still."""
        return _trace(self.salience, self.steps, frames, self.position[frames, ranks])

    def along(self, by_cell: Array, frames: Array, contours: Array) -> Array:
        """A (frames, N_PITCHES) map, read along contours."""
        at = (frames[:, None] + np.arange(-REACH, REACH + 1)).clip(0, len(by_cell) - 1)
        return by_cell.take(at * N_PITCHES + (contours + 0.5).astype(np.int64))

    def describe(self, frames: Array, ranks: Array, contours: Array) -> tuple[Array, Array]:
        """The judge's features, and a few traits by which a song's lead can be told from its other parts."""
        here, averaged, level = _read_taps(self.planes, frames, contours)
        best = self.height[:, 0]
        salience = self.along(self.salience, frames, contours)
        behind = salience - self.along(np.broadcast_to(best[:, None], self.salience.shape), frames, contours)
        position = contours[:, REACH]
        cells = (position + 0.5).astype(np.int64)
        rivals = cells[:, None] + _RIVAL_OFFSETS
        nearby = maximum_filter1d(self.salience, 3, axis=1)[frames[:, None], rivals.clip(0, N_PITCHES - 1)]
        movement = _movement(contours, salience)
        bands = self.planes[:, LEVEL, _BAND_BINS].reshape(len(best), _N_BANDS, -1).mean(axis=2)
        other = self.height[frames, (ranks == 0).astype(np.int64)]
        columns = [
            here,
            averaged,
            np.c_[salience[:, REACH], other, uniform_filter1d(best, _USUAL_FRAMES)[frames]],
            salience[:, _SHAPE_AT],
            spans(behind),
            level[:, _SHAPE_AT] - level[:, REACH, None],
            np.where((rivals >= 0) & (rivals < N_PITCHES), nearby, -1.5),
            movement,
            self._place_in_texture(frames, cells),
            bands[frames],
            (bands - uniform_filter1d(bands, _USUAL_FRAMES, axis=0))[frames],
            position[:, None] / N_PITCHES,
        ]
        traits = np.c_[level[:, REACH], movement[:, 1], averaged[:, :8], averaged[:, _N_ALONG : _N_ALONG + 8]]
        return np.hstack(columns, dtype=np.float32), traits

    def _place_in_texture(self, frames: Array, cells: Array) -> Array:
        """A tune tends to lie over the other parts, and to move on from a pitch that a chord would hold."""
        present = (self.salience + 0.5).clip(0, 1.5)
        edges = (cells[:, None] + _TEXTURE_EDGES).clip(0, N_PITCHES - 1)
        now, usual = (
            np.diff(np.cumsum(each, axis=1)[frames[:, None], edges], axis=1).clip(0)
            for each in (present, uniform_filter1d(present, _USUAL_FRAMES, axis=0))
        )
        held = uniform_filter1d(maximum_filter1d(present, 3, axis=1), 41, axis=0)
        around = (frames[:, None] + _OTHER_NOTES_FRAMES).clip(0, len(present) - 1)
        return np.c_[np.sqrt(now), np.sqrt(usual), held[around, cells[:, None]]]


def spans(along: Array) -> Array:
    """Means over the near and far parts of contours: (rows, 5)."""
    parts = (slice(0, REACH - 8), slice(REACH - 8, REACH), slice(REACH - 2, REACH + 3), slice(REACH + 1, REACH + 9))
    return np.stack([along[:, part].mean(axis=1) for part in (*parts, slice(REACH + 9, None))], axis=1)


def _movement(contours: Array, salience: Array) -> Array:
    """How the pitch moves where the contour is clear: its speed near and far, its vibrato, and its slope."""
    steps = np.diff(contours, axis=1).clip(-1.5, 1.5)
    clear = (np.minimum(salience[:, 1:], salience[:, :-1]) + 0.5).clip(0.02, 1)
    offsets = np.arange(0.5 - REACH, REACH, dtype=np.float32)
    near, far = (clear * np.exp(-0.5 * (offsets / width) ** 2) for width in (4, 14))
    near, far = near / near.sum(axis=1, keepdims=True), far / far.sum(axis=1, keepdims=True)
    waves = np.exp(2j * np.pi * offsets[:, None] * np.array([0.025, 0.05, 0.065, 0.11, 0.25])).astype(np.complex64)
    speeds = [np.sum(weights * np.abs(steps), axis=1) for weights in (near, far)]
    slope = np.sum(near * steps, axis=1)
    return np.c_[np.sqrt(np.c_[speeds[0], speeds[1], np.abs((far * steps) @ waves)]), slope]


@njit(cache=True, nogil=True, fastmath=True)
def _best_steps(salience: Array) -> Array:
    """For each cell, the move to the frame before that has the most salience behind it, the recent counting most."""
    n_frames, n_pitches = salience.shape
    steps = np.zeros((n_frames, n_pitches), dtype=np.int8)
    behind, top = np.full(n_pitches + 4, -1e3, dtype=np.float32), np.empty(n_pitches, dtype=np.float32)
    behind[2:-2] = 0
    for frame in range(n_frames):
        top[:] = behind[2:-2]
        chosen = steps[frame]
        for step in (-1, 1, -2, 2):
            moved, cost = behind[2 + step : 2 + step + n_pitches], np.float32(_STEP_COST * step * step)
            for at in range(n_pitches):
                better = moved[at] - cost > top[at]
                chosen[at] = step if better else chosen[at]
                top[at] = max(top[at], moved[at] - cost)
        for at in range(n_pitches):
            behind[2 + at] = _MEMORY * top[at] + (1 - _MEMORY) * salience[frame, at]
    return steps


@njit(cache=True, nogil=True, fastmath=True)
def _trace(salience: Array, steps: Array, frames: Array, positions: Array) -> Array:
    contours = np.empty((len(frames), 2 * REACH + 1), dtype=np.float32)
    for row in range(len(frames)):
        contours[row, REACH] = positions[row]
        for side in range(2):
            direction, frame, at, position = 2 * side - 1, frames[row], int(positions[row] + 0.5), positions[row]
            for distance in range(1, REACH + 1):
                if 0 <= frame + direction < len(salience):
                    at = min(max(at + steps[side, frame, at], 1), salience.shape[1] - 2)
                    frame += direction
                    left, top, right = salience[frame, at - 1], salience[frame, at], salience[frame, at + 1]
                    position = at + min(max(0.5 * (right - left) / max(2 * top - left - right, 0.02), -0.9), 0.9)
                contours[row, REACH + direction * distance] = position
    return contours


@njit(cache=True, nogil=True, fastmath=True)
def _read_taps(planes: Array, frames: Array, contours: Array) -> tuple[Array, Array, Array]:
    """Each plane's taps in the frame itself, three planes' averaged along the contour, and the level along it."""
    n_rows, n_taps, last = len(frames), len(TAP_OFFSETS), len(planes) - 1
    here = np.empty((n_rows, 4 * n_taps), dtype=np.float32)
    averaged = np.zeros((n_rows, 3 * _N_ALONG), dtype=np.float32)
    level = np.zeros((n_rows, 2 * REACH + 1), dtype=np.float32)
    for row in range(n_rows):
        for tap in range(n_taps):
            at = min(int(FIRST_BIN + contours[row, REACH] + TAP_OFFSETS[tap] + 0.5), N_BINS - 1)
            for plane in range(4):
                here[row, plane * n_taps + tap] = planes[frames[row], plane, at]
        for index in range(0, 2 * REACH + 1, 2):
            frame, base = min(max(frames[row] + index - REACH, 0), last), FIRST_BIN + contours[row, index] + 0.5
            for tap in range(5):
                level[row, index] += 0.2 * planes[frame, LEVEL, int(base + TAP_OFFSETS[tap])]
            if abs(index - REACH) <= 8:
                for tap in range(_N_ALONG):
                    at = int(base + TAP_OFFSETS[tap])
                    for plane in (LEVEL, PEAKS, NARROW_PEAKS):
                        averaged[row, plane * _N_ALONG + tap] += planes[frame, plane, at] / 9
    return here, averaged, level
