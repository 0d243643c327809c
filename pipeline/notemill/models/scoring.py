"""The scores that models are tuned by."""

import warnings

import numpy as np

from notemill.music import FRAMES_PER_S, Array, Notes, midi_to_hz

ONSET_TOLERANCE_S = 0.05


def match_onsets(ref: Notes, est: Notes) -> Array:
    """Pairs of indices (ref, est) with one pitch and onsets within 50 ms, by mir_eval's matching.

    mir_eval compares all pairs, so it is given runs of notes that cannot match across their ends. That keeps a long
    recording's memory linear.
    """
    from mir_eval.transcription import match_notes

    onsets_s = np.r_[ref.onset_s, est.onset_s]
    pitches = np.r_[ref.pitch, est.pitch]
    order = np.lexsort((onsets_s, pitches))
    apart = (np.diff(onsets_s[order]) > 2 * ONSET_TOLERANCE_S) | (np.diff(pitches[order]) != 0)
    gaps = np.flatnonzero(apart) + 1
    cuts = gaps[np.flatnonzero(np.diff(gaps // 256)) + 1]
    intervals_s, hz = np.c_[onsets_s, onsets_s + 1], midi_to_hz(pitches)
    pairs = []
    for run in np.split(order, cuts):
        refs, ests = run[run < len(ref)], run[run >= len(ref)]
        if len(refs) and len(ests):
            matched = match_notes(intervals_s[refs], hz[refs], intervals_s[ests], hz[ests], offset_ratio=None)
            pairs += [(refs[i], ests[j] - len(ref)) for i, j in matched]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


def f1(n_hits: float, n_ref: float, n_est: float) -> float:
    """1 when there was nothing to find and nothing was found."""
    return float(2 * n_hits / (n_ref + n_est)) if n_ref + n_est else 1.0


def onset_f1(ref: Notes, est: Notes) -> float:
    attacks = ref[~ref.tied]
    return f1(len(match_onsets(attacks, est)), len(attacks), len(est))


def overall_accuracy(ref_hz: Array, est_hz: Array) -> float:
    """MIREX overall accuracy of two F0 tracks on 10 ms frames."""
    from mir_eval import melody

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A track with no voiced frame is no mistake.
        ref_s, est_s = (np.arange(len(hz)) / FRAMES_PER_S for hz in (ref_hz, est_hz))
        return float(melody.overall_accuracy(*melody.to_cent_voicing(ref_s, ref_hz, est_s, est_hz)))


def headline_score(ref: Notes | Array, est: Notes | Array) -> float:
    if isinstance(ref, Notes) and isinstance(est, Notes):
        return onset_f1(ref, est)
    return overall_accuracy(np.asarray(ref), np.asarray(est))
