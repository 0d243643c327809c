"""The last stage: a kernel SVM says where each key is held, and Viterbi draws notes from that and the onsets.

A key's release is often inaudible, under the pedal or the room. So beside the spectra this SVM sees how long ago the
key was struck, and when the hand moved on to other keys.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numba import njit

from notemill.models.tied.canvas import KEY, LEVEL, LONG, SHORT, SOUNDING, offsets_of, taps
from notemill.models.tied.proposals import PARTIALS, Proposals
from notemill.music import FRAMES_PER_S, LOWEST_PITCH, N_KEYS, Array, Notes

STRIDE_FRAMES = 4
ABSENT_SCORE = -2.0  # Of a cell that is not worth asking about.
_SOUNDING_FLOOR = -0.45
_ALWAYS_ASKED_FRAMES = 16
_MEMORY_FRAMES = 400
_SHORTEST_FRAMES = 4
_CHORD_FRAMES = 4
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
class Onsets:
    """Judged proposals, in order of time."""

    times_in_frames: Array
    keys: Array
    margins: Array

    def __getitem__(self, rows: Array) -> Onsets:
        return Onsets(self.times_in_frames[rows], self.keys[rows], self.margins[rows])

    @property
    def frames(self) -> Array:
        return np.rint(self.times_in_frames).astype(np.int64)


def held_rows(proposals: Proposals, onsets: Onsets) -> tuple[Array, Array, Array]:
    """The cells worth asking about, given the accepted onsets: their frames, their keys, and what the SVM sees."""
    struck_at = onsets.frames.clip(0, proposals.canvas.n_frames - 1)
    frames, keys, notes, context = _cells(proposals.sounding, struck_at, onsets.keys, onsets.margins, _CUES)
    attacks = np.vstack([proposals.canvas.gather(struck_at, onsets.keys, _ATTACK_TAPS), 0 * _ATTACK_TAPS])
    rows = np.hstack([proposals.canvas.gather(frames, keys, _CELL_TAPS), attacks.astype(np.uint8)[notes], context])
    return frames, keys, rows


def on_grid(n_frames: int, frames: Array, keys: Array, margins: Array) -> Array:
    """Cells' margins as an array with a row every STRIDE_FRAMES."""
    grid = np.full((-(-n_frames // STRIDE_FRAMES), N_KEYS), ABSENT_SCORE, dtype=np.float32)
    grid[frames // STRIDE_FRAMES, keys] = np.maximum(margins, ABSENT_SCORE)
    return grid


def between_rows(grid: Array, n_frames: int) -> Array:
    """A grid interpolated to every frame."""
    later = np.concatenate([grid[1:], grid[-1:]])
    shares = (np.arange(STRIDE_FRAMES, dtype=np.float32) / STRIDE_FRAMES)[:, None]
    frames = shares * (later - grid)[:, None]
    frames += grid[:, None]
    return np.asarray(frames.reshape(-1, N_KEYS)[:n_frames])


def draw_notes(held: Array, onsets: Onsets, confidence: Array, *, held_threshold: float, start_cost: float) -> Notes:
    """Notes from held margins (frames, 88). Every onset starts one; `start_cost` is the price of one without."""
    struck_at = onsets.frames.clip(0, len(held) - 1)
    by_key = np.lexsort((struck_at, onsets.keys))
    found = _viterbi(held, struck_at, onsets.keys, by_key, held_threshold, start_cost)
    key, first, last, onset = found.T
    starts = np.where(onset >= 0, np.r_[onsets.times_in_frames, 0][onset].clip(0), first)
    # A note that no onset announced is heard well enough, but its start is a guess.
    sureness = np.r_[confidence, 0.5][onset]
    ends = np.maximum(last - 0.5, starts + 1)
    return Notes.of(starts / FRAMES_PER_S, ends / FRAMES_PER_S, key + LOWEST_PITCH, confidence=sureness).sorted()


def lengthened(notes: Notes, by_s: float) -> Notes:
    """Notes that end later, but never past their key's next onset. Labels may end with the key, or with the sound."""
    order = np.lexsort((notes.onset_s, notes.pitch))
    next_onset_s = np.full(len(notes), np.inf)
    next_onset_s[order[:-1]] = np.where(np.diff(notes.pitch[order]) == 0, notes.onset_s[order[1:]], np.inf)
    ends_s = np.minimum(notes.release_s + by_s, next_onset_s)
    return notes.with_columns(release_s=ends_s, offset_s=ends_s)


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
            if abs(later) <= _CHORD_FRAMES and apart:
                company[note, int(apart > 0)] += 1
            for cue in range(len(cues)):
                if abs(apart) <= cues[cue, 0] and struck_at[other] - last_seen[cue] > _CHORD_FRAMES:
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


@njit(cache=True, nogil=True)
def _viterbi(held: Array, struck_at: Array, keys: Array, by_key: Array, threshold: float, start_cost: float) -> Array:
    """Rows of (key, first frame, frame after the last, onset or -1): the best path through off and on, for each key."""
    n_frames = len(held)
    found = [(0, 0, 0, 0) for _ in range(0)]
    onset_at = np.empty(n_frames, dtype=np.int64)
    on_from_off, off_from_on = np.empty(n_frames, dtype=np.bool_), np.empty(n_frames, dtype=np.bool_)
    next_onset = 0
    for key in range(N_KEYS):
        onset_at[:] = -1
        while next_onset < len(by_key) and keys[by_key[next_onset]] == key:
            onset_at[struck_at[by_key[next_onset]]] = by_key[next_onset]
            next_onset += 1
        off, on, forced_until = 0.0, -np.inf, 0
        for frame in range(n_frames):
            if onset_at[frame] >= 0:
                forced_until = frame + _SHORTEST_FRAMES
            entering = off if onset_at[frame] >= 0 else off - start_cost
            on_from_off[frame], off_from_on[frame] = entering > on, on > off
            off, on = (
                -np.inf if frame < forced_until else max(off, on),
                max(on, entering) + held[frame, key] - threshold,
            )
        is_on, end = on > off, n_frames
        for frame in range(n_frames - 1, -1, -1):
            if not is_on:
                is_on, end = off_from_on[frame], frame
            elif onset_at[frame] >= 0 or on_from_off[frame]:
                if onset_at[frame] >= 0 or end - frame >= 2 * _SHORTEST_FRAMES:
                    found.append((key, frame, end, onset_at[frame]))
                is_on, end = not on_from_off[frame], frame
    rows = np.empty((len(found), 4), dtype=np.int64)
    for i, row in enumerate(found):
        rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3] = row
    return rows
