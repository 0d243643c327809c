"""Log-magnitude spectra on a pitch axis, as eight-bit rows: the default model's features.

A row holds a 160 ms window's bins, which part neighbouring pitches, then a 48 ms window's, which place attacks.
Bins are a third of a semitone apart. Levels are relative to the recording's own loudness, so gain does not matter.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft
import soxr
from numba import njit

from notemill.music import FRAMES_PER_S, HOP_SAMPLES, RATE_HZ, Array, frame_count, midi_to_hz

BINS_PER_SEMITONE = 3
STEPS_PER_NEPER = 14  # One step is 0.62 dB.
_KNEE = 400  # Levels more than this many times under the recording's loudness fade to zero.
_QUIETEST_RMS = 1e-6
_BLOCK_FRAMES = 128  # Small enough to stay in cache.


@dataclass(frozen=True)
class Band:
    """One window's share of a row."""

    rate_hz: int
    window_samples: int
    n_fft: int
    lowest_pitch: int
    n_bins: int

    @property
    def pitches(self) -> Array:
        return self.lowest_pitch + np.arange(self.n_bins) / BINS_PER_SEMITONE


# Above 3.6 kHz the short window already resolves a third of a semitone, so the long one runs at half the rate.
LONG = Band(rate_hz=8_000, window_samples=1280, n_fft=2048, lowest_pitch=20, n_bins=258)
SHORT = Band(rate_hz=RATE_HZ, window_samples=768, n_fft=1024, lowest_pitch=35, n_bins=252)
WIDTH = LONG.n_bins + SHORT.n_bins


def pitch_spectra(audio: Array) -> Array:
    """Mono audio at 16 kHz to (frames, WIDTH) uint8: `LONG`'s bins, then `SHORT`'s."""
    audio = np.ascontiguousarray(audio, dtype=np.float32)
    rows = np.empty((frame_count(len(audio)), WIDTH), dtype=np.uint8)
    if len(rows):
        gain = _KNEE / loudness(audio)
        _analyse(soxr.resample(audio, RATE_HZ, LONG.rate_hz, "MQ"), LONG, gain, rows[:, : LONG.n_bins])
        _analyse(audio, SHORT, gain, rows[:, LONG.n_bins :])
    return rows


def loudness(audio: Array) -> float:
    """The RMS of a recording's louder passages. Long silences do not lower it."""
    hops = audio[: len(audio) // HOP_SAMPLES * HOP_SAMPLES].reshape(-1, HOP_SAMPLES)
    power = np.einsum("ij,ij->i", hops, hops)
    sounding = power[power > 1e-3 * power.mean()] if len(power) else power
    if not len(sounding):
        return 1.0
    return max(float(np.sqrt(np.percentile(sounding, 85) / HOP_SAMPLES)), _QUIETEST_RMS)


def _analyse(audio: Array, band: Band, gain: float, rows: Array) -> None:
    window, first_bins, starts, weights = _filters(band)
    window = window * np.float32(gain)
    frames = np.zeros((_BLOCK_FRAMES, band.n_fft), dtype=np.float32)
    pooled = np.empty((band.n_bins, _BLOCK_FRAMES), dtype=np.float32)
    for first in range(0, len(rows), _BLOCK_FRAMES):
        _cut_frames(audio, first, band.rate_hz // FRAMES_PER_S, window, frames)
        magnitudes = np.abs(scipy.fft.rfft(frames))
        _pool(np.ascontiguousarray(magnitudes.T), first_bins, starts, weights, pooled)
        levels = np.log(pooled, out=pooled)
        levels *= STEPS_PER_NEPER
        levels += 0.5
        block = rows[first : first + _BLOCK_FRAMES]
        block[:] = np.minimum(levels, 255, out=levels).astype(np.uint8).T[: len(block)]


@cache
def _filters(band: Band) -> tuple[Array, Array, Array, Array]:
    """The window, and triangles over FFT bins: each one's first bin, and where its weights start in one long list."""
    window = np.hanning(band.window_samples + 1)[:-1]
    centres_hz = midi_to_hz(band.pitches)[:, None]
    reach_hz = np.maximum(centres_hz * (2 ** (1 / 12 / BINS_PER_SEMITONE) - 1), band.rate_hz / band.n_fft)
    bank = np.maximum(0, 1 - np.abs(scipy.fft.rfftfreq(band.n_fft, 1 / band.rate_hz) - centres_hz) / reach_hz)
    used = bank > 0
    starts = np.r_[0, np.cumsum(used.sum(axis=1))]
    return (window / window.sum()).astype(np.float32), used.argmax(axis=1), starts, bank[used].astype(np.float32)


@njit(cache=True, nogil=True, fastmath=True)
def _cut_frames(audio: Array, first_frame: int, hop: int, window: Array, frames: Array) -> None:
    width = len(window)
    for row in range(len(frames)):
        start = (first_frame + row) * hop - width // 2
        low, high = max(0, -start), max(0, min(width, len(audio) - start))
        frames[row, :low] = 0
        frames[row, high:width] = 0
        out, samples, taper = frames[row, low:high], audio[start + low : start + high], window[low:high]
        for i in range(high - low):
            out[i] = samples[i] * taper[i]


@njit(cache=True, nogil=True, fastmath=True)
def _pool(magnitudes: Array, first_bins: Array, starts: Array, weights: Array, pooled: Array) -> None:
    """One plus each triangle's sum. Frames run along the last axis, so that the inner loop is vectorised."""
    for band in range(len(pooled)):
        out = pooled[band]
        out[:] = 1
        for i in range(starts[band + 1] - starts[band]):
            weight, row = weights[starts[band] + i], magnitudes[first_bins[band] + i]
            for frame in range(len(out)):
                out[frame] += weight * row[frame]
