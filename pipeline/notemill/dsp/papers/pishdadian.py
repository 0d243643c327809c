"""Pishdadian and Nelson's features (section 2.1): a note's mean spectrum, with a window fit for the octave."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from notemill.dsp.short_time import short_time_magnitudes
from notemill.music import LOWEST_PITCH, RATE_HZ, Array, midi_to_hz

SUSTAIN_SAMPLES = RATE_HZ // 2  # No more of a note than this is used.
_ATTACK_S = 0.03
_ROUGH_WINDOW = 1024
_HIGHEST_HZ = 5000
_MAIN_LOBE_BINS = 2  # Two sines this many bins apart show as two peaks through a Hamming window.
_OCTAVE_STARTS = np.r_[LOWEST_PITCH, 24:109:12]  # A0, then C1 to C8.
N_OCTAVES = len(_OCTAVE_STARTS)


def octave_powers(audio: Array) -> Array:
    """Equation 1, as amplitudes: the root of the power in each of the piano's nine octaves, (frames, 9)."""
    edges_hz = midi_to_hz(np.r_[_OCTAVE_STARTS, 109] - 0.5)
    octave_of_bin = np.searchsorted(edges_hz, fft.rfftfreq(_ROUGH_WINDOW, 1 / RATE_HZ)) - 1
    members = (octave_of_bin[:, None] == np.arange(N_OCTAVES)).astype(np.float32)
    return short_time_magnitudes(audio, rate_hz=RATE_HZ, window=_ROUGH_WINDOW, reduce=lambda s: np.sqrt(s**2 @ members))


def dominant_octave(powers: Array) -> int:
    """The octave that is the strongest in most frames; 4 starts at middle C. Frames near silence have no vote."""
    peaks = powers.max(1)
    votes = powers.argmax(1)[peaks > 0.03 * peaks.max(initial=0)]
    return int(np.bincount(votes).argmax()) if len(votes) else 4


def window_samples(octave: int) -> int:
    """The window that resolves the two lowest notes of an octave, or the longest that a note can fill."""
    lowest_hz, next_hz = midi_to_hz(_OCTAVE_STARTS[octave] + np.arange(2))
    return min(fft.next_fast_len(round(_MAIN_LOBE_BINS * RATE_HZ / (next_hz - lowest_hz)), real=True), SUSTAIN_SAMPLES)


def sustain(audio: Array, onset_s: float, end_s: float) -> Array:
    """The samples of a note after its attack. The paper marks these by hand."""
    first = round((onset_s + min(_ATTACK_S, (end_s - onset_s) / 4)) * RATE_HZ)
    return audio[first : min(round(end_s * RATE_HZ), first + SUSTAIN_SAMPLES)]


def sustain_spectrum(samples: Array, window: int, *, compression: float) -> Array:
    """The mean magnitude spectrum up to 5 kHz, to the power `compression`, at unit length."""
    length = min(window, len(samples))  # A short note gets a short window, padded to the same bins.
    n_bins = min(_HIGHEST_HZ * window // RATE_HZ, window // 2) + 1
    if length < 2:
        return np.zeros(n_bins, dtype=np.float32)
    frames = sliding_window_view(samples - samples.mean(), length)[:: length // 2]
    spectrum = np.abs(fft.rfft(frames * np.hamming(length), window))[:, :n_bins].mean(0) ** compression
    return (spectrum / max(np.linalg.norm(spectrum), 1e-12)).astype(np.float32)
