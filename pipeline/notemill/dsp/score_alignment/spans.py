"""The notes of one span of a score, moved onto the recording."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from notemill.dsp.dtw import warp_path, x_at
from notemill.dsp.score_alignment.likeness import heard_rows, with_silence, written_rows
from notemill.dsp.score_alignment.onsets import Placing, place
from notemill.dsp.score_alignment.structure import Span
from notemill.music import FRAMES_PER_S, LOWEST_PITCH, N_KEYS, Array, Notes, Posteriors, to_frames

# Given frames of the recording and notes timed from the first of them: seconds played for each written time.
Warp = Callable[[Array], Array]
Warper = Callable[[slice, Notes], Warp]

_HOP_FRAMES = 2
_DIAGONAL_WEIGHT = 1.5
_EDGE_S = 0.4  # How far out a span's end may be, where it is not the score's own.
_HEARD = 0.25
_SHORTEST_NOTE_S = 0.03


@dataclass(frozen=True, slots=True, eq=False)
class Moved:
    """Notes on the recording's clock, with a row a note in each array."""

    span: Span
    notes: Notes
    written_s: Array
    on_time: Array  # The chance that the onset is within the tolerance, if the passage is the right one.
    attack: Array  # How clearly the model heard it start.

    def __getitem__(self, rows: slice) -> Moved:
        return Moved(self.span, self.notes[rows], self.written_s[rows], self.on_time[rows], self.attack[rows])


def move_span(heard: Posteriors, score: Notes, span: Span, *, warper: Warper | None = None) -> Moved:
    """Warp the span and refine each onset; or, given a `warper`, take the times that it gives as they are."""
    pace = (span.end_s - span.start_s) / (span.score_end_s - span.score_start_s)
    edge_s = 0 if warper else _EDGE_S / pace
    written = score[(score.onset_s >= span.score_start_s - edge_s) & (score.onset_s < span.score_end_s + edge_s)]
    if not len(written):
        return Moved(span, written, *np.zeros((3, 0)))
    frames = slice(int(to_frames(span.start_s)), min(int(to_frames(span.end_s)), len(heard.struck)))
    even = written.retimed(lambda times_s: (times_s - span.score_start_s) * pace)
    length_s = (frames.stop - frames.start) / FRAMES_PER_S
    inside = even.excerpt(0, length_s)
    warp = warper(frames, inside) if warper else _warp(heard, frames, inside)

    def guess(times_s: Array) -> Array:
        within_s = times_s.clip(0, length_s)
        return span.start_s + warp(within_s) + times_s - within_s

    placing = place(heard, even, guess(even.onset_s))
    onsets_s = guess(even.onset_s) if warper else placing.onsets_s()
    on_time, attack = placing.judge(onsets_s)
    releases_s = guess(even.release_s) if warper else _releases(heard, even, placing)
    releases_s = np.maximum(releases_s, onsets_s + _SHORTEST_NOTE_S)
    # The score's pedal, if it has one, holds a note to the same place in the music.
    pedalled_s = np.interp(even.offset_s, even.onset_s, placing.chord_s) * (even.offset_s > even.release_s)
    notes = written.with_columns(onset_s=onsets_s, release_s=releases_s, offset_s=np.maximum(releases_s, pedalled_s))
    cuts = written.onset_s[0] > score.onset_s[0], written.onset_s[-1] < score.onset_s[-1]
    played = _played(placing.chord_s, attack, span, cuts)
    return Moved(span, notes, written.onset_s, on_time, attack)[played]


def warp_between(x: Array, y: Array, hop_frames: int, *, diagonal_weight: float = 1.0) -> Warp:
    """The warp from the clock of features `y` to that of `x`."""
    path = warp_path(x, y, diagonal_weight=diagonal_weight)
    rows_per_s = FRAMES_PER_S / hop_frames
    return lambda times_s: x_at(path, times_s * rows_per_s) / rows_per_s


def _warp(heard: Posteriors, frames: slice, notes: Notes) -> Warp:
    x = with_silence(heard_rows(heard, _HOP_FRAMES, frames))
    y = with_silence(written_rows(notes, _HOP_FRAMES, frames.stop - frames.start))
    return warp_between(x, y, _HOP_FRAMES, diagonal_weight=_DIAGONAL_WEIGHT)


def _releases(heard: Posteriors, notes: Notes, placing: Placing) -> Array:
    """Keys come up at the same place in the music; through a pause they stay down only while they sound."""
    in_tempo_s = placing.chord_s + (notes.release_s - notes.onset_s) * placing.pace
    past_end_s = np.maximum(notes.release_s - notes.onset_s[-1], 0)
    releases_s = np.interp(notes.release_s, notes.onset_s, placing.chord_s) + past_end_s * placing.pace[-1]
    doubtful = (releases_s > in_tempo_s + 0.25) | (past_end_s > 0)
    keys = notes.pitch - LOWEST_PITCH
    for row in np.flatnonzero(doubtful & (keys >= 0) & (keys < N_KEYS)):
        latest_s = releases_s[row] + 2 * past_end_s[row] * placing.pace[-1]
        first, last = to_frames([min(in_tempo_s[row], releases_s[row]), latest_s]).clip(0)
        held = np.r_[0, np.cumsum(heard.sounding[first:last, keys[row]] - _HEARD)]
        releases_s[row] = (first + held.argmax()) / FRAMES_PER_S
    return releases_s


def _played(chord_s: Array, attack: Array, span: Span, cuts: tuple[bool, bool]) -> slice:
    """Where the span cuts into the score, it runs from the first chord that is heard to the last."""
    chord = np.unique(chord_s, return_inverse=True)[1]
    heard = (np.bincount(chord, attack) / np.bincount(chord))[chord] > _HEARD
    first = np.flatnonzero(heard | (chord_s > span.start_s + _EDGE_S))
    last = np.flatnonzero(heard | (chord_s < span.end_s - _EDGE_S))
    return slice(first[0] if cuts[0] and len(first) else 0, last[-1] + 1 if cuts[1] and len(last) else None)
