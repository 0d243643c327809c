"""The normalisations of the 8 kHz STFT in Poliner's thesis (section 3.2), and its voicing feature (section 3.4)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy import fft, ndimage

from notemill.dsp.short_time import NARROW_BIN_HZ
from notemill.music import Array

Normalisation = Literal["stft", "local", "cube-root", "autocorrelation", "cepstrum", "liftered-cepstrum"]

WIDTH = 256  # Bins in 2 kHz.
_LOCAL_BINS = 71
_LIFTER_POWER = 0.6
_SILENCE = 1e-7


def local_contrast(spectra: Array) -> Array:
    """Each bin less the mean of the 71 bins around it, over their standard deviation. The shape is kept."""
    scaled = _over_peak(spectra.astype(np.float32))
    mean = ndimage.uniform_filter1d(scaled, _LOCAL_BINS, axis=1)
    variance = ndimage.uniform_filter1d(scaled**2, _LOCAL_BINS, axis=1) - mean**2
    return (scaled - mean) / np.sqrt(np.maximum(variance, 1e-7))


def normalise(spectra: Array, normalisation: Normalisation) -> Array:
    """Narrowband spectra become (frames, 256) features of the band below 2 kHz, which do not depend on the level."""
    return _NORMALISATIONS[normalisation](spectra.astype(np.float32))[:, :WIDTH]


def relative_energy(spectra: Array) -> Array:
    """The energy from 200 to 1800 Hz over its median in the recording, (frames,)."""
    energy = np.square(spectra[:, round(200 / NARROW_BIN_HZ) : round(1800 / NARROW_BIN_HZ)], dtype=np.float32).sum(1)
    sounding = energy[energy > _SILENCE**2]  # Digital silence would make the median zero.
    return energy / np.median(sounding) if len(sounding) else energy


def _over_peak(rows: Array) -> Array:
    return rows / np.maximum(rows.max(1, keepdims=True), _SILENCE)


def _low_band(spectra: Array) -> Array:
    return _over_peak(spectra[:, : WIDTH + 1])


def _cepstrum(spectra: Array) -> Array:
    return fft.irfft(np.log(_low_band(spectra) + 1e-4))


_NORMALISATIONS: dict[str, Callable[[Array], Array]] = {
    "stft": _low_band,
    "local": lambda spectra: local_contrast(spectra[:, : WIDTH + _LOCAL_BINS]),
    "cube-root": lambda spectra: np.cbrt(_low_band(spectra)),
    "autocorrelation": lambda spectra: _over_peak(fft.irfft(_low_band(spectra))),
    "cepstrum": _cepstrum,
    "liftered-cepstrum": lambda spectra: _cepstrum(spectra) * np.arange(2 * WIDTH, dtype=np.float32) ** _LIFTER_POWER,
}
