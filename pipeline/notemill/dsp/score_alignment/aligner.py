"""Align a score to a recording, and say how far each note and passage can be trusted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import cast

import numpy as np

from notemill.dsp.papers.alignment_features import Features
from notemill.dsp.score_alignment.confidence import TRUSTED, judge_span
from notemill.dsp.score_alignment.spans import Warp, Warper, move_span, warp_between
from notemill.dsp.score_alignment.structure import Span, find_structure
from notemill.dsp.score_alignment.tuning import hear_in_tune, tuning_cents
from notemill.errors import InputError
from notemill.music import FRAMES_PER_S, HOP_SAMPLES, Array, Notes, Posteriors, to_frames
from notemill.storage import Location

_LEAST_SHARE = 0.5
_SURE_NOTES = 400  # So many notes in a row do not agree by chance, whatever else is in either file.
_SAME_NOTE_S = 0.05
_SEAM_FRAMES = 30


@dataclass(frozen=True, slots=True)
class Passage:
    """A stretch of the recording that is trusted throughout, or doubtful throughout."""

    start_s: float
    end_s: float
    confidence: float
    trusted: bool


@dataclass(frozen=True, slots=True, eq=False)
class Alignment:
    """A score as a recording plays it."""

    notes: Notes  # At the pitches that sound, each with its confidence. A repeat's notes appear twice.
    written_s: Array  # Each note's onset in the score.
    confidence: Array  # For each frame, that the notes there are the music played. 0 where the score is not followed.
    spans: tuple[Span, ...]
    semitones: int  # The recording's pitch above the score's,
    cents: float  # and above A440.
    agreement: float  # Between written and heard notes, in the spans or, if there are none, in the best attempt.
    recording_share: float  # Of the heard notes, those in trusted passages.
    score_share: float  # Of the written notes, the same.

    @property
    def trusted(self) -> Array:
        return self.confidence >= TRUSTED

    @property
    def matches(self) -> bool:
        """Whether this is the recording's score. Either may be an excerpt of the other."""
        if max(self.recording_share, self.score_share) >= _LEAST_SHARE:
            return True
        return bool((self.notes.confidence >= TRUSTED).sum() >= _SURE_NOTES)

    def passages(self) -> list[Passage]:
        edges = np.r_[0, np.flatnonzero(np.diff(self.trusted)) + 1, len(self.confidence)].tolist()
        means = [(a, b, float(self.confidence[a:b].mean())) for a, b in pairwise(edges) if b > a]
        return [Passage(a / FRAMES_PER_S, b / FRAMES_PER_S, mean, mean >= TRUSTED) for a, b, mean in means]

    def require_match(self, audio_path: Location, score_path: Location) -> None:
        if not self.matches:
            cause = (
                f"{score_path} is not the score of this recording: at best {self.recording_share:.0%} of the notes "
                f"heard and {self.score_share:.0%} of the notes written lie in passages that agree"
            )
            remedy = "Check that both are the same piece and movement, and that the model can hear this instrument"
            raise InputError(audio_path, cause, remedy, "wrong_score")


def align_score(
    audio: Array, score: Notes, hear: Callable[[Array], Posteriors], *, features: Features | None = None
) -> Alignment:
    """Move `score` onto `audio`, as heard by a model. Ask the result whether it `matches`.

    With `features`, the times come from plain DTW on those, unrefined; the model still finds and judges the spans.
    """
    cents = tuning_cents(audio)
    heard = hear_in_tune(hear, audio, cents)

    def by_features(frames: slice, notes: Notes) -> Warp:
        samples = audio[frames.start * HOP_SAMPLES : frames.stop * HOP_SAMPLES]
        return warp_between(*cast(Features, features)(samples, heard.sounding[frames], notes), hop_frames=1)

    return replace(align_heard(heard, score, warper=by_features if features else None), cents=cents)


