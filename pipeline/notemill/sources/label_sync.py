"""Check given labels against their recording: correct an offset or a drift, and refuse labels of other music.

Given labels are the yardstick for every score, so the simplest clock that the sound allows always wins, and that is
usually the labels' own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from notemill.dsp.clock_fit import MAX_DRIFT, MAX_OFFSET_S, Changes, Clock, attack_lag_s, fit_clock, refine
from notemill.dsp.pitch_evidence import pitch_evidence
from notemill.errors import InputError
from notemill.music import FRAMES_PER_S, LOWEST_PITCH, N_KEYS, RATE_HZ, Array, Notes, hz_to_midi, to_frames
from notemill.storage import Location

_TOLERANCE_S = 0.03  # Sound labels of real pianos lie this far either side of the fit.
_F0_TOLERANCE_S = 0.05  # A tracker may stamp a row with the start, the middle or the end of its window.
_DRIFT_TOLERANCE_S = 0.04  # from the first label to the last
_ATTACK_DELAY_S = 0.012  # from a labelled onset to the steepest rise in a sharp attack's pitch
_CLICK_DELAY_S = 0.006  # and to the jump in its whole spectrum
_SHARP_ATTACK_S = 0.075
_LOWEST_JUDGED_PITCH = 40  # Below E2 the window does not resolve partials well enough to condemn a label.
_LEAST_MOMENTS_TO_MOVE = 4
_LEAST_MOMENTS_TO_REFUSE = 12
_STRETCH_MOMENTS = 40
_F0_BINS = 3  # a semitone
# Labels further out than an octave are refused by a nearer interval, unless they lie on partials of the sound.
_INTERVALS = (-24, -19, *range(-12, 13), 19, 24)
# How much more another octave must be heard than the labelled one. Right labels of real instruments give under 0.8.
_OTHER_OCTAVE_RATIO = 1.15
_OTHER_KEY_RATIO = 1.5  # Likewise for the attacks in another key, against the labels' own at their best clock.
_MOST = 0.6  # The share of the labels that must be heard, in their own octave or in another.
_CLEAR_DEVIATIONS = 3
_LEAST_LEVEL = 8  # of pitch evidence, for a pitch to count as sounding
_LEAST_JUMP_S = 0.15
_CHANCE_FRAMES = 150  # Support this far to either side of a clock is what chance gives.
_SAMPLED_CHANGES = 3000


@dataclass(frozen=True, slots=True)
class _Agreement:
    """Support for a clock, against the support that chance gives."""

    strength: float  # of an average change, in standard deviations
    certainty: float  # of all the changes together, likewise

    @classmethod
    def of(cls, changes: Changes, clock: Clock) -> _Agreement:
        changes = _sampled(changes)
        support = changes.support(clock, _CHANCE_FRAMES)
        chance = np.sqrt((_by_moment(changes, support) ** 2).mean(axis=1).sum())
        at_clock = support[:, _CHANCE_FRAMES]
        return cls(float(at_clock.mean() / (support.std() + 1e-6)), float(at_clock.sum() / (chance + 1e-6)))

    @property
    def is_sure(self) -> bool:
        """Beyond what a search of every clock finds in the wrong recording."""
        return self.strength >= 0.6 and self.certainty >= 6.5


def synchronise(path: Location, audio: Array, notes: Notes) -> tuple[Notes, dict[str, float]]:
    """Return the notes on the audio's clock, with `label_offset_s` and `label_drift` for the track's row.

    A time becomes `label_offset_s + (1 + label_drift) × time`. When both are 0 the notes come back untouched; when
    not, what falls before the audio's start is cut. Labels of other music raise an InputError about `path`.
    """
    struck = notes[~notes.tied & (notes.pitch >= LOWEST_PITCH) & (notes.pitch < LOWEST_PITCH + N_KEYS)].sorted()
    changes = Changes(pitch_evidence(audio), struck.onset_s, struck.pitch - LOWEST_PITCH, np.ones(len(struck), np.int8))
    middles_s = 0.03 + np.minimum(struck.release_s - struck.onset_s, 1.0)[:, None] * np.linspace(0.1, 0.9, 5)
    clock = _settle(path, changes, middles_s, audio, bins=1)
    if clock != Clock():
        notes = notes.retimed(clock).excerpt(0.0, np.inf)
    return notes, _conditions(clock)


def synchronise_f0(path: Location, audio: Array, times_s: Array, hz: Array) -> tuple[Array, dict[str, float]]:
    """As `synchronise`, for a table of F0. Every row is kept, so the first times may become negative."""
    if not len(times_s):
        return times_s, _conditions(Clock())
    grid_s = np.arange(0.0, min(times_s[-1], len(audio) / RATE_HZ + MAX_OFFSET_S), 1 / FRAMES_PER_S)
    nearest = np.rint(np.interp(grid_s, times_s, np.arange(len(times_s)))).astype(np.int64)
    step_s = np.median(np.diff(times_s)) if len(times_s) > 1 else 0.0
    voiced = (hz[nearest] > 0) & (abs(times_s[nearest] - grid_s) <= step_s)  # Some tables leave rests out.
    rows = np.rint((hz_to_midi(np.where(voiced, hz[nearest], 1.0)) - LOWEST_PITCH) * _F0_BINS).astype(np.int64)
    rows[(rows < 0) | (rows >= N_KEYS * _F0_BINS)] = -_F0_BINS

    before, after = rows[:-4], rows[4:]
    moving = np.flatnonzero(abs(after - before) >= 2)
    changes = Changes(
        pitch_evidence(audio, bins_per_semitone=_F0_BINS),
        np.repeat(grid_s[moving + 2], 2),
        np.c_[before[moving], after[moving]].ravel(),
        np.tile(np.array([-1, 1], np.int8), len(moving)),
    )
    changes = changes[changes.rows >= 0]
    clock = _settle(path, changes, 0.02 * changes.signs[:, None], audio, bins=_F0_BINS)
    return (times_s if clock == Clock() else clock(times_s)), _conditions(clock)


def _conditions(clock: Clock) -> dict[str, float]:
    return {"label_offset_s": clock.offset_s, "label_drift": clock.drift}


def _settle(path: Location, changes: Changes, sounding_s: Array, audio: Array, *, bins: int) -> Clock:
    """The clock to apply. `sounding_s` holds, for each change, some delays at which its pitch should be heard."""
    duration_s = len(audio) / RATE_HZ
    reachable = changes[changes.times_s < duration_s * (1 + MAX_DRIFT) + MAX_OFFSET_S]
    if len(changes) and not len(reachable):
        cause = f"the labels start at {changes.times_s[0]:.0f} s but the recording lasts {duration_s:.0f} s"
        raise InputError(path, cause, "Check that they belong to this recording and are in seconds", "wrong_labels")
    if _n_moments(reachable) < _LEAST_MOMENTS_TO_MOVE or not duration_s:
        return Clock()

    def within(clock: Clock) -> Array:
        return (clock(changes.times_s) >= 0) & (clock(changes.times_s) < duration_s)

    heard, clock = fit_clock(reachable), Clock()
    inside = changes[within(heard)]
    _require_same_key(path, changes[within(Clock())], float(inside.support(heard).sum()), bins)
    if 2 * len(inside) > within(Clock()).sum() and _Agreement.of(inside, heard).is_sure:
        clock = _simplest(inside, heard, audio, has_attacks=bins == 1)
    else:
        heard = refine(reachable, Clock(), reach_s=0.1, tilt_s=0.0)
    judged = within(heard) & (changes.rows >= (_LOWEST_JUDGED_PITCH - LOWEST_PITCH) * bins)
    if _n_moments(changes[judged]) >= _LEAST_MOMENTS_TO_REFUSE:
        sounding_at_s = heard(changes.times_s[:, None] + sounding_s)[judged]
        _require_same_octave(path, changes[judged], sounding_at_s, heard, bins)
        _require_agreement(path, changes[judged], sounding_at_s, heard, bins)
    return clock


def _simplest(changes: Changes, heard: Clock, audio: Array, *, has_attacks: bool) -> Clock:
    """No correction if the sound allows it, else an offset alone or a drift alone, else both."""
    slowness_s = max(_attack_s(changes, heard) - _SHARP_ATTACK_S, 0.0) if has_attacks else 0.0
    delay_s = _ATTACK_DELAY_S + slowness_s if has_attacks else 0.0
    tolerance_s = _TOLERANCE_S if has_attacks else _F0_TOLERANCE_S

    level = refine(changes, Clock(heard(changes.times_s).mean() - changes.times_s.mean()), reach_s=0.1, tilt_s=0.0)
    drift_s = abs(heard.drift) * np.ptp(changes.times_s)
    if drift_s < _DRIFT_TOLERANCE_S + 0.75 * slowness_s or not _is_better(changes, heard, level):
        heard = level
    if has_attacks and not slowness_s and (lag_s := attack_lag_s(audio, heard(changes.times_s))) is not None:
        delay_s = _CLICK_DELAY_S - lag_s
    offset_s, drift = heard.offset_s - delay_s, heard.drift
    # A slow attack may be labelled anywhere from the key going down, long before it is heard, to its middle.
    is_allowed = -tolerance_s - 2 * slowness_s <= offset_s <= tolerance_s + min(6 * slowness_s, 0.25)
    if is_allowed or not _is_better(changes, heard, Clock(delay_s, heard.drift)):
        if drift and is_allowed and not slowness_s:
            # An offset too small to correct is about half the labels' own and half error in the slope.
            drift += offset_s / 2 / changes.times_s[-1]
        offset_s = 0.0
    return Clock(round(float(offset_s), 4), round(float(drift), 8))


def _attack_s(changes: Changes, clock: Clock) -> float:
    """How long the average note would take to reach its full level at its steepest rate."""
    changes = _sampled(changes)
    frames = (to_frames(clock(changes.times_s))[:, None] + np.arange(-25, 26)).clip(0, changes.evidence.shape[1] - 1)
    level = changes.evidence[changes.rows[:, None], frames].mean(axis=0)
    steepest = (level[4:] - level[:-4]).max() * FRAMES_PER_S / 4
    return min(float((level[25:].max() - level[:25].min()) / (steepest + 1e-6)), 0.3)


def _is_better(changes: Changes, clock: Clock, rival: Clock) -> bool:
    gains = _by_moment(changes, changes.support(clock) - changes.support(rival))
    return bool(gains.sum() > _CLEAR_DEVIATIONS * gains.std() * np.sqrt(len(gains)))


def _sampled(changes: Changes) -> Changes:
    return changes[:: len(changes) // _SAMPLED_CHANGES + 1]


def _moments(changes: Changes) -> Array:
    """Number the changes so that those of one chord or one slide, which are not separate evidence, share a number."""
    return np.unique(np.rint(changes.times_s * 10), return_inverse=True)[1]


def _n_moments(changes: Changes) -> int:
    return int(_moments(changes).max(initial=-1)) + 1


def _by_moment(changes: Changes, values: Array) -> Array:
    return np.add.reduceat(values, np.flatnonzero(np.diff(_moments(changes), prepend=-1)))


def _require_agreement(path: Location, changes: Changes, sounding_at_s: Array, clock: Clock, bins: int) -> None:
    """Judge the labels a stretch at a time: either their changes or their held pitches must be heard."""
    moments = _moments(changes)
    n_stretches = max(moments[-1] // _STRETCH_MOMENTS, 1)
    edges = np.searchsorted(moments, np.linspace(0, moments[-1] + 1, n_stretches + 1))
    held = _is_held(changes, sounding_at_s, bins)
    failed = []
    for rows in map(slice, edges[:-1], edges[1:]):
        if held[rows].mean() < _MOST and _Agreement.of(changes[rows], clock).certainty < _CLEAR_DEVIATIONS:
            failed.append(changes[rows])
    if 2 * len(failed) > n_stretches:
        cause = (
            f"the labels do not describe this recording: only {held.mean():.0%} of their pitches sound when they say"
        )
        remedy = "Check that the labels and the audio belong together"
        if bins == 1 and _is_on_a_grid(changes.times_s):
            cause += ", and their even timing looks like a score's"
            remedy = 'If this is an unaligned score of the recording, use kind = "scored"'
        elif bins == 1:
            remedy += '; for a score or another performance of the piece, use kind = "scored"'
        raise InputError(path, cause, remedy, "wrong_labels")
    for stretch in failed[:: len(failed) // 20 + 1]:
        local = refine(stretch, clock, reach_s=10.0, tilt_s=0.0)
        step_s = local.offset_s - clock.offset_s
        if abs(step_s) > _LEAST_JUMP_S and _Agreement.of(stretch, local).is_sure:
            cause = (
                f"the labels near {stretch.times_s.mean():.0f} s are {abs(step_s):.2f} s out of step with the rest, "
                "as after a cut or a dropout"
            )
            remedy = "Split the recording and its labels at the jump" + (', or use kind = "scored"' * (bins == 1))
            raise InputError(path, cause, remedy, "wrong_labels")


def _require_same_key(path: Location, changes: Changes, best_support: float, bins: int) -> None:
    """Refuse labels that fit far better in another key than at any time in their own."""
    if _n_moments(changes) < _LEAST_MOMENTS_TO_REFUSE:
        return
    clock = Clock(_ATTACK_DELAY_S)
    support = {semitones: float(_moved(changes, semitones * bins).support(clock).sum()) for semitones in _INTERVALS}
    best = max(support, key=support.__getitem__)
    if best and support[best] > max(_OTHER_KEY_RATIO * best_support, 0):
        _refuse_interval(path, changes, best, clock, bins)


def _require_same_octave(path: Location, changes: Changes, sounding_at_s: Array, clock: Clock, bins: int) -> None:
    """An attack is heard in every pitch that shares the note's partials, so these are judged by the held sound."""
    own = _levels(changes, sounding_at_s)
    for semitones in (-12, 12, 19):
        other = _levels(_moved(changes, semitones * bins), sounding_at_s)
        if other.mean() > _OTHER_OCTAVE_RATIO * own.mean() and np.mean(other > own) > _MOST:
            _refuse_interval(path, changes, semitones, clock, bins)


