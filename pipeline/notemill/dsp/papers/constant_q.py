"""A constant-Q magnitude spectrogram with five bins a semitone, on the 10 ms frame grid.

Filters are applied to the spectrum of a whole block and each band is folded down to the frame rate, so the cost does
not grow with the length of the windows. Unlike librosa's, the filters are built once, which matters for short notes.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import fft, sparse

from notemill.music import HOP_SAMPLES, LOWEST_PITCH, RATE_HZ, Array, frame_count, midi_to_hz

BINS_PER_SEMITONE = 5
CENTRE_BIN = BINS_PER_SEMITONE // 2  # Of a semitone's bins, the one that is in tune.
N_BINS = 96 * BINS_PER_SEMITONE  # A0 to about 6.8 kHz.
_BLOCK_FRAMES = 512
_MARGIN_FRAMES = 48
_LEAST_HALF_WIDTH_HZ = 8.0  # With a truly constant Q, the bass would be smeared over seconds.


def constant_q(audio: Array) -> Array:
    """Magnitudes, (frames, N_BINS). A sine of amplitude 1 gives 1 in its bin."""
    n_frames, step = frame_count(len(audio)), _BLOCK_FRAMES - 2 * _MARGIN_FRAMES
    padded = np.pad(audio.astype(np.float32), (_MARGIN_FRAMES * HOP_SAMPLES, 0))
    magnitudes = np.empty((n_frames, N_BINS), dtype=np.float32)
    for first in range(0, n_frames, step):
        block = padded[first * HOP_SAMPLES : (first + _BLOCK_FRAMES) * HOP_SAMPLES]
        bands = (_filters() @ fft.rfft(block, _BLOCK_FRAMES * HOP_SAMPLES)).reshape(N_BINS, _BLOCK_FRAMES)
        kept = min(step, n_frames - first)
        magnitudes[first : first + kept] = np.abs(fft.ifft(bands)[:, _MARGIN_FRAMES : _MARGIN_FRAMES + kept]).T
    return magnitudes


@cache
def _filters() -> sparse.csr_array:
    """Raised-cosine bands, as a map from a block's spectrum to `_BLOCK_FRAMES` folded coefficients a bin."""
    fft_hz = fft.rfftfreq(_BLOCK_FRAMES * HOP_SAMPLES, 1 / RATE_HZ)
    centres_hz = midi_to_hz(LOWEST_PITCH + (np.arange(N_BINS) - CENTRE_BIN) / BINS_PER_SEMITONE)
    spacing_hz = centres_hz * (2 ** (1 / (12 * BINS_PER_SEMITONE)) - 1)
    rows, columns, gains = [], [], []
    for index, (centre_hz, half_hz) in enumerate(zip(centres_hz, 2 * spacing_hz + _LEAST_HALF_WIDTH_HZ, strict=True)):
        inside = np.arange(*np.searchsorted(fft_hz, [centre_hz - half_hz, centre_hz + half_hz]))
        rows.append(index * _BLOCK_FRAMES + inside % _BLOCK_FRAMES)
        columns.append(inside)
        gains.append((1 + np.cos(np.pi * (fft_hz[inside] - centre_hz) / half_hz)) / HOP_SAMPLES)
    entries = np.concatenate(gains).astype(np.complex64), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, shape=(N_BINS * _BLOCK_FRAMES, len(fft_hz)))
