"""The first stage: one linear SVM, tied across pitches, scores every frame and third of a semitone."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import uniform_filter1d

from notemill.dsp.spectra import BINS_PER_SEMITONE, LONG, SHORT
from notemill.music import Array, midi_to_hz

LOWEST_PITCH, N_PITCHES = 37, 163  # 69 to 1,568 Hz
# The planes share one axis, with room for every tap of every pitch.
_AXIS_PITCH, N_BINS = 17, 360
FIRST_BIN = (LOWEST_PITCH - _AXIS_PITCH) * BINS_PER_SEMITONE
LEVEL, PEAKS, NARROW_PEAKS, CHANGE = range(4)
N_HARMONICS = 12
# Harmonics, then the places where a pitch an octave or a twelfth lower would show, then neighbours.
_SUBHARMONICS = (1 / 2, 3 / 2, 5 / 2, 7 / 2, 9 / 2, 1 / 3, 2 / 3, 4 / 3, 5 / 3)
_MULTIPLES = (*range(1, N_HARMONICS + 1), *_SUBHARMONICS, 0.94, 1.06, 1.92, 2.08)
TAP_OFFSETS = (12 * BINS_PER_SEMITONE * np.log2(_MULTIPLES)).astype(np.float32)
_N_REGISTERS = 8  # Each has a bias of its own.
N_FEATURES = 2 * 4 * len(TAP_OFFSETS) + _N_REGISTERS
_STEPS_PER_UNIT = 20


def planes_of(spectra: Array) -> Array:
    """(frames, 4, N_BINS): the short window's level and peaks, the long window's peaks, and what is not steady."""
    planes = np.zeros((len(spectra), 4, N_BINS), dtype=np.float32)
    long, short = np.split(spectra / np.float32(_STEPS_PER_UNIT), [LONG.n_bins], axis=1)
    at_long, at_short = ((band.lowest_pitch - _AXIS_PITCH) * BINS_PER_SEMITONE for band in (LONG, SHORT))
    in_short = planes[:, :, at_short : at_short + SHORT.n_bins]
    in_short[:, LEVEL] = 0.5 * short
    peaks = short - short @ _SHORT_SURROUND
    in_short[:, PEAKS] = _limited(peaks)
    in_short[:, CHANGE] = _limited(peaks - uniform_filter1d(peaks, 21, axis=0))
    planes[:, NARROW_PEAKS, at_long : at_long + LONG.n_bins] = _limited(long - long @ _LONG_SURROUND)
    return planes


def to_position(pitch: Array) -> Array:
    return (pitch - LOWEST_PITCH) * BINS_PER_SEMITONE


def to_pitch(position: Array) -> Array:
    return LOWEST_PITCH + position / BINS_PER_SEMITONE


def tap_rows(planes: Array, frames: Array, positions: Array) -> Array:
    """The linear SVM's features for pairs of a frame and a whole position on the pitch grid."""
    below, share = _tap_bins(positions)
    early, late = (planes[frames[:, None, None], np.arange(4)[:, None], below[:, None] + k] for k in (0, 1))
    taps = (early + share * (late - early)).reshape(len(frames), 4 * len(TAP_OFFSETS))
    height = _HEIGHT[positions, None]
    return np.hstack([taps * (1 - height), taps * height, _REGISTERS[positions]])


def scoring_matrix(weights: Array) -> tuple[Array, Array]:
    """The SVM at every position as one matrix and one bias: `planes.reshape(frames, -1) @ matrix + bias`."""
    by_tap, by_register, bias = np.split(weights, [N_FEATURES - _N_REGISTERS, N_FEATURES])
    low, high = by_tap.reshape(2, 4, 1, -1)
    by_position = low * (1 - _HEIGHT[:, None]) + high * _HEIGHT[:, None]
    positions = np.arange(N_PITCHES)
    below, share = _tap_bins(positions)
    matrix = np.zeros((4, N_BINS, N_PITCHES), dtype=np.float32)
    for step, part in ((0, 1 - share), (1, share)):
        np.add.at(matrix, (np.arange(4)[:, None, None], below + step, positions[:, None]), by_position * part)
    return matrix.reshape(-1, N_PITCHES), (_REGISTERS @ by_register + bias).astype(np.float32)


def _limited(peaks: Array) -> Array:
    """One towering partial should not outvote several clear ones."""
    return np.tanh(2 * peaks) * np.float32(0.6)


def _tap_bins(positions: Array) -> tuple[Array, Array]:
    below = np.floor(TAP_OFFSETS)
    return FIRST_BIN + positions[:, None] + below.astype(np.int64), TAP_OFFSETS - below


def _surround(pitches: Array, least_hz: float) -> Array:
    """Averages over a semitone or two either side, or over the window's own resolution where that is wider."""
    hz = midi_to_hz(pitches)
    weights = np.maximum(0, 1 - np.abs(hz[:, None] - hz) / np.maximum(0.12 * hz, least_hz)) * hz[:, None]
    return (weights / weights.sum(axis=0)).astype(np.float32)


_SHORT_SURROUND, _LONG_SURROUND = _surround(SHORT.pitches, 110), _surround(LONG.pitches, 40)
# Low pitches lean on other partials than high ones do, so each weight slides between two values.
_HEIGHT = np.linspace(0, 1, N_PITCHES, dtype=np.float32)
_REGISTERS = np.maximum(
    0, 1 - np.abs((_N_REGISTERS - 1) * _HEIGHT[:, None] - np.arange(_N_REGISTERS, dtype=np.float32))
)
