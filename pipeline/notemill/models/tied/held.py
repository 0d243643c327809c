"""What the first held SVM sees. It says of every 40 ms whether a key is down.

A key's release is often inaudible, under the pedal or the room. So beside the spectra this SVM sees how long ago the
key was struck, and when the hand moved on to other keys.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numba import njit

from notemill.models.tied.canvas import KEY, LEVEL, LONG, SHORT, SOUNDING, offsets_of, taps
from notemill.models.tied.proposals import PARTIALS, Onsets, Proposals
from notemill.music import FRAMES_PER_S, N_KEYS, Array

STRIDE_FRAMES = 4
ABSENT_SCORE = -2.0  # Of a cell that is not worth asking about.
_SOUNDING_FLOOR = -0.45
_ALWAYS_ASKED_FRAMES = 100
_MEMORY_FRAMES = 400
CHORD_FRAMES = 4
# The later onsets that a note's end may wait for: (within so many semitones, the nth of them).
_CUES = np.array([(0, 1), (2, 1), (5, 1), (9, 1), (9, 2), (14, 1), (14, 2), (88, 1), (88, 2), (88, 4)])
_CELL_TAPS = offsets_of(
    [
        *taps(LONG, (-12, -5, 0, 6, 14), PARTIALS[:5]),
        *taps(LONG, (0,), (*PARTIALS[5:], -24, -19, -12, -7, -5, -1, -0.33, 0.33, 1, 7)),
        *taps(SHORT, (-3, 2, 7), PARTIALS[:4]),
        *taps(LEVEL, (-8, 0, 8), (12,)),
        *taps(SOUNDING, (-30, -16, -8, -4, 0, 4, 8, 16, 30), (0,)),
        *taps(SOUNDING, (0,), (-28, -24, -19, -12, -7, -2, -1, 1, 2, 7, 12, 19)),
        *taps(KEY, (0,), (0,)),
    ]
)
_ATTACK_TAPS = offsets_of([*taps(LONG, (6,), PARTIALS[:5]), *taps(SOUNDING, (6,), (0,))])


@dataclass(frozen=True, eq=False)
class Cells:
    """The (frame, key) pairs that are worth asking about, in order of time."""

    proposals: Proposals
    struck_at: Array  # The frame and the key of each accepted onset.
    struck_keys: Array
    frames: Array
    keys: Array
    notes: Array  # The onset that each cell follows, or -1.
    story: Array  # Bytes that tell of that onset: its age, its chord, and the onsets since.

    @classmethod
    def of(cls, proposals: Proposals, accepted: Onsets) -> Cells:
        struck = accepted.frames.clip(0, proposals.canvas.n_frames - 1), accepted.keys
        return cls(proposals, *struck, *_cells(proposals.sounding, *struck, accepted.margins, _CUES))

    def rows(self) -> Array:
        canvas = self.proposals.canvas
        no_attack = np.zeros(len(_ATTACK_TAPS), dtype=np.uint8)
        attacks = np.vstack([canvas.gather(self.struck_at, self.struck_keys, _ATTACK_TAPS), no_attack])
        return np.hstack([canvas.gather(self.frames, self.keys, _CELL_TAPS), attacks[self.notes], self.story])

    def on_grid(self, margins: Array) -> Array:
        """The cells' margins as an array with a row every STRIDE_FRAMES."""
        n_rows = -(-self.proposals.canvas.n_frames // STRIDE_FRAMES)
        grid = np.full((n_rows, N_KEYS), ABSENT_SCORE, dtype=np.float32)
        grid[self.frames // STRIDE_FRAMES, self.keys] = np.maximum(margins, ABSENT_SCORE)
        return grid


def between_rows(grid: Array, n_frames: int) -> Array:
    """A grid interpolated to every frame."""
    later = np.concatenate([grid[1:], grid[-1:]])
    shares = (np.arange(STRIDE_FRAMES, dtype=np.float32) / STRIDE_FRAMES)[:, None]
    frames = shares * (later - grid)[:, None]
    frames += grid[:, None]
    return np.asarray(frames.reshape(-1, N_KEYS)[:n_frames])


@njit(cache=True, nogil=True)
def _squashed(n_frames: float) -> int:
    """A signed time as a byte, finest near zero."""
    return int(50 + 50 * n_frames / (abs(n_frames) + 12))


@njit(cache=True, nogil=True)
def _cue_frames(struck_at: Array, keys: Array, cues: Array) -> tuple[Array, Array]:
    """For each onset, the frame of each cue; and the notes of its chord below and above it, and the onsets around."""
    cue_at = np.full((len(keys), len(cues)), 1 << 40, dtype=np.int64)
    company = np.zeros((len(keys), 3), dtype=np.int64)
    for note in range(len(keys)):
        seen, last_seen = np.zeros(len(cues), dtype=np.int64), np.full(len(cues), struck_at[note])
        for other in range(np.searchsorted(struck_at, struck_at[note] - FRAMES_PER_S), len(keys)):
            later, apart = struck_at[other] - struck_at[note], keys[other] - keys[note]
            if later > _MEMORY_FRAMES:
                break
            company[note, 2] += later <= FRAMES_PER_S
            if abs(later) <= CHORD_FRAMES and apart:
                company[note, int(apart > 0)] += 1
            for cue in range(len(cues)):
                if abs(apart) <= cues[cue, 0] and struck_at[other] - last_seen[cue] > CHORD_FRAMES:
                    seen[cue] += 1
                    last_seen[cue] = struck_at[other]
                    if seen[cue] == cues[cue, 1]:
                        cue_at[note, cue] = struck_at[other]
    return cue_at, company


@njit(cache=True, nogil=True)
def _cells(sounding: Array, struck_at: Array, keys: Array, margins: Array, cues: Array) -> tuple[Array, ...]:
    """Frames and keys of the cells, each one's latest onset (or -1), and that onset's story as bytes."""
    cue_at, company = _cue_frames(struck_at, keys, cues)
    most = (len(sounding) // STRIDE_FRAMES + 1) * N_KEYS
    cells = np.empty((most, 3), dtype=np.int64)
    context = np.zeros((most, len(cues) + 6), dtype=np.uint8)
    latest, weakest = np.full(N_KEYS, -1), np.zeros(N_KEYS, dtype=np.float32)
    n_cells = n_struck = 0
    for frame in range(0, len(sounding), STRIDE_FRAMES):
        while n_struck < len(keys) and struck_at[n_struck] <= frame:
            latest[keys[n_struck]], weakest[keys[n_struck]] = n_struck, 1.5
            n_struck += 1
        for key in range(N_KEYS):
            note = latest[key]
            age = frame - struck_at[note] if note >= 0 else _MEMORY_FRAMES
            if age >= STRIDE_FRAMES:
                weakest[key] = min(weakest[key], sounding[frame, key])
            if sounding[frame, key] < _SOUNDING_FLOOR and age > _ALWAYS_ASKED_FRAMES:
                continue
            note = note if age < _MEMORY_FRAMES else -1
            cells[n_cells, 0], cells[n_cells, 1], cells[n_cells, 2] = frame, key, note
            row = context[n_cells]
            n_cells += 1
            row[0] = int(30 * np.log1p(min(age, _MEMORY_FRAMES) / 4))
            if note < 0:
                row[6:] = 100
                continue
            row[1] = int(20 * (min(max(margins[note], -1.0), 2.0) + 1))
            row[2] = int(25 * (max(weakest[key], -1.5) + 1.5))
            row[3], row[4] = 12 * min(company[note, 0], 3), 12 * min(company[note, 1], 3)
            row[5] = int(20 * np.log1p(company[note, 2]))
            for cue in range(len(cues)):
                row[6 + cue] = _squashed(frame - cue_at[note, cue])
    return cells[:n_cells, 0].copy(), cells[:n_cells, 1].copy(), cells[:n_cells, 2].copy(), context[:n_cells]
