"""A model's posteriors and a score in one form, so that a dot product says how alike two frames are."""

from __future__ import annotations

import numpy as np
from numba import njit

from notemill.dsp.dtw import pooled, row_lengths
from notemill.music import FRAMES_PER_S, LOWEST_PITCH, N_KEYS, Array, Notes, Posteriors, to_frames

_ONSET_DECAY_S = 0.15
_SHORTEST_SOUND_S = 0.1
_SILENCE = 0.3  # Rows with less than this in them stay short, and so count for little.
_FLOOR = 0.03  # Below this a posterior is noise, and 88 keys of it would outweigh a note.
_KEYS_SHARE, _CLASSES_SHARE, _ONSETS_SHARE = 0.35, 0.25, 0.4
_PITCH_CLASSES = (np.arange(N_KEYS)[:, None] % 12 == np.arange(12)).astype(np.float32)


def heard_rows(heard: Posteriors, hop_frames: int, frames: slice = slice(None)) -> Array:
    """One row for every `hop_frames` of the posteriors: of length one where notes sound, and zero in silence."""
    sounding = np.maximum(pooled(heard.sounding[frames], hop_frames) - _FLOOR, 0)
    struck = heard.struck[frames]
    struck = np.maximum.reduceat(struck, np.arange(0, len(struck), hop_frames), axis=0)
    return _rows(sounding, np.maximum(struck - _FLOOR, 0), hop_frames)


def written_rows(notes: Notes, hop_frames: int, n_frames: int) -> Array:
    """The rows that `heard_rows` would give for a perfect model hearing `n_frames` of these notes."""
    notes = on_keys(notes)
    n_rows = -(-n_frames // hop_frames)
    held = notes.with_columns(release_s=np.maximum(notes.release_s, notes.onset_s + _SHORTEST_SOUND_S))
    struck = np.zeros((n_rows, N_KEYS), dtype=np.float32)
    struck[(to_frames(notes.onset_s) // hop_frames).clip(0, n_rows - 1), notes.pitch - LOWEST_PITCH] = ~notes.tied
    return _rows(pooled(held.roll(n_frames), hop_frames), struck, hop_frames)


def with_silence(rows: Array) -> Array:
    """Rows brought to length one by an added column, so that a pause matches a rest."""
    missing = np.sqrt(np.maximum(1 - row_lengths(rows) ** 2, 0))
    return np.concatenate([rows, missing[:, None]], axis=1)


def on_keys(notes: Notes) -> Notes:
    """The notes that a model can hear."""
    return notes[(notes.pitch >= LOWEST_PITCH) & (notes.pitch < LOWEST_PITCH + N_KEYS)]


def _rows(sounding: Array, struck: Array, hop_frames: int) -> Array:
    _ring_on(struck, np.exp(-hop_frames / FRAMES_PER_S / _ONSET_DECAY_S))
    # Pitch classes forgive a wrong octave, the commonest mistake on an instrument that the model has not met.
    parts = (sounding, _KEYS_SHARE), (sounding @ _PITCH_CLASSES, _CLASSES_SHARE), (struck, _ONSETS_SHARE)
    for values, share in parts:
        values *= np.sqrt(share) / np.hypot(row_lengths(values), _SILENCE)[:, None]
    return np.concatenate([values for values, _ in parts], axis=1, dtype=np.float32)


@njit(cache=True, nogil=True)
def _ring_on(struck: Array, decay: float) -> None:
    for row in range(1, len(struck)):
        for key in range(struck.shape[1]):
            ringing = struck[row - 1, key] * decay
            if ringing > max(struck[row, key], 1e-3):
                struck[row, key] = ringing
