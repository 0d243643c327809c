"""Measuring a recording of one note: when it sounds, and whether it has the pitch that it is said to have."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from notemill.music import FRAMES_PER_S, HOP_SAMPLES, RATE_HZ, Array, frame_count, midi_to_hz

_ATTACK = 0.3  # Levels, as shares of the note's peak: surely begun, only just begun, faded, and gone.
_BEGUN = 0.05
_FADED = 0.02
_GONE = 0.003
_PARTIALS = np.arange(1, 9)
_BINS_PER_HZ = 2
_FLOOR_BINS = 100 * _BINS_PER_HZ
_CLEARLY = 1.6  # How much better another pitch must explain the sound, before the given one is doubted.


class Extent(NamedTuple):
    onset_s: float
    end_s: float
    silent_s: float  # Between the end and this, the note is too faint to label and too loud to call silence.


def extent(audio: Array, pitch: int) -> Extent:
    """When a note sounds, judged above its fundamental so that rumble and hum do not count."""
    n_fft, n_frames = fft.next_fast_len(len(audio) + RATE_HZ // 4, real=True), frame_count(len(audio))
    # A high-pass that rises from 0.4 of the fundamental to 0.9.
    gain = np.clip(2 * fft.rfftfreq(n_fft, 1 / RATE_HZ) / min(midi_to_hz(pitch), RATE_HZ / 4) - 0.8, 0, 1)
    power = fft.irfft(fft.rfft(audio - audio.mean(), n_fft) * gain, n_fft)[: n_frames * HOP_SAMPLES] ** 2
    level = np.sqrt(power.reshape(n_frames, HOP_SAMPLES).mean(1))
    held = ndimage.maximum_filter1d(level, 5, origin=2)  # Over the 50 ms before, which spans a period of any note.
    attack = int(np.argmax(level >= _ATTACK * level.max()))
    noise = float(np.median(held[: attack - 10])) if attack > 15 else 0.0
    if noise > 2 * np.percentile(held[: max(attack, 1)], 10):
        noise = 0.0  # That was no steady noise, but the note swelling.
    quiet = np.flatnonzero(held[:attack] < max(_BEGUN * level.max(), 1.5 * noise))
    onset = quiet[-1] + 1 if len(quiet) else 0

    def last_above(share: float, noises: float) -> int:
        return int(np.flatnonzero(level >= np.clip(noises * noise, share * level.max(), level.max() / 4))[-1]) + 1

    times_s = np.array([onset, last_above(_FADED, 2), last_above(_GONE, 1.2)]) / FRAMES_PER_S
    return Extent(*np.minimum(times_s, len(audio) / RATE_HZ).tolist())


def likelier_pitch(audio: Array, pitch: int) -> int | None:
    """A pitch within two octaves that the note clearly has instead, if there is one."""
    onset_s, end_s, _ = extent(audio, pitch)
    samples = audio[round(onset_s * RATE_HZ) : round(min(end_s, onset_s + 1) * RATE_HZ)]
    spectrum = np.abs(fft.rfft(samples * np.hanning(len(samples) + 2)[1:-1], _BINS_PER_HZ * RATE_HZ))
    # Only what stands above its surroundings is a partial: a high piano note is mostly the thump of its key.
    floor = np.repeat(np.median(spectrum[:-1].reshape(-1, _FLOOR_BINS), axis=1), _FLOOR_BINS)
    peaks = np.maximum(spectrum[:-1] - 6 * floor, 0)

    def strength(hz: Array) -> Array:
        sharp = np.where(hz > 2500, 0.75, 0.5)  # In semitones. The top of a piano is tuned sharp.
        edges = np.rint(_BINS_PER_HZ * np.c_[hz * 2 ** (-0.5 / 12), hz * 2 ** (sharp / 12)]).astype(int)
        return np.array([peaks[low : high + 1].max(initial=0) for low, high in edges])

    def salience(candidate: int) -> float:
        hz = midi_to_hz(candidate) * _PARTIALS
        # Partials count for a pitch, and peaks half way between them against it.
        return float((strength(hz) - strength(hz - hz[0] / 2)) @ 0.85**_PARTIALS)

    best = max(range(max(pitch - 24, 21), min(pitch + 24, 115) + 1), key=salience, default=pitch)
    ratio = float(midi_to_hz(best) / midi_to_hz(pitch))
    if best > pitch and abs(ratio - round(ratio)) < 0.05:
        # A weak fundamental makes a higher partial look like the pitch, but the partials between are still there.
        partials = strength(midi_to_hz(pitch) * _PARTIALS)
        return None if partials[_PARTIALS % round(ratio) != 0].max() > 0.08 * partials.max() else best
    return best if salience(best) > _CLEARLY * max(salience(pitch), 0) else None
