"""From a warp that is right to a few frames to a distribution over each note's own onset.

Notes written together form a chord. Chords are a chain: each lasts about as long as the local tempo says, and
each note starts near its chord, wherever its key shows an attack. Forward-backward sums over every such placing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr

from notemill.music import FRAMES_PER_S, LOWEST_PITCH, N_KEYS, Array, Notes, Posteriors, to_frames

TOLERANCE_FRAMES = 5
_CHORD_S = 0.02
_CHORD_REACH = 60  # Frames that a chord may move in one pass,
_NOTE_REACH = 25  # and that a note may lie from its chord.
_REACH = _CHORD_REACH + _NOTE_REACH
_PASSES = 2
_UNHEARD = 0.004  # The evidence for an attack that the model missed.
_RISE_FRAMES = 6
_RISE_WEIGHT = 0.2
_TEMPO_CHORDS = 4
# A gap's log ratio to the one expected is heavy-tailed. The slack, in frames, keeps that ratio tame for short gaps.
_TEMPO_SPREAD, _TEMPO_TAIL, _TEMPO_SLACK = 0.15, 2.0, 6.0
_STRAY_SHARE, _STRAY_SPREAD = 0.05, 8.0  # A few notes, as of a rolled chord, lie many frames from the rest.
_FIRST_SPREAD = 2.0  # Frames, until a pass has measured it.
_ERROR_PER_SPREAD = 0.6


@dataclass(frozen=True, slots=True, eq=False)
class Placing:
    """Where a span's notes start. Every array has a row a note."""

    first_frame: Array
    chances: Array  # Of the onset being at each frame from `first_frame`.
    attack: Array  # The evidence of an attack at the same frames.
    chord_s: Array  # When the note's chord is played.
    pace: Array  # Seconds played for a second written, near the note.
    spread: float  # How many frames a note usually lies from its chord.

    def onsets_s(self) -> Array:
        """The middle of the stretch, as wide as the tolerance either way, that most likely holds each onset."""
        frames = np.arange(self.chances.shape[1])
        closeness = np.exp(-(((frames[:, None] - frames) / TOLERANCE_FRAMES) ** 4)).astype(np.float32)
        near = self.chances * closeness[(self.chances @ closeness).argmax(axis=1)]
        return np.asarray(self.first_frame + near @ frames / near.sum(axis=1)) / FRAMES_PER_S

    def judge(self, onsets_s: Array) -> tuple[Array, Array]:
        """For each onset, the chance that it is within the tolerance, and the strongest attack that is."""
        apart = np.abs(np.arange(self.chances.shape[1]) - (onsets_s * FRAMES_PER_S - self.first_frame)[:, None])
        # Loose chords go with soft attacks, which a model cannot time as exactly as its peaks suggest.
        inside = ndtr((TOLERANCE_FRAMES - apart) / (_ERROR_PER_SPREAD * self.spread))
        return (self.chances * inside).sum(axis=1), (self.attack * (apart <= TOLERANCE_FRAMES)).max(axis=1)


def place(heard: Posteriors, notes: Notes, guess_s: Array) -> Placing:
    """Place notes, sorted by their written onsets, given a guess at each that never runs backwards."""
    chord = _chords(notes.onset_s)
    first_note = np.flatnonzero(np.diff(chord, prepend=-1))
    written_s, centres = notes.onset_s[first_note], to_frames(guess_s[first_note])
    spread = _FIRST_SPREAD
    for _ in range(_PASSES):
        pace = _local_pace(written_s, centres / FRAMES_PER_S)
        first_frame = centres[chord] - _REACH
        attack = _attacks(heard, notes, first_frame)
        strays = _stray_chances(notes, pace[chord], spread)
        at_chord = _smear(attack, strays)
        evidence = np.add.reduceat(np.log(at_chord), first_note, axis=0)
        evidence = np.exp(np.maximum(evidence - evidence.max(axis=1, keepdims=True), -60), dtype=np.float64)
        chord_chances = _forward_backward(evidence, centres, np.diff(written_s) * pace[:-1] * FRAMES_PER_S)
        chances, stray_frames = _note_chances(attack, strays, chord_chances[chord] / at_chord)
        centres = np.maximum.accumulate(centres - _CHORD_REACH + (chord_chances.cumsum(axis=1) < 0.5).sum(axis=1))
        in_company = np.bincount(chord)[chord] > 1
        if in_company.any():
            spread = float(np.clip(stray_frames[in_company].mean(), 1, 5))
    return Placing(first_frame, chances, attack - _UNHEARD, centres[chord] / FRAMES_PER_S, pace[chord], spread)


def _chords(onsets_s: Array) -> Array:
    chord, began_s, count = np.empty(len(onsets_s), dtype=np.int64), -np.inf, -1
    for row, onset_s in enumerate(onsets_s.tolist()):
        if onset_s - began_s > _CHORD_S:
            began_s, count = onset_s, count + 1
        chord[row] = count
    return chord


def _local_pace(written_s: Array, played_s: Array) -> Array:
    """For each chord, the median pace over the gaps around the one that follows it."""
    if len(written_s) < 3:
        return np.full(len(written_s), np.ptp(played_s) / np.ptp(written_s) if len(written_s) == 2 else 1.0)
    paces = (played_s[2:] - played_s[:-2]) / (written_s[2:] - written_s[:-2])
    around = sliding_window_view(np.pad(paces, (_TEMPO_CHORDS, _TEMPO_CHORDS + 1), mode="symmetric"), 2 * _TEMPO_CHORDS)
    return np.asarray(np.maximum(np.median(around, axis=1), 0.25 * np.median(paces)))


