"""Random music with a known performance, and what an imperfect model would hear in it."""

import numpy as np

from notemill.models.scoring import match_onsets
from notemill.music import N_KEYS, Notes, Posteriors, to_frames

C_MAJOR = np.array([pitch for pitch in range(48, 85) if pitch % 12 in (0, 2, 4, 5, 7, 9, 11)])


def written(seed=0, n_chords=120):
    """One to three notes at a time, on a grid of eighths. Every seed is in the same key, so wrong scores are near."""
    rng = np.random.default_rng(seed)
    lengths_s = rng.choice([0.25, 0.25, 0.5], n_chords)
    rows = [
        (end_s - length_s, end_s - 0.03, pitch)
        for end_s, length_s in zip(np.cumsum(lengths_s), lengths_s, strict=True)
        for pitch in rng.choice(C_MAJOR, rng.integers(1, 4), replace=False)
    ]
    return Notes.of(*np.array(rows).T).sorted()


def between(notes, start_s, end_s):
    return notes[(notes.onset_s >= start_s) & (notes.onset_s < end_s)]


def in_turn(*passages):
    """Passages played one after another."""
    joined, at_s = [], 0.0
    for passage in passages:
        shift_s = at_s - passage.onset_s.min()
        joined.append(passage.retimed(lambda times_s, shift_s=shift_s: times_s + shift_s))
        at_s = joined[-1].end_s + 0.03
    return Notes.concatenate(joined)


def played(score, *, pace=1.2, lead_in_s=1.0, spread_s=0.01):
    """With rubato, and chords not quite together."""
    notes = score.retimed(lambda times_s: lead_in_s + pace * (times_s + 0.5 * np.sin(times_s / 2)))
    return notes.with_columns(onset_s=notes.onset_s + np.random.default_rng(1).normal(0, spread_s, len(notes)))


def heard_in(notes, *, missed=0.15, invented=0.15, tail_s=1.0):
    rng = np.random.default_rng(2)
    n_frames = int(to_frames(notes.end_s + tail_s))
    false_s = rng.choice(notes.onset_s, int(invented * len(notes))) + rng.uniform(0, 0.2)
    false = Notes.of(false_s, false_s + 0.1, rng.choice(C_MAJOR, len(false_s)), confidence=0.6)
    found = Notes.concatenate([notes[rng.random(len(notes)) >= missed].with_columns(confidence=0.9), false])
    struck = 0.01 * rng.random((n_frames, N_KEYS), dtype=np.float32)
    struck[to_frames(found.onset_s).clip(0, n_frames - 1), found.pitch - 21] = found.confidence
    sounding = 0.8 * found.roll(n_frames) + 0.04 * rng.random((n_frames, N_KEYS))
    return Posteriors(sounding.astype(np.float32), struck, found)


def are_right(truth, notes):
    return np.isin(np.arange(len(notes)), match_onsets(truth, notes)[:, 1])
