"""Which inputs hold the same music, or the same sound.

An index of seeds gives each input a short list of others to be compared with, so the cost grows with the number of
notes and not with the number of pairs. The verdict on a pair depends on those two inputs alone.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit

from notemill.music import Array
from notemill.sources.fingerprints import FINGERPRINT_DTYPE, HASH_WORDS, HEIGHT_BITS, HEIGHT_MASK, TICKS_PER_S
from notemill.sources.passages import LEAP_NOTES, SEED_NOTES, agreement, align, seeds

_INDEX_SEEDS = 24_000_000  # eight bytes each; a larger collection indexes a sample of its seeds
_DIRECTORY_BITS = 20
_NEIGHBOURS = 12  # how many other holders of a seed get a vote from it
_SHORT_LIST = 48
_MISSES = 2  # A short list is dropped after this many entries prove to be other music.

_LEAST_AGREEMENT = 0.55
_LEAST_EXACT_AGREEMENT = 0.35  # Codecs drop landmarks, and chance seldom matches one.
_LEAST_FIGURES = 14
_AMPLE_FIGURES = 250
_FIGURES_A_LEAP = 4  # What each further passage costs: chance can supply a patchwork of short ones.
_PAUSE_S = 1.5
_LEAST_IDENTICAL_NOTES = 8
# Semitones as scale steps, so that every scale makes the same few figures.
_STEPS = np.array([0, 1, 1, 2, 2, 3, 3, 4, 5, 5, 6, 6])


@dataclass(frozen=True, slots=True)
class Match:
    """Input `short` has no more notes than input `long`, and they share a passage."""

    short: int
    long: int
    # Where `short` lies in `long`, in notes, if it stands there between pauses beside other music, as in a recital.
    item: tuple[int, int] | None = None


def shared_span(short: Array, long: Array, *, exact: bool = False) -> tuple[int, int] | None:
    """The first and last note of `long` that `short` plays, or None if they are different music.

    The evidence is counted in figures, which are distinct shapes of four notes: scales, trills and stock
    accompaniments have few, however long they are. With `exact`, the inputs are the landmarks of audio signatures.
    """
    partners = align(short, long, exact)
    if agreement(short, long, partners) < (_LEAST_EXACT_AGREEMENT if exact else _LEAST_AGREEMENT):
        return None
    ours = np.flatnonzero(partners >= 0)
    theirs = partners[ours]
    our_steps, their_steps = np.diff(ours), np.diff(theirs)
    within = (our_steps < LEAP_NOTES) & (their_steps > 0) & (their_steps < LEAP_NOTES)
    in_passage = np.repeat(within, our_steps)
    # At one pitch and speed the match itself is telling, and landmarks seldom keep their order for four in a row.
    unbroken = within if exact else (our_steps == 1) & (their_steps == 1)

    figures = _figures(short)
    covered = figures[(ours[0] + np.flatnonzero(in_passage)).clip(max=len(figures) - 1)]
    share = len(np.unique(covered)) / len(np.unique(figures))
    n_figures = len(np.unique(figures[ours[:-3][unbroken[:-2] & unbroken[1:-1] & unbroken[2:]]]))
    n_figures -= _FIGURES_A_LEAP * int((~within).sum())
    # The smaller the share of the shorter input, the more there must be of it: a quoted theme is not enough.
    if n_figures * share**2 < _LEAST_FIGURES and n_figures < _AMPLE_FIGURES:
        return None
    return int(theirs.min()), int(theirs.max())


def _figures(events: Array) -> Array:
    """A code for the shape of each run of four notes."""
    intervals = np.diff((events & HEIGHT_MASK).astype(np.int64))
    steps = np.sign(intervals) * (7 * (abs(intervals) // 12) + _STEPS[abs(intervals) % 12])
    return (steps[:-2] * 256 + steps[1:-1]) * 256 + steps[2:]


def same_music(fingerprints: Sequence[Array]) -> list[Match]:
    """Enough matches to connect all the inputs that hold one piece, in any key, tempo or excerpt."""
    keys = [each.tobytes() if len(each) >= _LEAST_IDENTICAL_NOTES else b"" for each in fingerprints]
    return list(_search(fingerprints, keys, exact=False))


def same_sound(signatures: Sequence[Array]) -> list[Match]:
    """Enough matches to connect all the inputs that hold one recording, however encoded, scaled or cut."""
    keys = [each[:HASH_WORDS].tobytes() for each in signatures]
    return list(_search([each[HASH_WORDS:] for each in signatures], keys, exact=True))


def _search(inputs: Sequence[Array], keys: Sequence[bytes], *, exact: bool) -> Iterator[Match]:
    from scipy.cluster.hierarchy import DisjointSet

    first_with_key: dict[bytes, int] = {}
    events: dict[int, Array] = {}
    for number, key in enumerate(keys):
        if key and first_with_key.setdefault(key, number) != number:
            yield Match(number, first_with_key[key])
        elif len(inputs[number]) >= _LEAST_FIGURES:
            events[number] = np.array(inputs[number], FINGERPRINT_DTYPE)
    if len(events) < 2:
        return

    index, directory, stride = _index(events, exact)
    votes = np.zeros((len(inputs), 3), np.int64)
    joined = DisjointSet(events)
    verdicts: dict[tuple[int, int], bool] = {}
    for number, own in events.items():
        rivals = _vote(seeds(own, exact), number, index, directory, stride, votes)
        misses = 0
        for other in rivals[np.argsort(-rivals[:, 1], kind="stable")[:_SHORT_LIST], 0].tolist():
            if joined.connected(number, other):
                continue
            short, long = pair = (
                (number, other) if (len(own), number) < (len(events[other]), other) else (other, number)
            )
            if pair not in verdicts:
                span = shared_span(events[short], events[long], exact=exact)
                verdicts[pair] = span is not None
                if span is not None:
                    is_item = _stands_apart(events[long], *span)
                    yield Match(short, long, span if is_item else None)
                    if not is_item:
                        joined.merge(short, long)
            misses += not verdicts[pair]
            if misses == _MISSES:
                break


def _stands_apart(events: Array, first: int, last: int) -> bool:
    """Whether a span is only a part of `events`, with a pause or an end of the file on both sides."""
    if last - first > 0.8 * len(events):
        return False
    usual_gap = np.median(np.diff(np.unique(events[first : last + 1] >> HEIGHT_BITS), append=2**31))

    def pauses_near(note: int) -> bool:
        if not 8 <= note < len(events) - 8:
            return True
        gap = np.diff(events[note - 6 : note + 7] >> HEIGHT_BITS).max()
        return bool(gap >= max(_PAUSE_S * TICKS_PER_S, 4 * usual_gap))  # Slow music is not all pauses.

    return pauses_near(first) and pauses_near(last)


def _index(events: dict[int, Array], exact: bool) -> tuple[Array, Array, int]:
    """Sorted (seed, input) pairs, where each range of seeds starts, and one in how many seeds was kept."""
    most = 2 * sum(map(len, events.values()))
    stride = -(-most // _INDEX_SEEDS)
    parts = []
    for number, own in events.items():
        hashes = np.sort(seeds(own, exact))
        kept = (hashes >= 0) & (hashes % stride == 0)
        kept[1:] &= hashes[1:] != hashes[:-1]
        parts.append(hashes[kept] << 32 | number)
    index = np.concatenate(parts)
    index.sort()
    starts = np.searchsorted(index, np.arange(2**_DIRECTORY_BITS) << (63 - _DIRECTORY_BITS))
    return index, np.r_[starts, len(index)], stride


@njit(cache=True, nogil=True)
def _vote(hashes: Array, number: int, index: Array, directory: Array, stride: int, votes: Array) -> Array:
    """Rows of (input, weight) for the inputs that share seeds with this one in two or more places.

    `votes` is scratch, a row an input: places, weight, and the last note that counted. It is left as zeros.
    """
    rivals = np.empty((min(len(votes), _NEIGHBOURS * len(hashes)), 2), np.int64)
    n_rivals = 0
    for seed in range(len(hashes)):
        if hashes[seed] < 0 or hashes[seed] % stride:
            continue
        own = hashes[seed] << 32 | number
        page = own >> (63 - _DIRECTORY_BITS)
        low, high = directory[page], directory[page + 1]
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if index[middle] < own else (low, middle)
        high = low + 1
        while high - low <= _NEIGHBOURS // 2 and low > 0 and index[low - 1] >> 32 == hashes[seed]:
            low -= 1
        while high - low <= _NEIGHBOURS and high < len(index) and index[high] >> 32 == hashes[seed]:
            high += 1
        for entry in range(low, high):
            other = index[entry] & 0xFFFFFFFF
            if other == number:
                continue
            if votes[other, 0] == 0:
                rivals[n_rivals, 0] = other
                n_rivals += 1
            if votes[other, 0] == 0 or seed // 2 - votes[other, 2] >= SEED_NOTES:
                votes[other, 0] += 1
                votes[other, 2] = seed // 2
            votes[other, 1] += 1000 // (high - low)  # A seed that few inputs hold says more.
    n_kept = 0
    for rival in range(n_rivals):
        other = rivals[rival, 0]
        if votes[other, 0] >= 2:
            rivals[n_kept, 0], rivals[n_kept, 1] = other, votes[other, 1]
            n_kept += 1
        votes[other, 0] = votes[other, 1] = 0
    return rivals[:n_kept]
