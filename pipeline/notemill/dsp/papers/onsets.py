"""The onset detectors of Costantini et al. and of Landau."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from notemill.dsp.short_time import short_time_magnitudes
from notemill.music import RATE_HZ, Array

_SILENCE = 1e-4
_HAMMER_WINDOW = 1024
_HAMMER_BINS = 288  # Up to 4.5 kHz.
_HAMMER_KNEE = 0.01  # Magnitudes are logarithmic above this share of the loudest bin nearby.
_LEVEL_FRAMES = 301
_END_FRAMES = 5  # A recording that is cut off ends in a click, which is no note.


def relative_difference(summed_magnitudes: Array) -> Array:
    """Costantini's equation 2: how much of each frame's summed magnitude is new, at most 1."""
    padded = np.pad(summed_magnitudes.astype(np.float32), (2, 1))
    before, after = padded[:-3], padded[3:]  # The paper's hop of 32 ms, around each frame of the 10 ms grid.
    # As written it is 0/0 in silence, and peaks on any breath of noise there.
    floor = 0.02 * _level_nearby(after) + _SILENCE
    return (after - before) / (after + floor)


def hammer_noise(audio: Array) -> Array:
    """How much the whole spectrum rises at each frame, (frames,), whatever the level of the recording.

    Landau sums the plain change in magnitude, and finds that no threshold suits two recordings. Rises in log
    magnitude, relative to the level nearby, favour noise that is spread across frequency and share one threshold.
    """
    spectra = short_time_magnitudes(audio, rate_hz=RATE_HZ, window=_HAMMER_WINDOW, reduce=lambda s: s[:, :_HAMMER_BINS])
    knee = _HAMMER_KNEE * np.maximum(_level_nearby(spectra.max(1, initial=0)), _SILENCE)[:, None]
    padded = np.pad(spectra, ((1, 1), (0, 0)))
    rise = np.log1p(padded[2:] / knee) - np.log1p(padded[:-2] / knee)
    strength = np.maximum(rise, 0, out=rise).mean(1)
    return strength - ndimage.median_filter(strength, 21)


def pick_onsets(strength: Array, threshold: float, *, apart_frames: int = 3) -> Array:
    """The frames where `strength` peaks above `threshold`, more than `apart_frames` from any higher peak."""
    highest = ndimage.maximum_filter1d(strength, 2 * apart_frames + 1, mode="nearest")
    peaks = np.flatnonzero((strength > threshold) & (strength == highest))
    peaks = peaks[peaks < len(strength) - _END_FRAMES]
    return peaks[np.diff(peaks, prepend=-apart_frames - 1) > apart_frames]


def _level_nearby(level: Array) -> Array:
    return ndimage.maximum_filter1d(level, _LEVEL_FRAMES, mode="nearest")
