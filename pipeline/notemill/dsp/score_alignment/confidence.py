"""How far aligned notes, and the passages that they make, can be trusted.

Everything rests on agreement: the share of written notes that were heard and of heard notes that were written,
pooled. A warp can always bend a wrong score until some notes meet, but not both ways at once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, minimum_filter1d
from scipy.special import expit

from notemill.dsp.score_alignment.spans import Moved
from notemill.music import FRAMES_PER_S, Array, Notes, to_frames

TRUSTED = 0.5
_HOPELESS = 0.1  # Notes at the ends of a span whose passage is less likely than this are dropped.
_EVEN_ODDS_AGREEMENT, _AGREEMENT_SCALE = 0.33, 0.035
_SAME_ONSET_S = 0.08
_PASSAGE_SIGMA_S = 0.7
_PRIOR_NOTES = 1.5  # Where notes are few, the span as a whole speaks for them with this weight.
_STEP_FRAMES = 10
_DOUBT_STEPS = 11
# The best of many short fragments agrees by chance: by this much over the root of its notes, up to a limit.
_LUCK, _MOST_LUCK = 1.4, 0.45
_PLAYED = 0.97  # The share of written notes that a performer plays.
_KEY_STRIDE_S = 1e6  # Longer than any recording, so that one sorted array can hold the times of every key.


@dataclass(frozen=True, slots=True, eq=False)
class Trust:
    """The verdict on one span."""

    moved: Moved  # With confidences, and with no notes if the span is not the written music.
    agreement: float
    frames: slice
    by_frame: Array


def judge_span(moved: Moved, heard: Notes, recording_frames: int) -> Trust:
    """Compare a span's notes with the notes that the model heard at the same time."""
    notes, frames = moved.notes, _frames(moved, recording_frames)
    n_frames = frames.stop - frames.start
    heard_at = to_frames(heard.onset_s)
    heard = heard[(heard_at >= frames.start) & (heard_at < frames.stop)]
    written, held = _explained(heard, notes)
    # Hearing a held note start again is the model's slip, and says nothing about the score.
    heard_weights = heard.confidence * (written | ~held)
    attack = np.minimum(moved.attack, 1)

    def steps(onsets_s: Array) -> Array:
        return (to_frames(onsets_s) - frames.start).clip(0, n_frames - 1) // _STEP_FRAMES

    def nearby(of_written: Array, of_heard: Array) -> Array:
        at = np.r_[steps(notes.onset_s), steps(heard.onset_s)]
        counts = np.bincount(at, np.r_[of_written, of_heard], minlength=-(-n_frames // _STEP_FRAMES))
        sigma = _PASSAGE_SIGMA_S * FRAMES_PER_S / _STEP_FRAMES
        return np.asarray(gaussian_filter1d(counts, sigma, mode="constant") * sigma * np.sqrt(2 * np.pi))

    recall = float(attack.mean())
    precision = float((heard_weights * written).sum() / max(heard_weights.sum(), 1e-6))
    agreement = 2 * recall * precision / max(recall + precision, 1e-6)
    agreeing, involved = nearby(attack, heard_weights * written), nearby(np.ones(len(notes)), heard_weights)
    local = (agreeing + _PRIOR_NOTES * agreement) / (involved + _PRIOR_NOTES)
    whole = float(_chance_of_match(agreement - min(_LUCK / np.sqrt(len(notes)), _MOST_LUCK)))
    # Smoothing lets a good passage vouch for the edges of a bad one, so doubt is spread back over them.
    by_step = np.minimum(minimum_filter1d(_chance_of_match(local), _DOUBT_STEPS), whole)

    missed = _PLAYED * np.clip(1 - local[steps(notes.onset_s)], 0.1, 1)
    played = attack + (1 - attack) * missed / (missed + 1 - _PLAYED)
    by_note = by_step[steps(notes.onset_s)] * played * moved.on_time
    moved = replace(moved, notes=notes.with_columns(confidence=by_note.clip(0, 1)))

    # Other music before or after the span can draw in notes that nobody played.
    plausible = np.flatnonzero((_chance_of_match(local)[steps(notes.onset_s)] > _HOPELESS) & (whole >= TRUSTED))
    moved = moved[plausible[0] : plausible[-1] + 1] if len(plausible) else moved[:0]
    return Trust(moved, agreement, frames, np.repeat(by_step, _STEP_FRAMES)[:n_frames])


def _frames(moved: Moved, n_frames: int) -> slice:
    span, onsets_s = moved.span, moved.notes.onset_s
    first, last = to_frames([min(span.start_s, onsets_s.min()), max(span.end_s, onsets_s.max() + 0.1)])
    return slice(int(np.clip(first, 0, n_frames - 1)), int(np.clip(last, 1, n_frames)))


def _chance_of_match(agreement: Array | float) -> Array:
    """The chance that music with this much agreement is the written music."""
    return np.asarray(expit((agreement - _EVEN_ODDS_AGREEMENT) / _AGREEMENT_SCALE))


def _explained(heard: Notes, written: Notes) -> tuple[Array, Array]:
    """For each heard note, whether its key is written to start then, and whether it is written to be sounding."""
    order = np.lexsort((written.onset_s, written.pitch))
    onsets, offsets = (written.pitch[order] * _KEY_STRIDE_S + s[order] for s in (written.onset_s, written.offset_s))
    at = heard.pitch * _KEY_STRIDE_S + heard.onset_s
    latest = np.searchsorted(onsets, at + _SAME_ONSET_S) - 1
    return (latest >= 0) & (at - onsets[latest] <= _SAME_ONSET_S), (latest >= 0) & (at < offsets[latest])
