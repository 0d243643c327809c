"""Windows of audio and their plain short-time transforms, on the 10 ms frame grid."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from notemill.music import FRAMES_PER_S, HOP_SAMPLES, RATE_HZ, Array, frame_count

NARROW_RATE_HZ = 8000
NARROW_WINDOW = 1024
NARROW_BINS = NARROW_WINDOW // 2 + 1
NARROW_BIN_HZ = NARROW_RATE_HZ / NARROW_WINDOW
_BLOCK_FRAMES = 1024


def centred_frames(audio: Array, frames: slice, width: int, *, hop: int = HOP_SAMPLES) -> Array:
    """A (frames, width) view of the audio around each frame's centre, with silence beyond its ends."""
    start = frames.start * hop - width // 2
    stop = frames.stop * hop - width // 2 + width  # One frame too many, so that there is a view even of none.
    span = audio[max(start, 0) : stop]
    if len(span) < stop - start:
        span = np.pad(span, (max(-start, 0), max(stop - len(audio), 0)))
    return sliding_window_view(span, width)[::hop][:-1]


def frame_blocks(audio: Array, *, rate_hz: int, window: int) -> Iterator[Array]:
    """Every frame of `audio` taken to `rate_hz`, in (frames, window) blocks. No audio gives one block of no frames."""
    n_frames, samples = frame_count(len(audio)), np.asarray(audio, dtype=np.float32)
    if rate_hz != RATE_HZ:
        samples = soxr.resample(samples, RATE_HZ, rate_hz)
    for first in range(0, max(n_frames, 1), _BLOCK_FRAMES):
        frames = slice(first, min(first + _BLOCK_FRAMES, n_frames))
        yield centred_frames(samples, frames, window, hop=rate_hz // FRAMES_PER_S)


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
    taper = (np.hanning(window + 1)[:-1] * 4 / window).astype(np.float32)
    blocks = frame_blocks(audio, rate_hz=rate_hz, window=window)
    return np.concatenate([reduce(np.abs(fft.rfft(block * taper, n_fft))) for block in blocks])


def narrowband_spectra(audio: Array) -> Array:
    """Poliner's STFT: 128 ms windows at 8 kHz, (frames, NARROW_BINS)."""
    return short_time_magnitudes(audio, rate_hz=NARROW_RATE_HZ, window=NARROW_WINDOW)
