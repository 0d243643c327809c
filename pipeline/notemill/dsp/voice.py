"""A synthetic singer: notes become a gliding pitch with vibrato, sung through vowel formants.

SoundFont voices hold one pitch and one vowel a note. A melody model also has to hear what real singers do, from a
straight pop tone to an operatic one, and here the F0 label is exact because it drives the oscillator.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy.ndimage import gaussian_filter1d

from notemill.music import FRAMES_PER_S, HOP_SAMPLES, RATE_HZ, Array, Notes, frame_count, midi_to_hz, to_frames

# Five formants of a man's a, e, i, o, u and schwa.
VOWELS_HZ = np.array(
    [
        [700, 1150, 2600, 3300, 4200],
        [450, 1750, 2500, 3300, 4200],
        [300, 2100, 2800, 3400, 4200],
        [450, 800, 2600, 3200, 4200],
        [330, 700, 2450, 3200, 4200],
        [520, 1400, 2500, 3300, 4200],
    ],
    dtype=np.float64,
)
BANDWIDTHS_HZ = np.array([90.0, 110.0, 150.0, 190.0, 260.0])
TRAINED_CLUSTER_HZ = np.array([2500.0, 2800.0, 3150.0])  # Classical singers pull formants 3 to 5 together.
LEGATO_GAP_S = 0.15
MAX_HARMONICS = 60


@dataclass(frozen=True, slots=True)
class Singer:
    vibrato_semitones: float = 0.3  # peak deviation
    vibrato_hz: float = 5.5
    vibrato_delay_s: float = 0.2
    glide_s: float = 0.025
    drift_semitones: float = 0.1
    formant_scale: float = 1.0  # about 1.17 for a woman's shorter vocal tract
    ring: float = 0.0  # 0 to 1: how far the upper formants cluster
    tilt_db_per_octave: float = -6.0
    breathiness: float = 0.02

    @classmethod
    def random(cls, rng: np.random.Generator, *, pitch: float) -> Singer:
        """A pop or a classical singer whose voice suits a tune centred on `pitch`."""
        classical = rng.random() < 0.5
        return cls(
            vibrato_semitones=rng.uniform(0.5, 1.5) if classical else rng.uniform(0.0, 0.5),
            vibrato_hz=rng.uniform(4.8, 7.2),
            vibrato_delay_s=rng.uniform(0.0, 0.08) if classical else rng.uniform(0.1, 0.4),
            glide_s=rng.uniform(0.012, 0.045),
            drift_semitones=rng.uniform(0.02, 0.18),
            formant_scale=float(np.interp(pitch, (52, 70), (0.97, 1.17))) * rng.uniform(0.93, 1.07),
            ring=rng.uniform(0.5, 1.0) * float(np.interp(pitch, (62, 74), (1, 0.2))) if classical else 0.0,
            tilt_db_per_octave=rng.uniform(-10, -3) + float(np.interp(pitch, (50, 76), (2, -3))),
            breathiness=10 ** rng.uniform(-2.3, -1.1),
        )


def sing(notes: Notes, n_samples: int, singer: Singer, rng: np.random.Generator) -> tuple[Array, Array]:
    """Sing notes that do not overlap. Returns the audio and its F0 a frame, 0 in rests and consonants."""
    n_frames = frame_count(n_samples)
    notes = notes[to_frames(notes.onset_s) < n_frames].sorted()
    if not len(notes):
        return np.zeros(n_samples, dtype=np.float32), np.zeros(n_frames)
    times_s = np.arange(n_frames) / FRAMES_PER_S
    note = _note_by_frame(notes, n_frames)
    next_onset_s = np.r_[notes.onset_s[1:], np.inf]
    ends_s = np.where(next_onset_s - notes.release_s < LEGATO_GAP_S, next_onset_s, notes.release_s)
    consonant_s = np.where(rng.random(len(notes)) < 0.3, rng.uniform(0.04, 0.12, len(notes)), 0)
    consonant_s = np.minimum(consonant_s, 0.4 * np.r_[np.diff(notes.onset_s), 0])
    in_consonant = (times_s > (next_onset_s - consonant_s)[note]) & (consonant_s[note] > 0)
    sung = (times_s >= notes.onset_s[0]) & (times_s < ends_s[note]) & ~in_consonant

    hz = midi_to_hz(pitch_curve(notes, n_frames, singer, rng))
    gate = gaussian_filter1d(sung.astype(np.float64), 1.2)
    accent_db = gaussian_filter1d(rng.normal(0, 2.5, len(notes))[note], 4) + 2.5 * wander(n_frames, 0.2, rng)
    level = gate**2 * 10 ** (accent_db / 20)
    amplitudes = _harmonic_amplitudes(hz, note, singer, rng) * level[:, None]
    voice = _oscillate(hz, amplitudes, n_samples)
    hiss = singer.breathiness * level + gaussian_filter1d(in_consonant * rng.uniform(0, 0.15, len(notes))[note], 1)
    noise = np.diff(rng.standard_normal(n_samples + 1, dtype=np.float32)) * np.repeat(hiss, HOP_SAMPLES)[:n_samples]
    return (0.1 * (voice + noise)).astype(np.float32), np.where(sung, hz, 0.0)


def wander(n_frames: int, smoothness_s: float, rng: np.random.Generator) -> Array:
    """A random curve of unit variance that changes over about `smoothness_s`."""
    sigma = smoothness_s * FRAMES_PER_S
    return gaussian_filter1d(rng.normal(size=n_frames), sigma) * np.sqrt(2 * np.sqrt(np.pi) * sigma)


def vibrato(n_frames: int, rate_hz: float, rng: np.random.Generator) -> Array:
    """An oscillation of about unit peak, unsteady in rate and depth as a player's is."""
    cycles = np.cumsum(rate_hz * (1 + 0.06 * wander(n_frames, 0.3, rng))) / FRAMES_PER_S
    return np.sin(2 * np.pi * cycles) * (1 + 0.2 * wander(n_frames, 0.3, rng))