def align_heard(heard: Posteriors, score: Notes, *, warper: Warper | None = None) -> Alignment:
    """As `align_score`, for a recording in tune that a model has already heard."""
    n_frames = len(heard.struck)
    confidence = np.zeros(n_frames, dtype=np.float32)
    nothing = Alignment(Notes.of(), np.zeros(0), confidence, (), 0, 0.0, 0.0, 0.0, 0.0)
    if not n_frames or not len(score):
        return nothing
    lead_in_s = float(score.onset_s.min())
    score = score.sorted().retimed(lambda times_s: times_s - lead_in_s)
    semitones, spans = find_structure(heard, score)
    score = score.transposed(semitones)

    moved = [move_span(heard, score, span, warper=warper) for span in spans]
    judged = [judge_span(each, heard.notes, n_frames) for each in moved if len(each.notes)]
    kept = [each for each in judged if len(each.moved.notes)]
    if not kept:
        return replace(nothing, agreement=max((each.agreement for each in judged), default=0.0))

    for each in kept:
        # Where a span cuts into the score, a chord more or less may have been played, and earlier notes may ring.
        by_frame = each.by_frame.copy()
        by_frame[:_SEAM_FRAMES] *= each.moved.written_s[0] == score.onset_s[0]
        by_frame[-_SEAM_FRAMES:] *= each.moved.written_s[-1] == score.onset_s[-1]
        confidence[each.frames] = np.maximum(confidence[each.frames], by_frame)
    written_s = np.concatenate([each.moved.written_s for each in kept])
    span_of = np.repeat(np.arange(len(kept)), [len(each.moved.notes) for each in kept])
    notes, rows = _playable(Notes.concatenate(each.moved.notes for each in kept), span_of, n_frames / FRAMES_PER_S)

    def is_trusted(onsets_s: Array) -> Array:
        return confidence[to_frames(onsets_s).clip(0, n_frames - 1)] >= TRUSTED

    def in_score(span: Span) -> Span:
        return replace(span, score_start_s=span.score_start_s + lead_in_s, score_end_s=span.score_end_s + lead_in_s)

    return Alignment(
        notes=notes,
        written_s=written_s[rows] + lead_in_s,
        confidence=confidence,
        spans=tuple(in_score(each.moved.span) for each in kept),
        semitones=semitones,
        cents=0.0,
        agreement=float(np.mean(np.array([each.agreement for each in kept])[span_of])),
        recording_share=float(is_trusted(heard.notes.onset_s).sum() / max(len(heard.notes), 1)),
        score_share=float(np.isin(score.onset_s, written_s[rows][is_trusted(notes.onset_s)]).mean()),
    )


def _playable(notes: Notes, span_of: Array, duration_s: float) -> tuple[Notes, Array]:
    """Notes in order that lie in the recording and end before their key's next, and the rows that they came from."""
    notes = notes.retimed(lambda times_s: times_s.clip(0, duration_s))
    rows = np.lexsort((notes.onset_s, notes.pitch, notes.part))
    rows = rows[(notes.release_s > notes.onset_s)[rows] & (notes.pitch[rows] >= 0) & (notes.pitch[rows] < 128)]

    def gaps_s(rows: Array) -> Array:
        same_key = (np.diff(notes.pitch[rows]) == 0) & (np.diff(notes.part[rows]) == 0)
        return np.r_[np.where(same_key, np.diff(notes.onset_s[rows]), np.inf), np.inf][: len(rows)]

    # At a jump, the spans on both sides may claim the same sound.
    rows = rows[(gaps_s(rows) > _SAME_NOTE_S) | (span_of[rows] == np.roll(span_of[rows], -1))]
    gap_s, notes = gaps_s(rows), notes[rows]
    next_s = notes.onset_s + np.where(gap_s > _SAME_NOTE_S, gap_s, np.inf)
    notes = replace(notes, release_s=np.minimum(notes.release_s, next_s), offset_s=np.minimum(notes.offset_s, next_s))
    order = np.lexsort((notes.pitch, notes.onset_s))
    return notes[order], rows[order]
