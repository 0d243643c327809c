"""Compact summaries of an input, from which `pieces` recognises the same music or the same sound.

Both kinds are sorted lists of events. An event is one integer: a time in ticks above a seven-bit height, which is a
pitch in a fingerprint and a frequency band in an audio signature. The events of a chord share one time, so they
sort from the bottom up whichever finger landed first.
"""

from __future__ import annotations

import hashlib

import numpy as np

from notemill.music import FRAMES_PER_S, HOP_SAMPLES, Array, Notes, frame_count

FINGERPRINT_VERSION = 1
FINGERPRINT_DTYPE = np.dtype("<u4")
TICKS_PER_S = 200
HEIGHT_BITS = 7
HEIGHT_MASK = 2**HEIGHT_BITS - 1
HASH_WORDS = 2  # An audio signature starts with a hash of the samples, for sounds too plain to have landmarks.

_LAST_TICK = 2 ** (32 - HEIGHT_BITS) - 1
_CHORD_GAP_S = 0.035
_CHORD_SPAN_S = 0.07

_WINDOW_SAMPLES = 1024
_BLOCK_FRAMES = 2000
_RISE_FRAMES = 3
_LANDMARK_FRAMES = 25  # A landmark is the steepest rise in this many frames by this many bands.
_LANDMARK_BANDS = 17
_LANDMARK_FLOOR = 0.15  # of the steepest rise within a second; codecs do not keep weaker ones


def fingerprint(notes: Notes) -> Array:
    """The struck notes as events, four bytes each. Durations, loudness and doubled notes leave no trace."""
    struck = notes[~notes.tied]
    return _events(struck.onset_s - struck.onset_s.min(initial=np.inf), struck.pitch)


def audio_signature(audio: Array) -> Array:
    """Where the spectrum rises most steeply, which survives a codec, a change of gain and a cut. Silence has none."""
    if not audio.any():
        return np.zeros(0, FINGERPRINT_DTYPE)
    digest = hashlib.sha256(np.ascontiguousarray(audio, dtype=np.float32).data).digest()
    blocks = [_landmarks(audio, first) for first in range(0, frame_count(len(audio)), _BLOCK_FRAMES)]
    frames, bands = np.concatenate(blocks, axis=1)
    return np.r_[np.frombuffer(digest, FINGERPRINT_DTYPE, HASH_WORDS), _events(frames / FRAMES_PER_S, bands)]


def _landmarks(audio: Array, first_frame: int) -> Array:
    """The frames and bands, (2, n), of one block's landmarks."""
    from scipy.fft import rfft
    from scipy.ndimage import maximum_filter, maximum_filter1d

    start_frame = max(first_frame - FRAMES_PER_S, 0)
    samples = audio[start_frame * HOP_SAMPLES : (first_frame + _BLOCK_FRAMES + FRAMES_PER_S) * HOP_SAMPLES]
    if len(samples) < _WINDOW_SAMPLES + _RISE_FRAMES * HOP_SAMPLES:
        return np.zeros((2, 0), np.int64)
    windows = np.lib.stride_tricks.sliding_window_view(samples, _WINDOW_SAMPLES)[::HOP_SAMPLES]
    power = np.abs(rfft(windows * np.hanning(_WINDOW_SAMPLES).astype(np.float32))[:, 4 : 6 + 2 * HEIGHT_MASK]) ** 2
    level = np.sqrt(np.sqrt(power[:, ::2] + power[:, 1::2]))
    rise = level[_RISE_FRAMES:] - level[:-_RISE_FRAMES]
    floor = np.maximum(_LANDMARK_FLOOR * maximum_filter1d(rise.max(axis=1), FRAMES_PER_S), 0.01 * level.max())
    frames, bands = np.nonzero(
        (rise == maximum_filter(rise, (_LANDMARK_FRAMES, _LANDMARK_BANDS))) & (rise > floor[:, None])
    )
    frames = frames + start_frame
    return np.stack([frames, bands])[:, (frames >= first_frame) & (frames < first_frame + _BLOCK_FRAMES)]


def _events(times_s: Array, heights: Array) -> Array:
    order = np.argsort(times_s, kind="stable")
    chord_times_s = []
    chord_s = last_s = -np.inf
    for time_s in times_s[order].tolist():
        if time_s - last_s > _CHORD_GAP_S or time_s - chord_s > _CHORD_SPAN_S:
            chord_s = time_s
        chord_times_s.append(chord_s)
        last_s = time_s
    ticks = np.rint(np.array(chord_times_s) * TICKS_PER_S).clip(0, _LAST_TICK).astype(np.int64)
    return np.unique(ticks << HEIGHT_BITS | heights[order].clip(0, HEIGHT_MASK)).astype(FINGERPRINT_DTYPE)
