"""How strongly each pitch sounds in each frame, from fixed harmonic combs: enough to check labels, with no model."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.fft import rfft
from scipy.ndimage import uniform_filter1d

from notemill.dsp.short_time import centred_frames
from notemill.music import FRAMES_PER_S, LOWEST_PITCH, N_KEYS, RATE_HZ, Array, frame_count, midi_to_hz

_WINDOW_SAMPLES = 1024
_TOP_BIN = 320  # 5 kHz
_PARTIALS = 8
_BLOCK_FRAMES = 2000
_GAIN_FRAMES = 3 * FRAMES_PER_S
_SCALE = 25  # keeps the values within a byte


def pitch_evidence(audio: Array, *, bins_per_semitone: int = 1) -> Array:
    """An int8 array, (88 × bins_per_semitone, frames) from pitch 21: near 0 for noise, whatever the loudness."""
    combs = _combs(bins_per_semitone)
    n_frames = frame_count(len(audio))
    evidence = np.zeros((len(combs), n_frames), np.int8)
    window = np.hanning(_WINDOW_SAMPLES).astype(np.float32)
    peak = max(float(audio.max(initial=0)), -float(audio.min(initial=0)))
    for first in range(0, n_frames if peak else 0, _BLOCK_FRAMES):
        start, end = max(first - _GAIN_FRAMES // 2, 0), min(first + _BLOCK_FRAMES + _GAIN_FRAMES // 2, n_frames)
        windows = centred_frames(audio, slice(start, end), _WINDOW_SAMPLES) / peak
        level = np.sqrt(np.abs(rfft(windows * window)[:, :_TOP_BIN]))
        # The gain follows the music slowly: a quick one would move the attacks.
        loudness = np.sqrt(uniform_filter1d((level**2).mean(axis=1), _GAIN_FRAMES).clip(1e-3))
        block = (combs @ level.T * (_SCALE / loudness))[:, first - start : first - start + _BLOCK_FRAMES]
        evidence[:, first : first + _BLOCK_FRAMES] = np.rint(block).clip(-127, 127)
    return evidence


@cache
def _combs(bins_per_semitone: int) -> Array:
    """A row a pitch, positive on its partials and negative between them, so a smooth spectrum scores nothing."""
    f0_hz = midi_to_hz(LOWEST_PITCH + np.arange(N_KEYS * bins_per_semitone) / bins_per_semitone)[:, None]
    partial = np.arange(_TOP_BIN) * RATE_HZ / _WINDOW_SAMPLES / f0_hz
    weight = ((partial > 0.5) & (partial < _PARTIALS + 0.5)) / np.sqrt(np.maximum(partial, 1))
    width = np.minimum(np.maximum(0.025 * partial, 14 / f0_hz), 0.25)
    teeth = np.exp(-0.5 * ((partial - np.rint(partial)) / width) ** 2)
    combs = np.zeros_like(teeth)
    for number in range(1, _PARTIALS + 1):
        band = weight * (np.rint(partial) == number)
        combs += band * (teeth - (band * teeth).sum(axis=1, keepdims=True) / (band.sum(axis=1, keepdims=True) + 1e-9))
    return (combs / np.linalg.norm(combs, axis=1, keepdims=True) / 3).astype(np.float32)
