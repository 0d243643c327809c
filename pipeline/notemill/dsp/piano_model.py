"""Pianos that do not exist: stiff strings, a hammer and a soundboard, with every measure drawn at random.

A handful of SoundFonts teaches a model those few pianos. These differ in the ways that real ones do.
"""

from __future__ import annotations

import numpy as np
import scipy.fft

from notemill.dsp import acoustics
from notemill.formats.sf2 import Sample
from notemill.music import RATE_HZ, Array, midi_to_hz

_HIGHEST_HZ = 7000  # Leaves room to play a sample a semitone up.
_LAYER_HARDNESS = (0.55, 0.9, 1.5)  # A harder blow is a brighter one.
_UNDAMPED_PITCH = 89
_KNOCK_SAMPLES = 4096


def piano_samples(rng: np.random.Generator) -> list[Sample]:
    """One piano: three layers at every third key."""
    stiffness, ring, brightness = np.exp(rng.normal(0, (0.45, 0.3, 0.35)))
    strike_point, stretch = 1 / rng.uniform(7, 9.5), rng.uniform(0.2, 1.2)
    low_cut_hz, slope = rng.uniform(60, 220), rng.uniform(1.4, 3.0)
    board_hz = np.geomspace(25, RATE_HZ / 2, 160)
    board_db = rng.normal(0, rng.uniform(2, 5), len(board_hz))
    knock_db, release_s = rng.uniform(-30, -14), rng.uniform(0.35, 1.1)
    samples = []
    for pitch in range(22 + int(rng.integers(-1, 2)), 110, 3):
        above = (pitch - 60) / 12  # octaves
        f0_hz = float(midi_to_hz(pitch + stretch * 0.004 * (above - 0.4) ** 3 + rng.normal(0, 0.02)))
        inharmonicity = stiffness * (3.2e-4 * np.exp(1.05 * above) + 1.2e-5 * np.exp(-0.85 * above))
        order = np.arange(1, 90)
        hz = order * f0_hz * np.sqrt((1 + inharmonicity * order**2) / (1 + inharmonicity))
        order, hz = order[hz < _HIGHEST_HZ], hz[hz < _HIGHEST_HZ]
        gain_db = np.interp(hz, board_hz, board_db) + rng.normal(0, 3, len(hz))
        shape = (np.abs(np.sin(np.pi * order * strike_point)) + 0.08) / order**0.7 * 10 ** (gain_db / 20)
        shape /= np.sqrt(1 + (low_cut_hz / hz) ** 4)
        # A prompt sound that dies quickly, and two strings' aftersound, which beat against each other.
        damping_per_s = (1.1 * 1.6**above + 0.9 * (hz / 1000) ** 1.3) / ring * np.exp(rng.normal(0, 0.35, len(hz)))
        cents = rng.normal(0, rng.uniform(0.3, 1.5), (3, 1))
        poles = np.exp((2j * np.pi * hz * 2 ** (cents / 1200) - damping_per_s * [[1.6], [0.3], [0.35]]) / RATE_HZ)
        shares = np.array([[1], [0.15], [0.12]]) * np.exp(rng.normal(0, 0.4, poles.shape))
        phases = np.exp(2j * np.pi * rng.random(len(hz)))
        softest = [1 / np.sqrt(1 + (hz / (1400 * 1.3**above * brightness * h)) ** (2 * slope)) for h in _LAYER_HARDNESS]
        amplitudes = (np.array(softest)[:, None] * shape * shares * phases).reshape(len(softest), -1)
        tones = _ring(poles.ravel(), amplitudes, round(RATE_HZ * np.clip(5.5 - 1.1 * above, 2, 8)))
        tones[:, :48] *= np.linspace(0, 1, 48)
        tones[:, -RATE_HZ // 2 :] *= np.linspace(1, 0, RATE_HZ // 2)
        loudness = 0.1 * 10 ** ((rng.normal(0, 1.5) - 2.2 * max(above, 0) ** 1.3) / 20)
        for tone in tones:
            tone /= tone[:_KNOCK_SAMPLES].std()
            tone[:_KNOCK_SAMPLES] += _knock(rng) * 10 ** ((knock_db + 4 * max(above, 0)) / 20)
            lingers_s = 3.0 if pitch >= _UNDAMPED_PITCH else release_s * 1.25**-above
            samples.append(Sample((tone * loudness).clip(-1, 1), pitch, lingers_s))
    return samples


def _knock(rng: np.random.Generator) -> Array:
    """The thump of the key and the case: a short, dull burst of noise."""
    hz = scipy.fft.rfftfreq(_KNOCK_SAMPLES, 1 / RATE_HZ)
    noise = acoustics.shaped(
        rng.standard_normal(_KNOCK_SAMPLES), hz / (hz + 70) / (1 + (hz / rng.uniform(300, 900)) ** 2)
    )
    noise *= np.exp(-np.arange(_KNOCK_SAMPLES) / (RATE_HZ * rng.uniform(0.02, 0.06)))
    return np.asarray(noise / noise.std())


def _ring(poles: Array, amplitudes: Array, n_samples: int) -> Array:
    """Sums of damped sinusoids, one for each row of `amplitudes`: `Im(amplitudes @ poles ** n)`, by blocks."""
    block = 256
    within = (poles[:, None] ** np.arange(block)).astype(np.complex64)
    starts = amplitudes[:, None] * (poles**block) ** np.arange(-(-n_samples // block))[:, None]
    starts = np.where(np.abs(starts) > 1e-9, starts, 0).astype(np.complex64)  # Denormal numbers are slow.
    return np.ascontiguousarray((starts @ within).imag.reshape(len(amplitudes), -1)[:, :n_samples])
