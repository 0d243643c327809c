"""The plain short-time transforms that the papers start from, on the 10 ms frame grid."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from notemill.music import FRAMES_PER_S, RATE_HZ, Array, frame_count

NARROW_RATE_HZ = 8000
NARROW_WINDOW = 1024
NARROW_BINS = NARROW_WINDOW // 2 + 1
NARROW_BIN_HZ = NARROW_RATE_HZ / NARROW_WINDOW
_BLOCK_FRAMES = 1024


def short_time_magnitudes(
    audio: Array,
    *,
    rate_hz: int,
    window: int,
    n_fft: int | None = None,
    reduce: Callable[[Array], Array] = lambda magnitudes: magnitudes,
) -> Array:
    """Hann-windowed magnitudes of `audio` taken to `rate_hz`, (frames, bins); a sine of amplitude 1 peaks at 1.

    `reduce` shrinks each block of frames as it is made, so that a wide transform is never held whole.
    """
    n_frames, hop = frame_count(len(audio)), rate_hz // FRAMES_PER_S
    samples = audio.astype(np.float32) if rate_hz == RATE_HZ else soxr.resample(audio.astype("f4"), RATE_HZ, rate_hz)
    frames = sliding_window_view(np.pad(samples, (window // 2, window)), window)[::hop][:n_frames]
    taper = (np.hanning(window + 1)[:-1] * 4 / window).astype(np.float32)
    blocks = (frames[first : first + _BLOCK_FRAMES] for first in range(0, max(n_frames, 1), _BLOCK_FRAMES))
    return np.concatenate([reduce(np.abs(fft.rfft(block * taper, n_fft))) for block in blocks])


def narrowband_spectra(audio: Array) -> Array:
    """Poliner's STFT: 128 ms windows at 8 kHz, (frames, NARROW_BINS)."""
    return short_time_magnitudes(audio, rate_hz=NARROW_RATE_HZ, window=NARROW_WINDOW)
