"""Spectra in which a stem can be found under the rest of its mix."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import uniform_filter1d

from notemill.dsp.dtw import pooled, row_lengths
from notemill.dsp.short_time import short_time_magnitudes
from notemill.music import Array

STEP_S = 0.02
BINS_PER_OCTAVE = 36
_RATE_HZ, _WINDOW = 8000, 512
_CENTRES_HZ = 130 * 2 ** (np.arange(174) / BINS_PER_OCTAVE)


def moving_partials(audio: Array) -> Array:
    """(steps, bins) on a log-frequency axis, in rows of length one that shrink to nothing in rests.

    Taking away the spectral envelope ignores the mix's EQ. Taking away what lasts leaves the particular way that
    this take moves, so that another performance of the same notes is a poor match and anything else is near zero.
    """
    bins_hz = np.fft.rfftfreq(2 * _WINDOW, 1 / _RATE_HZ)
    reach_hz = np.maximum(_CENTRES_HZ * (2 ** (1 / BINS_PER_OCTAVE) - 1), bins_hz[1])
    bank = np.maximum(0, 1 - np.abs(bins_hz[:, None] - _CENTRES_HZ) / reach_hz).astype(np.float32)
    rows = short_time_magnitudes(
        audio, rate_hz=_RATE_HZ, window=_WINDOW, n_fft=2 * _WINDOW, reduce=lambda block: pooled(block @ bank, 2)
    )
    rows **= 0.4
    # Less the mean of a third of an octave, and then of 0.3 s.
    rows -= uniform_filter1d(rows, 13, axis=1)
    rows -= uniform_filter1d(rows, 15, axis=0)
    lengths = row_lengths(rows)
    rows /= np.maximum(lengths, 0.5 * np.percentile(lengths, 97) + 1e-12)[:, None]
    return rows


def transposed(rows: Array, bins: int) -> Array:
    """The rows as they would be `bins` higher in pitch."""
    moved = np.roll(rows, bins, axis=1)
    moved[:, slice(bins) if bins >= 0 else slice(bins, None)] = 0
    return moved


def likeness(stem: Array, mix: Array, mix_steps: Array) -> Array:
    """The dot product of each row of `stem` with the mix at its own fractional step; 0 outside the mix."""
    below = np.floor(mix_steps).astype(np.int64)
    early, late = (np.einsum("ij,ij->i", stem, mix.take(below + k, axis=0, mode="clip")) for k in (0, 1))
    return (early + (mix_steps - below) * (late - early)) * ((mix_steps > -1) & (mix_steps < len(mix)))
