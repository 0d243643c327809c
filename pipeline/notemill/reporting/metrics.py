"""Scores of a note transcription: mir_eval's, and the frame errors of Poliner's thesis (4.4.1). All are fractions."""

from __future__ import annotations

import numpy as np
from mir_eval import multipitch, transcription, util

from notemill.models.scoring import f1, match_onsets
from notemill.music import Array, Notes, to_frames

_SHORTEST_S = 0.001  # mir_eval needs every note to have a length.
_ALL_PITCHES = range(128)


def note_scores(ref: Notes, est: Notes, *, labelled: Array, pedal: bool = False) -> dict[str, float]:
    """Score `est` against `ref` in the frames that are `labelled`. Reference notes end as `pedal` says."""
    return _note_level(ref, est, labelled, pedal) | frame_scores(
        ref.roll(len(labelled), pedal=pedal, pitches=_ALL_PITCHES)[labelled],
        est.roll(len(labelled), pitches=_ALL_PITCHES)[labelled],
    )


def frame_scores(ref_roll: Array, est_roll: Array) -> dict[str, float]:
    """Total error is substitutions plus misses plus false alarms, each over the number of reference note-frames."""
    hits, n_ref, n_est = (ref_roll & est_roll).sum(axis=1), ref_roll.sum(axis=1), est_roll.sum(axis=1)
    precision = recall = accuracy = float(not n_ref.any() and not n_est.any())
    substitutions = misses = false_alarms = total = 0.0
    if n_ref.any():
        substitutions, misses, false_alarms, total = multipitch.compute_err_score(hits, n_ref, n_est)
    if n_ref.any() and n_est.any():
        precision, recall, accuracy = multipitch.compute_accuracy(hits, n_ref, n_est)
    scores = {
        "frame_f1": f1(hits.sum(), n_ref.sum(), n_est.sum()),
        "frame_precision": precision,
        "frame_recall": recall,
        "frame_acc": accuracy,
        "e_tot": total,
        "e_subs": substitutions,
        "e_miss": misses,
        "e_fa": false_alarms,
    }
    return {name: float(value) for name, value in scores.items()}


def labelled_attacks(notes: Notes, labelled: Array) -> Notes:
    """The notes that are struck in a frame whose truth is known."""
    return notes[~notes.tied & labelled[to_frames(notes.onset_s).clip(0, len(labelled) - 1)]]


def _note_level(ref: Notes, est: Notes, labelled: Array, pedal: bool) -> dict[str, float]:
    ref, est = labelled_attacks(ref, labelled), labelled_attacks(est, labelled)
    pairs = match_onsets(ref, est)
    ref_s = np.c_[ref.onset_s, np.maximum(ref.offset_s if pedal else ref.release_s, ref.onset_s + _SHORTEST_S)]
    est_s = np.c_[est.onset_s, np.maximum(est.release_s, est.onset_s + _SHORTEST_S)]
    # Matched afresh: of two notes in unison, the one that onsets alone chose may not be the one that ends right.
    n_ended_right = sum(
        _n_matches(ref_s[ref.pitch == pitch], est_s[est.pitch == pitch])
        for pitch in np.intersect1d(ref.pitch, est.pitch)
    )
    precision = len(pairs) / len(est) if len(est) else float(not len(ref))
    recall = len(pairs) / len(ref) if len(ref) else float(not len(est))
    return {
        "onset_f1": float(util.f_measure(precision, recall)),
        "onset_precision": precision,
        "onset_recall": recall,
        "overlap": float(transcription.average_overlap_ratio(ref_s, est_s, pairs.tolist())),
        "offset_f1": f1(n_ended_right, len(ref), len(est)),
    }


def _n_matches(ref_s: Array, est_s: Array) -> int:
    """Of notes of one pitch, the pairs whose onsets and ends both agree."""
    return len(transcription.match_notes(ref_s, np.ones(len(ref_s)), est_s, np.ones(len(est_s))))