def _refuse_interval(path: Location, changes: Changes, semitones: int, clock: Clock, bins: int) -> None:
    """Refuse labels that surely fit the sound once they are moved by an interval."""
    if _Agreement.of(_moved(changes, semitones * bins), clock).is_sure:
        interval = f"{abs(semitones)} semitone{'s' * (abs(semitones) > 1)}"
        cause = f"the recording sounds {interval} {'above' if semitones > 0 else 'below'} its labels"
        remedy = "Transpose the labels to the pitch that sounds or, if they are meant so, set `sync = false`"
        raise InputError(path, cause, remedy, "wrong_labels")


def _moved(changes: Changes, n_rows: int) -> Changes:
    return replace(changes, rows=(changes.rows + n_rows).clip(0, len(changes.evidence) - 1))


def _levels(changes: Changes, times_s: Array) -> Array:
    """The mean evidence for each change's pitch at its times, (changes, k)."""
    frames = to_frames(times_s).clip(0, changes.evidence.shape[1] - 1)
    return changes.evidence[changes.rows[:, None], frames].mean(axis=1)


def _is_held(changes: Changes, sounding_at_s: Array, bins: int) -> Array:
    """Whether each change's pitch stands above its neighbours at the times when it should sound."""
    below, own, above = (_levels(_moved(changes, n_rows), sounding_at_s) for n_rows in (-bins, 0, bins))
    return (own >= np.maximum(below, above)) & (own > _LEAST_LEVEL)


def _is_on_a_grid(onsets_s: Array) -> bool:
    _, counts = np.unique(np.rint(np.diff(np.unique(onsets_s)) * 500), return_counts=True)
    return bool(np.sort(counts)[-6:].sum() > 0.75 * counts.sum())
