"""Compare two lists of events note by note, from seeds that they share.

A seed is a hash of a few successive intervals, so it is the same in any key and at any tempo. From a shared seed an
alignment grows both ways for as long as pitches and rhythm keep agreeing. With `exact`, as for audio signatures,
key and tempo must be the same too.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from notemill.music import Array
from notemill.sources.fingerprints import HEIGHT_BITS, HEIGHT_MASK, TICKS_PER_S

SEED_NOTES = 7
LEAP_NOTES = 30  # Matches this far apart belong to separate passages.
_SKIP_COST = 0.6  # against 1 for a match, so an alignment grows while over 55% of the notes agree
_RHYTHM_COST = 1.5
_GIVE_UP = 14.0  # how far the score may fall below its best
_LEAST_SCORE = 12.0
_BAND_NOTES = 14
_LOOK_BACK = 32
_TEMPO_MEMORY = 0.9
_FALSE_STARTS = 6


@njit(cache=True, nogil=True, inline="always")
def _tick(events: Array, note: int) -> int:
    return int(np.int64(events[note]) >> HEIGHT_BITS)


@njit(cache=True, nogil=True, inline="always")
def _height(events: Array, note: int) -> int:
    return int(np.int64(events[note]) & HEIGHT_MASK)


@njit(cache=True, nogil=True)
def seeds(events: Array, exact: bool) -> Array:
    """Two 31-bit hashes for each note, or -1: of the run of notes that ends on it, and of the run of chord tops.

    Chord tops survive missing inner notes; whole runs survive a plain top line.
    """
    hashes = np.empty(2 * len(events), np.int64)
    tops = np.empty(len(events), np.int64)
    n_tops = 0
    for note in range(len(events)):
        is_top = note + 1 == len(events) or _tick(events, note + 1) > _tick(events, note)
        if is_top:
            tops[n_tops] = note
            n_tops += 1
        for kind in range(2):
            hashes[2 * note + kind] = -1
            if (note + 1 if kind == 0 else n_tops * is_top) < SEED_NOTES:
                continue
            value = 1 + kind + (2 * _height(events, note) if exact else 0)
            later = note
            for back in range(1, SEED_NOTES):
                earlier = note - back if kind == 0 else tops[n_tops - 1 - back]
                together = _tick(events, later) == _tick(events, earlier)
                value = value * 1_000_003 + 2 * (_height(events, later) - _height(events, earlier)) + together
                later = earlier
            if kind == 0 or note - later >= SEED_NOTES:  # With no chords the second run repeats the first.
                hashes[2 * note + kind] = (value * 0x2545F4914F6CDD1D >> 32) & 0x7FFFFFFF
    return hashes


@njit(cache=True, nogil=True)
def _grow(a: Array, b: Array, i: int, j: int, step: int, exact: bool, partners: Array) -> tuple[float, int]:
    """Align outward from the pair (i, j), filling in `partners`. Returns the score and the last note of `a` matched."""
    shift = _height(b, j) - _height(a, i)
    room = 4 * len(a) + 4 * _BAND_NOTES
    pairs = np.empty((room, 3), np.int64)  # note of a, note of b, the pair before
    states = np.empty((room, 3))  # score, and the ticks that a and b took lately: their ratio is the tempo
    pairs[0, 0], pairs[0, 1], pairs[0, 2] = i, j, -1
    back = min(i, j, SEED_NOTES - 1)
    states[0, 0] = 0.0
    states[0, 1] = 1.0 + _tick(a, i) - _tick(a, i - back)
    states[0, 2] = 1.0 + _tick(b, j) - _tick(b, j - back)
    n_pairs, best, lead = 1, 0, 0
    while 0 <= i + step < len(a) and n_pairs + 2 * _BAND_NOTES < room:
        i += step
        if states[lead, 0] - _SKIP_COST * abs(i - pairs[lead, 0]) < states[best, 0] - _GIVE_UP:
            break
        centre, n_earlier = pairs[lead, 1] + i - pairs[lead, 0], n_pairs
        for j in range(max(centre - _BAND_NOTES, 0), min(centre + _BAND_NOTES + 1, len(b))):
            if _height(b, j) - _height(a, i) != shift:
                continue
            score, parent = states[best, 0] - _GIVE_UP, -1
            for pair in range(n_earlier - 1, max(n_earlier - _LOOK_BACK, 0) - 1, -1):
                skipped_b = (j - pairs[pair, 1]) * step - 1
                value = states[pair, 0] + 1 - _SKIP_COST * (abs(i - pairs[pair, 0]) - 1 + skipped_b)
                if skipped_b < 0 or value <= score:
                    continue
                taken = abs(_tick(b, j) - _tick(b, pairs[pair, 1]))
                tempo = 1.0 if exact else states[pair, 2] / states[pair, 1]
                due = abs(_tick(a, i) - _tick(a, pairs[pair, 0])) * tempo
                if abs(taken - due) > 0.045 * TICKS_PER_S + (0.0 if exact else 0.3 * max(taken, due)):
                    value -= _RHYTHM_COST
                if value > score:
                    score, parent = value, pair
            if parent < 0:
                continue
            pairs[n_pairs, 0], pairs[n_pairs, 1], pairs[n_pairs, 2] = i, j, parent
            states[n_pairs, 0] = score
            states[n_pairs, 1] = _TEMPO_MEMORY * states[parent, 1] + abs(_tick(a, i) - _tick(a, pairs[parent, 0])) + 0.1
            states[n_pairs, 2] = _TEMPO_MEMORY * states[parent, 2] + abs(_tick(b, j) - _tick(b, pairs[parent, 1])) + 0.1
            if score > states[best, 0]:
                best = n_pairs
            if score > states[lead, 0] - _SKIP_COST * abs(i - pairs[lead, 0]):
                lead = n_pairs
            n_pairs += 1
    pair = best
    while pair >= 0:
        partners[pairs[pair, 0]] = pairs[pair, 1]
        pair = pairs[pair, 2]
    return states[best, 0], pairs[best, 0]


@njit(cache=True, nogil=True)
def align(a: Array, b: Array, exact: bool) -> Array:
    """For each note of `a`, its partner in `b`, or -1. Passages may come in any order, as when a repeat is left out."""
    seeds_a, seeds_b = seeds(a, exact), seeds(b, exact)
    n_slots = 4 * len(seeds_b) + 1
    slots = np.empty(n_slots, np.int64)
    partners, trial = np.empty(len(a), np.int64), np.empty(len(a), np.int64)
    for slot in range(n_slots):
        slots[slot] = -1
    for i in range(len(a)):
        partners[i] = trial[i] = -1
    for seed in range(len(seeds_b) - 1, -1, -1):
        if seeds_b[seed] >= 0:
            slots[seeds_b[seed] % n_slots] = seed

    resume, false_starts = 0, 0
    for seed in range(len(seeds_a)):
        if seed // 2 < resume or seeds_a[seed] < 0:
            continue
        other = slots[seeds_a[seed] % n_slots]
        if other < 0 or seeds_b[other] != seeds_a[seed]:
            continue
        first = last = seed // 2
        score = 0.0
        for step in range(-1, 2, 2):
            gained, end = _grow(a, b, seed // 2, other // 2, step, exact, trial)
            score, first, last = score + gained, min(first, end), max(last, end)
        for i in range(first, last + 1):
            if score >= _LEAST_SCORE:
                partners[i] = trial[i]
            trial[i] = -1
        resume = last + 3
        false_starts += score < _LEAST_SCORE
        if false_starts > _FALSE_STARTS + len(a) // 50:
            break
    return partners


@njit(cache=True, nogil=True)
def agreement(a: Array, b: Array, partners: Array) -> float:
    """A cautious F-measure of the aligned passages, in the register that agrees least.

    Mistakes fall in every register, but two tunes over one accompaniment disagree in a single one.
    """
    counts = np.zeros((2, HEIGHT_MASK + 1))  # by height in `a`: notes of either list, and how many are in both
    n_notes, last = 0.0, -1
    for i in range(len(a)):
        j = partners[i]
        if j < 0:
            continue
        if last >= 0 and i - last < LEAP_NOTES and 0 < j - partners[last] < LEAP_NOTES:
            shift = _height(b, j) - _height(a, i)
            for note in range(last + 1, i + 1):
                counts[0, _height(a, note)] += 1
                counts[1, _height(a, note)] += 2 * (note == i or _is_out_of_turn(a, b, note, i, j))
            for note in range(partners[last] + 1, j + 1):
                counts[0, min(max(_height(b, note) - shift, 0), HEIGHT_MASK)] += 1
            n_notes += i - last + j - partners[last]
        last = i
    least, below, notes, both = min(n_notes, 1.0), 0.0, 0.0, 0.0
    for height in range(HEIGHT_MASK + 1):
        below, notes, both = below + counts[0, height], notes + counts[0, height], both + counts[1, height]
        if notes > 0 and (below == n_notes or min(notes, n_notes - below) >= 0.25 * n_notes):
            f_measure = min(both / notes, 1.0)
            least = min(least, f_measure - 2 * (f_measure * (1 - f_measure) / (notes / 2)) ** 0.5)
            notes = both = 0.0
    return least


@njit(cache=True, nogil=True, inline="always")
def _is_out_of_turn(a: Array, b: Array, note: int, i: int, j: int) -> bool:
    """Whether `b` does play a note that the alignment skipped just before (i, j): a chord's notes land in any order."""
    due = _tick(b, j) + _tick(a, note) - _tick(a, i)
    height = _height(b, j) + _height(a, note) - _height(a, i)
    for other in range(max(j - 6, 0), min(j + 6, len(b))):
        if _height(b, other) == height and abs(_tick(b, other) - due) <= 0.1 * TICKS_PER_S:
            return True
    return False
