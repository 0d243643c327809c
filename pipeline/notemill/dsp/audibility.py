"""Whether the audio holds a sound where a note says it should."""

from __future__ import annotations

import numpy as np
from scipy.fft import rfft

from notemill.music import HOP_SAMPLES, RATE_HZ, Array, Notes, midi_to_hz, to_frames

_SILENCE = 3e-5  # peak amplitude: one step of 16-bit audio
_WINDOW_SAMPLES = 1024
_LOOKS_S = (0.03, 0.15, 0.5, 1.5)  # after the onset; the late ones are for slow patches
_PARTIALS = np.arange(1, 5)
_DETUNING = 2 ** (0.6 / 12)
_MASKED = 10 ** (-70 / 20)  # of the window's strongest bin
_BLOCK_NOTES = 1024


def audible(audio: Array, notes: Notes) -> Array:
    """A mask that is False where a note surely made no sound: the audio is silent, or none of its partials is there.

    A silent note whose partials other notes supply is taken to have sounded.
    """
    heard = np.zeros(len(notes), bool)
    for delay_s in _LOOKS_S:
        # A note is first heard soon after its key goes down, so later looks cost next to nothing.
        waiting = np.flatnonzero(~heard & (notes.onset_s + delay_s <= notes.offset_s + _LOOKS_S[1]))
        for start in range(0, len(waiting), _BLOCK_NOTES):
            rows = waiting[start : start + _BLOCK_NOTES]
            heard[rows] = _has_partials(audio, notes.onset_s[rows] + delay_s, notes.pitch[rows])
    return heard


def _has_partials(audio: Array, times_s: Array, pitches: Array) -> Array:
    if len(audio) < _WINDOW_SAMPLES:
        audio = np.pad(audio, (0, _WINDOW_SAMPLES - len(audio)))
    frames, row = np.unique(to_frames(times_s), return_inverse=True)
    starts = frames * HOP_SAMPLES - _WINDOW_SAMPLES // 2
    windows = np.lib.stride_tricks.sliding_window_view(audio, _WINDOW_SAMPLES)
    samples = windows[starts.clip(0, len(windows) - 1)]
    is_sound = (np.abs(samples).max(axis=1) > _SILENCE) & (starts < len(audio))
    power = np.abs(rfft(samples * np.blackman(_WINDOW_SAMPLES).astype(np.float32))).astype(np.float64) ** 2
    below = np.cumsum(power, axis=1)

    bins = midi_to_hz(pitches)[:, None] * _PARTIALS * _WINDOW_SAMPLES / RATE_HZ
    top = power.shape[1] - 1
    low = (np.floor(bins / _DETUNING).astype(np.int64) - 1).clip(0, top)
    high = np.ceil(bins * _DETUNING).astype(np.int64).clip(0, top)
    partials = (below[row[:, None], high] - below[row[:, None], low]).max(axis=1)
    return is_sound[row] & (partials > _MASKED**2 * power.max(axis=1)[row])