def pitch_curve(notes: Notes, n_frames: int, singer: Singer, rng: np.random.Generator) -> Array:
    """The pitch in each frame, rests included, with the singer's scoops, glides, vibrato and drift."""
    note, pitches = _note_by_frame(notes, n_frames), notes.pitch
    since_onset_s = np.arange(n_frames) / FRAMES_PER_S - notes.onset_s[note]
    scoops = rng.exponential(0.8, len(pitches)) * (rng.random(len(pitches)) < 0.4)
    target = (pitches + rng.normal(0, singer.drift_semitones, len(pitches)))[note]
    target -= scoops[note] * np.exp(-np.maximum(since_onset_s, 0) / 0.06)
    swell = gaussian_filter1d(np.clip((since_onset_s - singer.vibrato_delay_s) / 0.15, 0.15, 1), 3)
    return (
        gaussian_filter1d(target, singer.glide_s * FRAMES_PER_S)
        + singer.vibrato_semitones * swell * vibrato(n_frames, singer.vibrato_hz, rng)
        + singer.drift_semitones * (wander(n_frames, 0.1, rng) + 0.4 * wander(n_frames, 0.012, rng))
    )


def _note_by_frame(notes: Notes, n_frames: int) -> Array:
    """The latest note to have begun, a little early so that the voice is on its way there at the onset."""
    return np.maximum(np.searchsorted(notes.onset_s - 0.02, np.arange(n_frames) / FRAMES_PER_S, side="right") - 1, 0)


def _harmonic_amplitudes(hz: Array, note: Array, singer: Singer, rng: np.random.Generator) -> Array:
    """(frames, harmonics) of about unit power: a tilted source through a cascade of resonances."""
    n_notes = note[-1] + 1
    formants_hz = VOWELS_HZ[rng.integers(len(VOWELS_HZ), size=n_notes)] * rng.normal(1, 0.05, (n_notes, 5))
    formants_hz[:, 2:] += singer.ring * (TRAINED_CLUSTER_HZ - formants_hz[:, 2:])
    formants_hz = gaussian_filter1d(formants_hz[note] * singer.formant_scale, 4, axis=0)
    # On high notes singers open the jaw to keep the first formant above the fundamental.
    formants_hz[:, 0] = np.maximum(formants_hz[:, 0], 1.05 * gaussian_filter1d(hz, 8))
    numbers = np.arange(1, min(MAX_HARMONICS, int(RATE_HZ / 2 / hz.min())) + 1)
    partials_hz = (hz[:, None] * numbers).astype(np.float32)
    power = np.tile(numbers ** (singer.tilt_db_per_octave / 3.01), (len(hz), 1)).astype(np.float32)
    bandwidths_hz = BANDWIDTHS_HZ * rng.uniform(0.9, 1.8)
    for centre_hz, bandwidth_hz in zip(
        formants_hz.T.astype(np.float32)[..., None], bandwidths_hz.tolist(), strict=True
    ):
        ratio = (partials_hz / centre_hz) ** 2
        # The floor stands for the formants above the fifth, without which the top octave would be empty.
        power *= 1 / ((1 - ratio) ** 2 + ratio * (bandwidth_hz / centre_hz) ** 2) + 0.01 * (ratio > 1)
    power *= np.clip((0.48 * RATE_HZ - partials_hz) / 400, 0, 1)
    # Levelling slowly keeps the tremolo that vibrato makes as partials sweep the formants.
    return np.sqrt(power / (gaussian_filter1d(power.sum(axis=1), 5)[:, None] + 1e-20))


@njit(cache=True, nogil=True, fastmath=True)
def _oscillate(hz: Array, amplitudes: Array, n_samples: int) -> Array:
    audio = np.zeros(len(hz) * HOP_SAMPLES)
    ramp = np.arange(HOP_SAMPLES) / HOP_SAMPLES
    phase = 0.0
    for frame in range(len(hz)):
        following = min(frame + 1, len(hz) - 1)
        phases = phase + np.cumsum(hz[frame] + ramp * (hz[following] - hz[frame])) * (2 * np.pi / RATE_HZ)
        phase = phases[-1] % (2 * np.pi)
        # sin((k + 1)x) = 2 cos(x) sin(kx) - sin((k - 1)x) gives every harmonic from one sine and one cosine.
        twice_cosine, wave, below = 2 * np.cos(phases), np.sin(phases), np.zeros(HOP_SAMPLES)
        block = audio[frame * HOP_SAMPLES : (frame + 1) * HOP_SAMPLES]
        for harmonic in range(amplitudes.shape[1]):
            start, change = amplitudes[frame, harmonic], amplitudes[following, harmonic] - amplitudes[frame, harmonic]
            for i in range(HOP_SAMPLES):
                block[i] += (start + ramp[i] * change) * wave[i]
                wave[i], below[i] = twice_cosine[i] * wave[i] - below[i], wave[i]
    return audio[:n_samples]
