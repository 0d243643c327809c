"""Where a model goes wrong: by pitch, and by the interval to what really sounds (Poliner's thesis, figure 7.1)."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, fields

import numpy as np

from notemill.corpus.track import Track
from notemill.models.scoring import ONSET_TOLERANCE_S, match_onsets
from notemill.music import Array, Notes, Posteriors, hz_to_midi, to_frames
from notemill.reporting.metrics import labelled_attacks

WIDEST_INTERVAL = 31  # semitones: the sixth partial
INTERVALS = range(-WIDEST_INTERVAL, WIDEST_INTERVAL + 1)


@dataclass(frozen=True, eq=False)
class Mistakes:
    """Counts of notes or, for melody, of frames. An interval is the mistaken pitch minus a true one."""

    true_by_pitch: Array = field(default_factory=lambda: np.zeros(128, int))
    missed_by_pitch: Array = field(default_factory=lambda: np.zeros(128, int))
    extra_by_pitch: Array = field(default_factory=lambda: np.zeros(128, int))
    missed_by_interval: Array = field(default_factory=lambda: np.zeros(len(INTERVALS), int))
    extra_by_interval: Array = field(default_factory=lambda: np.zeros(len(INTERVALS), int))

    @classmethod
    def total(cls, parts: Iterable[Mistakes]) -> Mistakes:
        parts = [cls(), *parts]
        return cls(*(np.sum([getattr(part, column.name) for part in parts], axis=0) for column in fields(cls)))


def mistakes_in(track: Track, heard: Posteriors) -> Mistakes:
    frames = track.frame_labels()
    if heard.f0_hz is None or frames.f0_hz is None:
        return note_mistakes(track.notes(), heard.notes, frames.labelled)
    return melody_mistakes(frames.f0_hz[frames.labelled], heard.f0_hz[frames.labelled])


def note_mistakes(ref: Notes, est: Notes, labelled: Array) -> Mistakes:
    """A mistake counts once at the interval to each other true note that sounds as it starts."""
    struck, est = labelled_attacks(ref, labelled), labelled_attacks(est, labelled)
    pairs = match_onsets(struck, est)
    missed = struck[np.setdiff1d(np.arange(len(struck)), pairs[:, 0])]
    extra = est[np.setdiff1d(np.arange(len(est)), pairs[:, 1])]
    early = ref.with_columns(onset_s=ref.onset_s - ONSET_TOLERANCE_S)
    sounding = early.roll(len(labelled), pedal=True, pitches=range(128))

    def intervals(wrong: Notes) -> Array:
        rows, pitches = np.nonzero(sounding[to_frames(wrong.onset_s).clip(0, len(labelled) - 1)])
        return wrong.pitch[rows] - pitches

    beside_missed = intervals(missed)
    return Mistakes(
        _by_pitch(struck.pitch),
        _by_pitch(missed.pitch),
        _by_pitch(extra.pitch),
        _by_interval(beside_missed[beside_missed != 0]),
        _by_interval(intervals(extra)),
    )


def melody_mistakes(ref_hz: Array, est_hz: Array) -> Mistakes:
    """A frame over 50 cents out is both a miss at the true pitch, and an extra at the pitch that was heard."""
    ref, est = (hz_to_midi(np.where(hz > 0, hz, np.nan)) for hz in (ref_hz, est_hz))
    wrong = ~(abs(est - ref) <= 0.5)
    return Mistakes(
        _by_pitch(ref[ref_hz > 0]),
        _by_pitch(ref[wrong & (ref_hz > 0)]),
        _by_pitch(est[wrong & (est_hz > 0)]),
        extra_by_interval=_by_interval((est - ref)[wrong & (ref_hz > 0) & (est_hz > 0)]),
    )


def _by_pitch(pitches: Array) -> Array:
    return np.bincount(np.rint(pitches).astype(int).clip(0, 127), minlength=128)


def _by_interval(semitones: Array) -> Array:
    steps = np.rint(semitones).astype(int)
    return np.bincount(steps[abs(steps) <= WIDEST_INTERVAL] + WIDEST_INTERVAL, minlength=len(INTERVALS))
