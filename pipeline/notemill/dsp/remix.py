"""Putting a lead whose F0 is known over a backing."""

from __future__ import annotations

import numpy as np
import scipy.optimize
import soxr

from notemill.dsp import acoustics
from notemill.dsp.f0 import PitchTrack
from notemill.dsp.short_time import narrowband_spectra
from notemill.dsp.voice import vibrato, wander
from notemill.music import HOP_SAMPLES, RATE_HZ, Array, frame_count

_OVERSAMPLING = 4  # Enough for straight lines between samples to be clean.
_MOST_SWELL_DB, _SWELL_S = 5, 0.6


def rms_by_frame(audio: Array) -> Array:
    hops = np.pad(audio, (HOP_SAMPLES // 2, HOP_SAMPLES))[: frame_count(len(audio)) * HOP_SAMPLES]
    return np.sqrt(np.square(hops).reshape(-1, HOP_SAMPLES).mean(axis=1))


def at_level(audio: Array, beside: Array, level_db: float) -> Array:
    """`audio`, scaled to `level_db` over `beside`. Each is measured where it sounds, so rests do not count."""

    def loudness(samples: Array) -> float:
        power = rms_by_frame(samples) ** 2
        return float(np.sqrt(power[power >= 0.05 * power.mean()].mean()))

    if not audio.any() or not beside.any():
        return audio
    return audio * np.float32(10 ** (level_db / 20) * loudness(beside) / loudness(audio))


def produced(lead: Array, rng: np.random.Generator) -> Array:
    """A dry lead as a record might have it: swelling and fading, with its own colour, and often its own reverb."""
    swell_db = rng.uniform(0, _MOST_SWELL_DB) * wander(frame_count(len(lead)), _SWELL_S, rng)
    lead = lead * np.repeat(10 ** (swell_db / 20), HOP_SAMPLES)[: len(lead)].astype(np.float32)
    if rng.random() < 0.5:
        lead = acoustics.convolve(lead, acoustics.microphone(rng)[0])
    if rng.random() < 0.7:
        tail = acoustics.room(rng)[0]
        tail[1:] *= 10 ** (rng.uniform(-16, -2) / 20) / np.linalg.norm(tail[1:])
        lead = acoustics.convolve(lead, tail)
    return lead


def replayed(
    lead: Array, track: PitchTrack, *, semitones: float, vibrato_semitones: float, rng: np.random.Generator
) -> tuple[Array, PitchTrack]:
    """A lead played at another speed, which wavers to add a vibrato, with its pitch track to match."""
    n_frames = int(len(track.hz) * 2 ** (-semitones / 12) * 1.02) + 2
    speed = 2 ** ((semitones + vibrato_semitones * vibrato(n_frames, rng.uniform(4.8, 7), rng)) / 12)
    positions = np.cumsum(np.interp(np.arange(n_frames * HOP_SAMPLES) / HOP_SAMPLES, np.arange(n_frames), speed))
    positions = positions[: max(1, np.searchsorted(positions, len(lead)))]
    # Going down in rate first removes what a higher speed would fold back.
    narrow_hz = RATE_HZ / max(1, speed.max())
    fine = soxr.resample(soxr.resample(lead, RATE_HZ, narrow_hz), narrow_hz, _OVERSAMPLING * RATE_HZ)
    audio = np.interp(positions * _OVERSAMPLING, np.arange(len(fine)), fine).astype(np.float32)
    source = np.rint(positions[::HOP_SAMPLES] / HOP_SAMPLES).astype(np.int64).clip(0, len(track.hz) - 1)
    return audio, PitchTrack(track.hz[source] * speed[: len(source)], track.voiced[source], track.confidence[source])


def unexplained_share(mix: Array, stems: list[Array]) -> float:
    """The share of a mix's power that stems in sync with it cannot account for, at whatever levels they were mixed."""

    def power(audio: Array) -> Array:
        pieces = np.pad(audio[: len(mix)], (0, max(0, len(mix) - len(audio))))
        pieces = np.concatenate([piece[: 5 * RATE_HZ] for piece in np.array_split(pieces, 8)])
        return narrowband_spectra(pieces)[::4].ravel().astype(np.float64) ** 2

    whole, parts = power(mix), np.stack([power(stem) for stem in stems], axis=1)
    gains = scipy.optimize.nnls(parts / (parts.max(axis=0) + 1e-30), whole / whole.max())[0]
    # Partials that coincide can add up to more than the sum of their powers.
    allowed = 3 * whole.max() * parts @ (gains / (parts.max(axis=0) + 1e-30))
    return float(np.maximum(whole - allowed, 0).sum() / whole.sum())


def summed(stems: list[Array]) -> Array:
    """The sum of stems that start together, as long as the longest."""
    mix = np.zeros(max(map(len, stems)), dtype=np.float32)
    for stem in stems:
        mix[: len(stem)] += stem
    return mix