def _attacks(heard: Posteriors, notes: Notes, first_frame: Array) -> Array:
    """Evidence that each note starts at each frame near its chord: (notes, 2 * _REACH + 1)."""
    keys = notes.pitch[:, None] - LOWEST_PITCH
    frames = first_frame[:, None] + np.arange(-_RISE_FRAMES, 2 * _REACH + 1 + _RISE_FRAMES)
    audible = (frames >= 0) & (frames < len(heard.struck)) & (keys >= 0) & (keys < N_KEYS)
    at = frames.clip(0, len(heard.struck) - 1), keys.clip(0, N_KEYS - 1)
    struck = (heard.struck[at] * audible)[:, _RISE_FRAMES:-_RISE_FRAMES] * ~notes.tied[:, None]
    # A bowed or blown note may have no attack, but it still begins to sound.
    total = np.cumsum(heard.sounding[at] * audible, axis=1, dtype=np.float32)
    rise = total[:, 2 * _RISE_FRAMES :] - 2 * total[:, _RISE_FRAMES:-_RISE_FRAMES] + total[:, : -2 * _RISE_FRAMES]
    attack = _UNHEARD + struck + _RISE_WEIGHT * np.maximum(rise / _RISE_FRAMES, 0) ** 2
    return np.asarray(attack, dtype=np.float32)


def _stray_chances(notes: Notes, pace: Array, spread: float) -> Array:
    """How far each note may lie from its chord: seldom far, and never nearer to another note of its key."""
    frames = np.arange(-_NOTE_REACH, _NOTE_REACH + 1)
    shape = (1 - _STRAY_SHARE) * np.exp(-np.abs(frames) / spread) / spread
    shape += _STRAY_SHARE * np.exp(-np.abs(frames) / _STRAY_SPREAD) / _STRAY_SPREAD
    by_key = np.lexsort((notes.onset_s, notes.pitch))
    gaps_s = np.diff(notes.onset_s[by_key])
    gaps_s[(np.diff(notes.pitch[by_key]) != 0) | (gaps_s <= _CHORD_S)] = 1e6
    before_s, after_s = np.empty((2, len(notes)))
    before_s[by_key], after_s[by_key] = np.r_[1e6, gaps_s], np.r_[gaps_s, 1e6]
    before, after = (np.maximum(gap_s * pace * FRAMES_PER_S / 2, 2)[:, None] for gap_s in (before_s, after_s))
    chances = shape * ((frames >= -before) & (frames <= after))
    return np.asarray(chances / chances.sum(axis=1, keepdims=True), dtype=np.float32)


@njit(cache=True, nogil=True, fastmath=True)
def _smear(attack: Array, strays: Array) -> Array:
    """Each note's evidence for each frame at which its chord may be."""
    at_chord = np.zeros((len(attack), attack.shape[1] - strays.shape[1] + 1), dtype=np.float32)
    for note in range(len(attack)):
        for stray in range(strays.shape[1]):
            for frame in range(at_chord.shape[1]):
                at_chord[note, frame] += strays[note, stray] * attack[note, frame + stray]
    return at_chord


@njit(cache=True, nogil=True, fastmath=True)
def _note_chances(attack: Array, strays: Array, chord_weights: Array) -> tuple[Array, Array]:
    """The chance of each onset frame, and each note's expected distance from its chord."""
    chances, stray_frames = np.zeros_like(attack), np.zeros(len(attack))
    for note in range(len(attack)):
        for frame in range(chord_weights.shape[1]):
            if chord_weights[note, frame] < 1e-7:
                continue
            for stray in range(strays.shape[1]):
                chance = chord_weights[note, frame] * strays[note, stray] * attack[note, frame + stray]
                chances[note, frame + stray] += chance
                stray_frames[note] += chance * abs(stray - _NOTE_REACH)
    return chances, stray_frames


@njit(cache=True, nogil=True, fastmath=True)
def _forward_backward(evidence: Array, centres: Array, expected_frames: Array) -> Array:
    """The chance of each chord at each frame around its centre."""
    n_chords, width = evidence.shape
    lengths = np.zeros((n_chords - 1, 2 * width - 1))  # By how much the gap exceeds the gap between centres.
    for chord in range(n_chords - 1):
        for column in range(2 * width - 1):
            gap = centres[chord + 1] - centres[chord] + column - width + 1
            if gap >= 0:
                surprise = np.log((gap + _TEMPO_SLACK) / (expected_frames[chord] + _TEMPO_SLACK)) / _TEMPO_SPREAD
                lengths[chord, column] = (1 + surprise**2) ** -_TEMPO_TAIL
    chances = evidence.copy()
    for chord in range(n_chords - 1):
        chances[chord] /= chances[chord].sum()
        reached = np.zeros(width)
        for before in range(width):
            for after in range(width):
                reached[after] += chances[chord, before] * lengths[chord, after - before + width - 1]
        chances[chord + 1] *= reached + 1e-100
    ahead = np.ones(width)
    for chord in range(n_chords - 1, -1, -1):
        chances[chord] *= ahead
        chances[chord] /= chances[chord].sum()
        onward = ahead * evidence[chord]
        onward /= onward.sum()
        for before in range(width if chord else 0):
            total = 1e-100
            for after in range(width):
                total += onward[after] * lengths[chord - 1, after - before + width - 1]
            ahead[before] = total
    return chances
