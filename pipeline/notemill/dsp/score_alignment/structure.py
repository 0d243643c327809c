"""Which passages of a score a recording plays, in what order and in what key."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from notemill.dsp.dtw import Stretch, matching_stretches, row_lengths
from notemill.dsp.score_alignment.likeness import heard_rows, written_rows
from notemill.music import FRAMES_PER_S, Array, Notes, Posteriors, to_frames

HOP_FRAMES = 10
_SURVEY_HOP_FRAMES = 40
_SEMITONES = range(-12, 13)
_SHORTLIST = 2
_PROBE_S, _PROBE_PIECES = 160, 8
_AS_WRITTEN_BONUS = 1.15  # Another key must be this much better than the written one.
_PACE_NOTES = 16  # How thickly notes come is the time that this many take.
_MARGIN_SHARE = 0.6

# In likeness a row, except for the jump, which is in likeness-seconds.
_LEAST_MARGIN = 0.15
_STEP_COST = 0.015
_WAIT_COST = 0.03
_UNHEARD_COST = 0.06
_JUMP_COST_S = 0.4
_HIGHEST_CHANCE = 0.35
_RESUME_S = 1.5


@dataclass(frozen=True, slots=True)
class Span:
    """The recording between two times plays the score between two others, with no repeat or cut."""

    start_s: float
    end_s: float
    score_start_s: float
    score_end_s: float


def find_structure(heard: Posteriors, score: Notes) -> tuple[int, list[Span]]:
    """The semitones by which the recording is above the score, and the spans in which it follows it.

    The score must start at time zero.
    """
    rows = heard_rows(heard, HOP_FRAMES)
    paces = _likely_paces(heard, score)
    survey = _probe(heard_rows(heard, _SURVEY_HOP_FRAMES), _SURVEY_HOP_FRAMES)
    by_gain = sorted(_SEMITONES, key=lambda shift: -_follow(survey, score, shift, paces[-1], _SURVEY_HOP_FRAMES)[1])
    probe = _probe(rows, HOP_FRAMES)
    tried = {
        (shift, pace): _follow(probe, score, shift, pace, HOP_FRAMES)[1]
        for shift, pace in product(dict.fromkeys([0, *by_gain[:_SHORTLIST]]), paces)
    }
    shift, pace = max(tried, key=lambda choice: tried[choice] * (1 if choice[0] else _AS_WRITTEN_BONUS))
    # The better the model hears this recording, the more a passage must resemble the score to count as it.
    usual = _LEAST_MARGIN + tried[shift, pace] / max(float(row_lengths(probe).sum()), 1)
    stretches, _ = _follow(rows, score, shift, pace, HOP_FRAMES, max(_LEAST_MARGIN, _MARGIN_SHARE * usual))
    row_s = HOP_FRAMES / FRAMES_PER_S
    spans = [Span(a * row_s, b * row_s, c * row_s / pace, d * row_s / pace) for a, b, c, d in stretches]
    return shift, _joined(spans, _RESUME_S / pace)


def _likely_paces(heard: Posteriors, score: Notes) -> list[float]:
    """Seconds of recording for a second of score: as written, and by how thickly notes come if that differs."""
    if min(len(heard.notes), len(score)) < 20:
        return [1.0]
    onsets_s = np.sort(heard.notes.onset_s), np.sort(score.onset_s)
    heard_s, written_s = (np.median(each[_PACE_NOTES:] - each[:-_PACE_NOTES]) for each in onsets_s)
    pace = float(np.clip(heard_s / max(written_s, 1e-3), 1 / 8, 8))
    return [1.0] if 0.75 < pace < 1.33 else [1.0, pace]


def _probe(rows: Array, hop_frames: int) -> Array:
    """Enough of a long recording, from all through it, to tell its key and pace."""
    n_rows = _PROBE_S * FRAMES_PER_S // hop_frames
    if len(rows) <= 1.25 * n_rows:
        return rows
    return np.concatenate([piece[: n_rows // _PROBE_PIECES] for piece in np.array_split(rows, _PROBE_PIECES)])


def _follow(
    rows: Array, score: Notes, shift: int, pace: float, hop_frames: int, margin: float = _LEAST_MARGIN
) -> tuple[list[Stretch], float]:
    played = score.transposed(shift).retimed(lambda times_s: times_s * pace)
    n_frames = int(to_frames(played.release_s.max())) + 1
    written = written_rows(played, hop_frames, n_frames)
    # What a row would gain anywhere in the score is no evidence. The cap is for a score of one harmony.
    chance = np.minimum(rows @ written.mean(axis=0), _HIGHEST_CHANCE)
    loudness = row_lengths(rows)
    baseline = chance + margin * loudness
    # Without this, a pause would pass through the written notes for free.
    rows, written = np.c_[rows, _UNHEARD_COST * (loudness - 1)], np.c_[written, row_lengths(written)]
    # A few bars cannot earn the price of a jump, yet must be found.
    jump_cost = min(_JUMP_COST_S * FRAMES_PER_S / hop_frames, 0.05 * min(len(rows), len(written)))
    return matching_stretches(rows, written, baseline, jump_cost=jump_cost, step_cost=_STEP_COST, wait_cost=_WAIT_COST)


def _joined(spans: list[Span], resume_s: float) -> list[Span]:
    """Where the music stops and resumes at about the same place, lose no note and play none twice."""
    joined = spans[:1]
    for span in spans[1:]:
        last = joined[-1]
        resumes = abs(span.score_start_s - last.score_end_s) <= resume_s < span.score_end_s - last.score_end_s
        joined.append(Span(span.start_s, span.end_s, last.score_end_s, span.score_end_s) if resumes else span)
    return joined
