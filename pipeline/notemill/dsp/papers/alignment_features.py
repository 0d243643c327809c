"""The features that Poliner (2008, section 6.1) compares for alignment, each as a pair of matrices for DTW.

Each function takes a recording, what a model heard in it, and notes on roughly the same clock, and gives rows for
the recording and for the notes, ten milliseconds apart. A dot product of two rows is their likeness.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.fft

from notemill.dsp.dtw import unit_rows
from notemill.dsp.short_time import NARROW_BIN_HZ, NARROW_RATE_HZ, NARROW_WINDOW, frame_blocks, short_time_magnitudes
from notemill.dsp.synthesis import render_notes
from notemill.music import (
    FRAMES_PER_S,
    PIANO_PITCHES,
    UNKNOWN,
    Array,
    Notes,
    hz_to_midi,
    midi_to_hz,
    to_frames,
)

Features = Callable[[Array, Array, Notes], tuple[Array, Array]]

_BINS, _KEYS = 256, 63  # Both reach 2 kHz, where the thesis ends its posteriors.
_HARMONICS = 8
_CHROMA_HZ = 1000
_STEADY_BINS = 0.25  # Neighbouring bins belong to one tone if their frequencies are this close.
_MIDDLE_C_DECAY_S = 1.0


def stft(audio: Array, sounding: Array, notes: Notes) -> tuple[Array, Array]:
    """Magnitude spectra of the recording, and of the notes synthesised."""
    return _cosine_rows(_spectra(audio)), _cosine_rows(_spectra(_synthesised(notes)))


def posteriors(audio: Array, sounding: Array, notes: Notes) -> tuple[Array, Array]:
    """The chance that each key sounds, against the piano roll."""
    return _cosine_rows(sounding[:, :_KEYS]), _cosine_rows(_roll(notes)[:, :_KEYS])


def peak_structure(audio: Array, sounding: Array, notes: Notes) -> tuple[Array, Array]:
    """Likeness is the share of a frame's energy that lies at the harmonics of the written notes."""
    energy = _spectra(audio) ** 2
    total = energy.sum(axis=1, keepdims=True)
    quiet = 1e-4 * total.mean() + 1e-20
    partials_hz = (midi_to_hz(np.arange(128))[:, None] * np.arange(1, _HARMONICS + 1))[..., None]
    reach_hz = np.maximum(partials_hz * (2 ** (1 / 24) - 1), NARROW_BIN_HZ)
    near = (np.abs(np.arange(_BINS) * NARROW_BIN_HZ - partials_hz) <= reach_hz).any(axis=1)
    expected = _roll(notes, range(128)).astype(np.float32) @ near.astype(np.float32) > 0
    # The last column lets a quiet frame match a rest.
    return np.c_[energy, np.full_like(total, quiet)] / (total + quiet), np.c_[expected, ~expected.any(axis=1)]


def chroma(audio: Array, sounding: Array, notes: Notes) -> tuple[Array, Array]:
    """Pitch classes of the recording, and of the notes synthesised."""
    return _cosine_rows(audio_chroma(audio)), _cosine_rows(audio_chroma(_synthesised(notes)))


def midi_chroma(audio: Array, sounding: Array, notes: Notes) -> tuple[Array, Array]:
    """Pitch classes of the recording, and those of the notes worked out with no synthesis."""
    return _cosine_rows(audio_chroma(audio)), _cosine_rows(note_chroma(notes))


FEATURES: dict[str, Features] = {
    "posteriors": posteriors,
    "stft": stft,
    "psd": peak_structure,
    "chroma": chroma,
    "midi-chroma": midi_chroma,
}


def audio_chroma(audio: Array) -> Array:
    """The magnitude of steady tones below 1 kHz in each pitch class from C, by instantaneous frequency."""
    blocks = frame_blocks(audio, rate_hz=NARROW_RATE_HZ, window=NARROW_WINDOW)
    return np.concatenate([_steady_classes(block) for block in blocks])


def note_chroma(notes: Notes) -> Array:
    """Each note's level in its pitch class: louder with velocity, and dying away sooner the higher it is."""
    classes = np.zeros((_n_frames(notes), 12), dtype=np.float32)
    levels = (np.where(notes.velocity == UNKNOWN, 80, notes.velocity) / 127) ** 2
    decays = _MIDDLE_C_DECAY_S * FRAMES_PER_S * 2 ** ((60 - notes.pitch) / 24)
    starts, ends = to_frames(notes.onset_s), to_frames(notes.offset_s)
    for start, end, pitch, level, decay in zip(starts, ends, notes.pitch, levels, decays, strict=True):
        classes[start:end, pitch % 12] += level * np.exp(-np.arange(end - start) / decay)
    return classes


def _steady_classes(frames: Array) -> Array:
    bins = np.arange(round(_CHROMA_HZ / NARROW_BIN_HZ))
    phase = 2 * np.pi * np.arange(NARROW_WINDOW, dtype=np.float32) / NARROW_WINDOW
    # The transform under the window's derivative gives the derivative of the phase, in bins.
    plain, sloped = (scipy.fft.rfft(frames * taper)[:, bins] for taper in (1 - np.cos(phase), np.sin(phase)))
    level = np.abs(plain)
    exact = bins - (sloped * plain.conj()).imag / (level**2 + 1e-20)
    steady = (np.abs(exact[:, 2:] - exact[:, :-2]) < 2 * _STEADY_BINS) & (exact[:, 1:-1] > 3)
    frame, below = np.nonzero(steady)
    pitch = np.rint(hz_to_midi(exact[frame, below + 1] * NARROW_BIN_HZ)).astype(int)
    classes = np.zeros((len(frames), 12), dtype=np.float32)
    np.add.at(classes, (frame, pitch % 12), level[frame, below + 1])
    return classes


def _n_frames(notes: Notes) -> int:
    return int(to_frames(notes.end_s)) + 1


def _roll(notes: Notes, pitches: range = PIANO_PITCHES) -> Array:
    return notes.roll(_n_frames(notes), pedal=True, pitches=pitches)


def _spectra(audio: Array) -> Array:
    return short_time_magnitudes(
        audio, rate_hz=NARROW_RATE_HZ, window=NARROW_WINDOW, reduce=lambda block: block[:, :_BINS].copy()
    )


def _cosine_rows(features: Array) -> Array:
    """The plain cosine is undefined in silence, so frames 40 dB below the usual level count as a rest."""
    usual = float(np.sqrt(np.square(features, dtype=np.float32).sum(axis=1).mean()))
    return unit_rows(features, silence=0.01 * usual + 1e-12)


def _synthesised(notes: Notes) -> Array:
    return render_notes(notes, duration_s=_n_frames(notes) / FRAMES_PER_S)
