"""The semitone spectra of Costantini et al. (section 3), and the feature vector that they make of them at an onset."""

from __future__ import annotations

from functools import cache
from typing import Literal

import numpy as np

from notemill.dsp.short_time import NARROW_RATE_HZ, short_time_magnitudes
from notemill.music import Array, midi_to_hz

Scale = Literal["linear", "log"]

PITCHES = np.arange(24, 108)  # 32.7 Hz to 3951 Hz.
_BINS_PER_NOTE = 31
_WINDOW = 512  # 64 ms
_N_FFT = 2048
_REACH_FRAMES = 6  # From an onset to the middle of a window that keeps 32 ms clear of it.
_LOG_RANGE = 100.0  # The log scale flattens out 40 dB below the loudest bin.


def semitone_spectra(audio: Array) -> Array:
    """(frames, 85): the 31 constant-Q bins around each of PITCHES, averaged, then the onset detector's summed STFT.

    At 372 bins an octave every constant-Q window is longer than the 64 ms analysed. What is left of the transform is
    the Fourier transform of those 64 ms at the constant-Q frequencies, which is read here from a padded FFT.
    """
    return short_time_magnitudes(
        audio, rate_hz=NARROW_RATE_HZ, window=_WINDOW, n_fft=_N_FFT, reduce=lambda block: block @ _pooling()
    )


def onset_vectors(spectra: Array, onsets: Array, *, memory: bool, scale: Scale) -> Array:
    """For each onset frame, the 84 bins after it and, with `memory`, the 84 before it, rescaled to run from 0 to 1."""
    after = spectra[np.minimum(onsets + _REACH_FRAMES, len(spectra) - 1), : len(PITCHES)]
    before = spectra[np.maximum(onsets - _REACH_FRAMES, 0), : len(PITCHES)] * (onsets >= _REACH_FRAMES)[:, None]
    vectors = (np.c_[after, before] if memory else after).astype(np.float32)
    vectors /= np.maximum(vectors.max(1, keepdims=True), 1e-9)
    return vectors if scale == "linear" else np.log1p(_LOG_RANGE * vectors) / np.float32(np.log1p(_LOG_RANGE))


@cache
def _pooling() -> Array:
    offsets = (np.arange(_BINS_PER_NOTE) - _BINS_PER_NOTE // 2) / _BINS_PER_NOTE
    positions = np.minimum(midi_to_hz(PITCHES[:, None] + offsets) * _N_FFT / NARROW_RATE_HZ, _N_FFT // 2)
    bins = np.arange(_N_FFT // 2 + 1)
    interpolation = np.maximum(1 - np.abs(bins[:, None, None] - positions), 0)
    return np.c_[interpolation.mean(2), bins % (_N_FFT // _WINDOW) == 0].astype(np.float32)
