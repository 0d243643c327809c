"""The first stage: two linear SVMs, "sounding" and "struck", score every frame and key, and propose onsets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numba import njit

from notemill.models.tied.canvas import FLUX, KEY, LEVEL, LONG, SHORT, SOUNDING, STRUCK, Canvas, offsets_of, taps
from notemill.music import N_KEYS, Array

PARTIALS = (0, 12, 19, 24, 28, 31, 33.67, 36)
RIVALS = (-24, -19, -12, -7, -5, 7, -1, 1, -0.33, 0.33, 11, 13)  # Notes that could explain the same peaks.
NEIGHBOURS = (0, -36, -31, -28, -24, -19, -12, -7, -5, -2, -1, 1, 2, 5, 7, 12, 19, 24)

LINEAR_TAPS = offsets_of(
    [
        *taps(LONG, (-10, -4, 0, 5, 12), PARTIALS + RIVALS),
        *taps(SHORT, (-4, -2, 0, 2, 4), (*PARTIALS[:6], -12)),
        *taps(LEVEL, (-4, 0, 4), (0, 24)),
        *taps(FLUX, (-2, 0, 2), (12,)),
        *taps(KEY, (0,), (0,)),
    ]
)
SCREEN_TAPS = np.r_[
    LINEAR_TAPS,
    offsets_of(
        [
            *taps(LONG, (-20, 22), (*PARTIALS[:5], -12)),
            *taps(LONG, (-7, 8), (*PARTIALS, 38, 40)),
            *taps(
                LONG, (-7, 7), (-28, -16, -4, -2, -0.67, 0.67, 2, 4, 5, 11.67, 12.33, 16, 18, 19.33, 20, 23, 24.33, 25)
            ),
            *taps(SHORT, (-7, -1, 1, 7), PARTIALS[:4]),
            *taps(SHORT, (-3, 3), (-1, 1, 6, 15, 21.33, 26, 33.67, 36, 38, 40)),
            *taps(LEVEL, (-3, 3), (-16, 12, 40)),
            *taps(FLUX, (-6, -3, 0, 1, 3, 6), (-12, 28)),
            *taps(STRUCK, (0,), NEIGHBOURS),
            *taps(STRUCK, (-14, -7, 7, 14), (0, -12)),
            *taps(SOUNDING, (6, -8), NEIGHBOURS),
            *taps(SOUNDING, (-24, -14, 3, 14, 24), (0,)),
        ]
    ),
]
_FLOOR = -0.7
PEAK_FRAMES = 3  # A proposal is the highest score within this many frames.


@dataclass(frozen=True, eq=False)
class Proposals:
    """A block of spectra after the first stage. Proposals are in order of time."""

    canvas: Canvas
    sounding: Array  # (frames, 88) linear scores
    struck: Array
    frames: Array
    keys: Array

    @classmethod
    def of(cls, spectra: Array, linear_weights: Array) -> Proposals:
        canvas = Canvas.of(spectra)
        sounding, struck = canvas.linear_scores(LINEAR_TAPS, linear_weights)
        canvas.paint(SOUNDING, sounding, spread_frames=1)
        canvas.paint(STRUCK, struck, spread_frames=PEAK_FRAMES)
        frames, keys = np.divmod(_peaks(struck, _FLOOR), N_KEYS)
        return cls(canvas, sounding, struck, frames, keys)

    def rows(self) -> Array:
        """What the screen sees of each proposal."""
        return self.canvas.gather(self.frames, self.keys, SCREEN_TAPS)

    def times_in_frames(self) -> Array:
        """Each peak's place between frames, by a parabola through it and its neighbours."""
        before, at, after = (
            self.struck[(self.frames + i).clip(0, len(self.struck) - 1), self.keys] for i in (-1, 0, 1)
        )
        return np.asarray(self.frames + 0.5 * (before - after) / np.minimum(before - 2 * at + after, -1e-6))


@dataclass(frozen=True, eq=False)
class Onsets:
    """Proposals with a later stage's times and margins."""

    times_in_frames: Array
    keys: Array
    margins: Array

    def __getitem__(self, rows: Array) -> Onsets:
        return Onsets(self.times_in_frames[rows], self.keys[rows], self.margins[rows])

    @property
    def frames(self) -> Array:
        return np.rint(self.times_in_frames).astype(np.int64)


@njit(cache=True, nogil=True)
def _peaks(scores: Array, floor: float) -> Array:
    """Flat indices of the scores above `floor` that top their key's others within PEAK_FRAMES. Of equals, the first."""
    found = []
    for frame in range(len(scores)):
        for key in range(N_KEYS):
            score = scores[frame, key]
            if score > floor:
                for near in range(max(frame - PEAK_FRAMES, 0), min(frame + PEAK_FRAMES + 1, len(scores))):
                    if scores[near, key] > score or (near < frame and scores[near, key] == score):
                        break
                else:
                    found.append(frame * N_KEYS + key)
    return np.array(found, dtype=np.int64)
