"""Choosing training examples on the workers: sampled frames for the SVMs, and notes that sound alone."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from notemill.corpus.track import Track
from notemill.errors import UsageError
from notemill.keys import rng_of
from notemill.models.base import TrainingData
from notemill.music import FRAMES_PER_S, N_KEYS, PIANO_PITCHES, Array, Notes
from notemill.pool import Pool

Pick = Callable[[Track, np.random.Generator], tuple[Array, Array]]  # Gives places in a track, and their targets.
Describe = Callable[[Track, Array], Array]  # Gives the feature vector at each place.

_MOST_PICKED_S = 4 * 3600  # Larger corpora are thinned on the workers, so the client's memory has a bound.
_LEAST_NOTE_S = 0.1
_OVERLAP_S = 0.02
_RIVAL_INTERVALS = (1, 5, 7, 12, 19, 24)


@dataclass(frozen=True, eq=False)
class Examples:
    rows: Array  # (rows, features)
    targets: Array  # (rows, classes): 1, -1, or 0 where the row is not an example for the class
    counts: Array  # (2, classes): the negatives and positives that were picked, before the cap

    def part(self, *, features: slice = slice(None), classes: Any = slice(None)) -> Examples:
        return Examples(self.rows[:, features], self.targets[:, classes], self.counts[:, classes])


def sample_examples(pool: Pool, tracks: Sequence[Track], pick: Pick, describe: Describe, *, max_rows: int) -> Examples:
    """At most `max_rows` examples a class, up to half of them positive. Only the chosen rows leave the workers."""
    share = _MOST_PICKED_S / sum(track.duration_s for track in tracks)
    picks = pool.map(_picked, tracks, pick, share, label="Choosing examples")
    targets = np.concatenate([each for _, each in picks])
    counts = np.array([(targets < 0).sum(0), (targets > 0).sum(0)])
    # One order for every class, so that classes share their rows where they can.
    order = rng_of("examples").permutation(len(targets))
    for column in targets.T:
        positive, negative = order[column[order] > 0], order[column[order] < 0]
        n_positive = min(len(positive), max_rows // 2)
        column[positive[n_positive:]] = column[negative[max_rows - n_positive :]] = 0
    used = targets.any(1)
    masks = np.split(used, np.cumsum([len(places) for places, _ in picks])[:-1])
    wanted = [
        (track, places[mask]) for track, (places, _), mask in zip(tracks, picks, masks, strict=True) if mask.any()
    ]
    rows = pool.map(_described, wanted, describe, label="Reading examples")
    return Examples(np.concatenate(rows) if rows else np.zeros((0, 0), np.float16), targets[used], counts)


def quota_of(track: Track, per_minute: int) -> int:
    """How many examples a track gives: at least one."""
    return int(np.ceil(per_minute * track.n_frames / (60 * FRAMES_PER_S)))


def choose(rng: np.random.Generator, allowed: Array, n: int) -> Array:
    """Up to `n` of the indices where `allowed` is true."""
    indices = np.flatnonzero(allowed)
    return rng.choice(indices, min(n, len(indices)), replace=False)


def rivals_sounding(roll: Array, key: int) -> Array:
    """The frames that hold a note likely to be taken for `key`: a neighbour, or one that shares its partials."""
    keys = key + np.outer([-1, 1], _RIVAL_INTERVALS).ravel()
    return roll[:, keys[(keys >= 0) & (keys < N_KEYS)]].sum(1) > 0


def lone_notes(track: Track) -> Notes:
    """The notes in the piano's range that sound with no other."""
    notes = track.notes().sorted()
    quiet_from_s = np.maximum.accumulate(np.r_[0, notes.offset_s])[:-1]
    next_onset_s = np.r_[notes.onset_s, np.inf][1:]
    alone = (quiet_from_s <= notes.onset_s + _OVERLAP_S) & (notes.offset_s <= next_onset_s + _OVERLAP_S)
    usable = ~notes.tied & (notes.release_s - notes.onset_s >= _LEAST_NOTE_S) & np.isin(notes.pitch, PIANO_PITCHES)
    return notes[alone & usable]


def instrument_name(track: Track) -> str:
    """What the `isolated` source calls a track's instrument; empty for other sources."""
    return str(json.loads(track.row["conditions"]).get("instrument", ""))


def instrument_set(track: Track) -> str:
    """Tells one recorded or sampled instrument from another of its kind."""
    return f"{track.row['source']}/{track.row.get('soundfont') or ''}/{instrument_name(track)}"


def map_lone_notes(data: TrainingData, read: Callable[[Track, Notes], list[Any]], *, method: str) -> list[Any]:
    """Join what `read` makes of each clean track's lone notes: those of the `isolated` sources, if there are any."""
    clean = [track for track in data.train if not track.row["augmented_from"] and not track.positive_only]
    tracks = [track for track in clean if track.row["kind"] == "isolated"] or clean
    found = [each for part in data.pool.map(_read_lone_notes, tracks, read, label="Reading notes") for each in part]
    if not found:
        raise UsageError(
            f"{method} learns from notes that sound alone, and the training split has none. "
            'Add a source with kind = "isolated" and split = "train".'
        )
    return found


def _read_lone_notes(track: Track, read: Callable[[Track, Notes], list[Any]]) -> list[Any]:
    notes = lone_notes(track)
    return read(track, notes) if len(notes) else []


def _picked(track: Track, pick: Pick, share: float) -> tuple[Array, Array]:
    rng = rng_of("examples", track.track_id)
    places, targets = pick(track, rng)
    targets = targets.astype(np.int8)
    if track.positive_only:
        targets = targets.clip(min=0)
    kept = targets.any(1) & (rng.random(len(places)) < share)
    return places[kept], targets[kept]


def _described(wanted: tuple[Track, Array], describe: Describe) -> Array:
    return describe(*wanted).astype(np.float16)
