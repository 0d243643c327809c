"""Each stage's training examples, gathered by a worker from its own tracks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from notemill.corpus.track import Track
from notemill.keys import rng_of
from notemill.models.solver import Examples
from notemill.models.tied.canvas import Canvas
from notemill.models.tied.cascade import Cascade, blocks, held_rows
from notemill.models.tied.held import Cells
from notemill.models.tied.proposals import LINEAR_TAPS
from notemill.music import FRAMES_PER_S, LOWEST_PITCH, N_KEYS, PIANO_PITCHES, Array, Notes, to_frames

_HIT_FRAMES = 5.0
_NEAR_MISS_FRAMES = 9.0
_POSITIVE_SHARE = 0.2
_MOST_CARRIED_S = 60
_HARMONIC_RIVALS = np.array([-12, 12, 19, 24, -1, 1, 7])


@dataclass(frozen=True, eq=False)
class Block:
    """A stretch of a track, with its labels timed from its start."""

    spectra: Array
    notes: Notes
    usable: Array  # Frames that are labelled, and not in the overlap with the next block.
    positive_only: bool
    pedal: bool

    def roll(self, *, pedal: bool) -> Array:
        return self.notes.roll(len(self.spectra), pedal=pedal)

    def knows(self, frames: Array, signs: Array) -> Array:
        """Which signs can be trusted: 0 is unknown, and so is every negative where labels are positive-only."""
        return np.asarray(self.usable[frames] & (signs > 0 if self.positive_only else signs != 0))

    def examples(self, rows: Array, frames: Array, signs: Array) -> Examples:
        known = self.knows(frames, signs)
        return Examples.of(rows[known], signs[known])


Gather = Callable[[Block, int, np.random.Generator], Examples]


def collect(tracks: Sequence[Track], gather: Gather, rows_per_s: float, pedal: bool, seed: int) -> Examples:
    """About `rows_per_s` examples from each second of the tracks, in random order."""
    parts = []
    allowance = 0.0  # What a sparse passage leaves unused goes to the next.
    for track, span, block in blocks_of(tracks, pedal):
        allowance += rows_per_s * block.usable.sum() / FRAMES_PER_S
        parts.append(gather(block, max(int(allowance), 1), rng_of(seed, track.track_id, span.start)))
        allowance = min(allowance - len(parts[-1]), _MOST_CARRIED_S * rows_per_s)
    examples = Examples.concatenate(parts)
    del parts
    return examples[rng_of(seed, len(examples)).permutation(len(examples))]


def blocks_of(tracks: Sequence[Track], pedal: bool) -> Iterator[tuple[Track, slice, Block]]:
    for track in tracks:
        spectra, notes, labelled = track.features("spectra"), track.notes(), track.frame_labels().labelled
        notes = notes[np.isin(notes.pitch, PIANO_PITCHES)]
        for span, own in blocks(len(spectra)):
            usable = np.zeros(span.stop - span.start, dtype=bool)
            usable[own] = labelled[span][own]
            inside = notes.excerpt(span.start / FRAMES_PER_S, span.stop / FRAMES_PER_S)
            yield track, span, Block(spectra[span], inside, usable, track.positive_only, pedal)


def sounding_examples(block: Block, count: int, rng: np.random.Generator) -> Examples:
    """A note that only the pedal holds is neither: this head is to hear, not to guess at fingers."""
    on, ringing = block.roll(pedal=False), block.roll(pedal=True)
    return _sampled(block, np.where(on, 1, np.where(ringing, 0, -1)).astype(np.int8), count, rng)


def struck_examples(block: Block, count: int, rng: np.random.Generator) -> Examples:
    """Frames beside an onset are neither, as labels are not that exact."""
    signs = np.full((len(block.spectra), N_KEYS), -1, dtype=np.int8)
    frames, keys = to_frames(block.notes.onset_s), block.notes.pitch - LOWEST_PITCH
    attacks = ~block.notes.tied
    for later in range(-3, 5):
        signs[(frames + later).clip(0, len(signs) - 1), keys] = 0
    for later in range(2):
        signs[(frames[attacks] + later).clip(0, len(signs) - 1), keys[attacks]] = 1
    return _sampled(block, signs, count, rng)


def onset_examples(cascade: Cascade, block: Block, count: int, rng: np.random.Generator) -> Examples:
    """The candidates of a cascade, for its next stage. Where there are too many, the hard ones are likelier to stay."""
    onsets, rows = cascade.candidates(cascade.propose(block.spectra))
    signs = onset_signs(onsets.times_in_frames, onsets.keys, block.notes)
    frames = onsets.frames.clip(0, len(block.spectra) - 1)
    known = block.knows(frames, signs)
    hardness = np.clip(1.6 - signs * onsets.margins, 0.1, 0.7) if cascade.screen else np.ones(len(signs))
    return _thinned(Examples.of(rows[known], signs[known]), hardness[known], count, rng)


def timing_sums(tracks: Sequence[Track], cascade: Cascade, pedal: bool) -> tuple[Array, Array]:
    """The normal equations for how early each true onset's candidate is, from the judge's row and a bias."""
    gram = moment = np.zeros(1)
    for _track, _span, block in blocks_of(tracks, pedal):
        onsets, rows = cascade.candidates(cascade.propose(block.spectra))
        attacks = block.notes[~block.notes.tied]
        nearest, late = nearest_proposals(onsets.times_in_frames, onsets.keys, attacks)
        near = (np.abs(late) <= _NEAR_MISS_FRAMES) & block.usable[
            to_frames(attacks.onset_s).clip(0, len(block.usable) - 1)
        ]
        x = np.c_[rows[nearest[near]], np.ones(near.sum())]
        gram, moment = gram + x.T @ x, moment - late[near] @ x
    return gram, moment


def held_examples(cascade: Cascade, block: Block, count: int, rng: np.random.Generator) -> Examples:
    proposals = cascade.propose(block.spectra)
    cells = Cells.of(proposals, cascade.accepted(cascade.judged(proposals)))
    signs = np.where(block.roll(pedal=block.pedal)[cells.frames, cells.keys], 1, -1)
    examples = block.examples(held_rows(cells, cascade.held), cells.frames, signs)
    return _thinned(examples, np.ones(len(examples)), count, rng)


def onset_signs(times_in_frames: Array, keys: Array, notes: Notes) -> Array:
    """+1 for the proposal nearest each onset, if within 50 ms; 0 for one that may be an onset all the same; else -1."""
    signs = np.full(len(keys), -1, dtype=np.int8)
    nearest, apart = nearest_proposals(times_in_frames, keys, notes)
    signs[nearest[np.abs(apart) <= _NEAR_MISS_FRAMES]] = 0
    signs[nearest[(np.abs(apart) <= _HIT_FRAMES) & ~notes.tied]] = 1
    return signs


def nearest_proposals(times_in_frames: Array, keys: Array, notes: Notes) -> tuple[Array, Array]:
    """For each note, the nearest proposal on its key, and how many frames later that is."""
    if not len(keys):
        return np.zeros(len(notes), dtype=np.int64), np.full(len(notes), np.inf)
    key_spacing = 1e9
    places = keys * key_spacing + times_in_frames
    wanted = (notes.pitch - LOWEST_PITCH) * key_spacing + notes.onset_s * FRAMES_PER_S
    order = np.argsort(places)
    after = np.searchsorted(places[order], wanted)
    either = order[np.stack([after - 1, after]).clip(0, len(order) - 1)]
    nearest = either[np.abs(places[either] - wanted).argmin(axis=0), np.arange(len(notes))]
    return nearest, places[nearest] - wanted


def _sampled(block: Block, signs: Array, count: int, rng: np.random.Generator) -> Examples:
    """Random positives, and negatives from anywhere, from positives' harmonic rivals, and from their own future."""
    positives = np.flatnonzero(signs > 0)
    positives = rng.permutation(positives)[: int(np.ceil(_POSITIVE_SHARE * count))]
    frames, keys = np.divmod(positives, N_KEYS)
    anywhere = np.divmod(rng.integers(signs.size, size=max(count - 3 * len(positives), 0)), N_KEYS)
    others = (
        np.r_[anywhere[0], frames, (frames + rng.integers(5, 40, len(frames))).clip(0, len(signs) - 1)],
        np.r_[anywhere[1], (keys + rng.choice(_HARMONIC_RIVALS, len(keys))).clip(0, N_KEYS - 1), keys],
    )
    negative = signs[others] < 0
    frames, keys = np.r_[frames, others[0][negative]], np.r_[keys, others[1][negative]]
    return block.examples(Canvas.of(block.spectra).gather(frames, keys, LINEAR_TAPS), frames, signs[frames, keys])


def _thinned(examples: Examples, hardness: Array, count: int, rng: np.random.Generator) -> Examples:
    if len(examples) <= count:
        return examples
    return examples[np.argsort(-np.log(rng.random(len(examples))) / hardness)[:count]]
