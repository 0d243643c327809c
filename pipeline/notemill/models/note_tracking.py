"""From piano rolls to notes and back, and the on/off HMM that smooths each pitch."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from notemill.corpus.track import Track
from notemill.dsp.viterbi import two_state_viterbi
from notemill.models.base import TrainingData
from notemill.models.published import is_music
from notemill.models.scoring import f1
from notemill.music import FRAMES_PER_S, LOWEST_PITCH, N_KEYS, Array, Notes, Posteriors, to_frames

# Counts that every pitch starts from, laid out as `_count_moves` does: one note of 0.4 s in 20 s.
_PRIOR_MOVES = np.array([[2000.0, 1.0], [1.0, 40.0]])


def learn_switching(data: TrainingData) -> Array:
    """Each pitch's log transition matrix, (88, 2, 2) with 1 for on, counted in the training labels."""
    tracks = [track for track in data.train if is_music(track) and not track.positive_only]
    moves = np.tile(_PRIOR_MOVES, (N_KEYS, 1, 1)) + (data.pool.sum(_count_moves, tracks)[0] if tracks else 0)
    return np.log(moves / moves.sum(2, keepdims=True))


def smooth(log_odds: Array, switching: Array) -> Array:
    """The most likely on/off path of each pitch, given (frames, 88) log likelihood ratios."""
    stay_off, turn_on, turn_off, stay_on = switching.reshape(N_KEYS, 4).T
    return two_state_viterbi(log_odds + (stay_on - stay_off), stay_on - turn_on, stay_off - turn_off)


def notes_of_roll(roll: Array, chances: Array) -> Notes:
    """A note for each run in a (frames, 88) roll, with the mean of `chances` over it as its confidence."""
    edges = np.diff(roll.T.astype(np.int8), prepend=0, append=0)
    (keys, starts), (_, ends) = np.nonzero(edges > 0), np.nonzero(edges < 0)
    sums = np.pad(np.cumsum(chances, axis=0, dtype=np.float64), ((1, 0), (0, 0)))
    confidence = (sums[ends, keys] - sums[starts, keys]) / (ends - starts)
    return Notes.of(starts / FRAMES_PER_S, ends / FRAMES_PER_S, keys + LOWEST_PITCH, confidence=confidence).sorted()


def cut_at_repeats(notes: Notes) -> Notes:
    """End each note no later than the next strike of its key."""
    notes = notes[np.lexsort((notes.onset_s, notes.pitch))]
    next_s = np.where(np.diff(notes.pitch, append=-1) == 0, np.roll(notes.onset_s, -1), np.inf)
    ends_s = np.minimum(notes.offset_s, next_s)
    return notes.with_columns(release_s=ends_s, offset_s=ends_s).sorted()


def posteriors_of(
    notes: Notes, n_frames: int, *, sounding: Array | None = None, part_names: Sequence[str] = ()
) -> Posteriors:
    """Posteriors for a method that decides on whole notes: each note's confidence, where it starts and sounds."""
    painted, struck = np.zeros((2, n_frames, N_KEYS), dtype=np.float32)
    starts, keys = to_frames(notes.onset_s).clip(0, n_frames - 1), notes.pitch - LOWEST_PITCH
    for start, end, key, confidence in zip(starts, to_frames(notes.offset_s), keys, notes.confidence, strict=True):
        painted[start:end, key] = struck[start, key] = confidence
    return Posteriors(painted if sounding is None else sounding, struck, notes, part_names=tuple(part_names))


def frame_f1(truth: Array, roll: Array, labelled: Array) -> float:
    truth, roll = truth[labelled], roll[labelled]
    return f1(*(int(np.count_nonzero(each)) for each in (truth & roll, truth, roll)))


def _count_moves(track: Track) -> tuple[Array]:
    roll, labelled = track.roll(), track.frame_labels().labelled
    moves = (2 * roll[:-1].astype(np.int8) + roll[1:])[labelled[:-1] & labelled[1:]]
    return (np.stack([(moves == move).sum(0) for move in range(4)], axis=1).reshape(N_KEYS, 2, 2),)
