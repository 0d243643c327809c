"""Align a stem to its mix, and carry its pitch across."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from notemill.dsp.dtw import row_lengths
from notemill.dsp.f0 import PitchTrack
from notemill.dsp.peaks import vertex
from notemill.dsp.stem_alignment.features import BINS_PER_OCTAVE, STEP_S, moving_partials, transposed
from notemill.dsp.stem_alignment.passages import Passage, find_passages, fragments_between, with_exact_ends
from notemill.dsp.stem_alignment.search import find_transposition, rough_paths
from notemill.errors import InputError, UsageError
from notemill.music import FRAMES_PER_S, RATE_HZ, Array, frame_count

MIN_CONFIDENCE = 0.5
_MIN_FRAGMENT_CONFIDENCE = 0.7
MIN_SHARED = 0.4  # of the stem's sound, or of the mix if that is shorter
IN_SYNC_S = 0.005
_SYNC_BLOCK = RATE_HZ // 2
_CHANCE_EVIDENCE = 0.7
_NEARBY_BINS = range(-2, 3)  # Around the transposition that the rough search found.
_SAME_RATIO = 0.005  # 9 cents
_TOO_FAR = "its pitch is too far from the mix's"
_LONG_PASSAGE_STEPS = 300  # Beyond this, length is no more evidence: a song's doubled vocal is long too.


class StemMismatchError(UsageError):
    """The stem cannot be found in the mix."""

    def for_files(self, mix: str, stem: str) -> InputError:
        remedy = "Check that both are the same take of one song, and that their speeds and pitches are within 8%"
        return InputError(stem, f"it does not match {mix}: {self}", remedy, "stem_mismatch")


@dataclass(frozen=True, slots=True, eq=False)
class StemAlignment:
    """Where each 10 ms frame of a stem falls in its mix."""

    mix_s: Array  # (stem frames,), never decreasing
    confidence: Array  # (stem frames,), the same throughout a passage; 0 where the mix lacks that part of the stem
    speed: float = 1.0  # above 1 for a stem that plays faster than the mix
    pitch_ratio: float = 1.0  # the stem's Hz over the mix's
    in_sync: bool = False

    @classmethod
    def unchanged(cls, n_stem_frames: int, n_mix_frames: int) -> StemAlignment:
        frames = np.arange(n_stem_frames)
        return cls(frames / FRAMES_PER_S, (frames < n_mix_frames).astype(np.float64), in_sync=True)

    @property
    def stem_s(self) -> Array:
        return np.arange(len(self.mix_s)) / FRAMES_PER_S

    @property
    def summary(self) -> str:
        if self.in_sync:
            return "The stem is already in sync with the mix."
        (matched,) = np.nonzero(self.confidence)
        return (
            f"The stem's {self.stem_s[matched[0]]:.2f} s is the mix's {self.mix_s[matched[0]]:.2f} s. "
            f"Its speed is {self.speed - 1:+.2%} and its pitch {1200 * np.log2(self.pitch_ratio):+.0f} cents; "
            f"the mix holds {len(matched) / len(self.mix_s):.0%} of its length."
        )

    def carry(self, track: PitchTrack, n_mix_frames: int) -> tuple[PitchTrack, Array]:
        """The stem's pitch track on the mix's frames and at the mix's pitch, and which frames the stem covers."""
        (matched,) = np.nonzero(self.confidence > 0)
        placed, frames = self.mix_s[matched] * FRAMES_PER_S, np.arange(n_mix_frames)
        nearest = np.rint(np.interp(frames, placed, np.arange(len(matched)))).astype(np.int64)
        covered, source = np.abs(placed[nearest] - frames) < 0.75, matched[nearest]
        confidence = track.confidence[source] * self.confidence[source] * covered
        hz = track.hz[source] / self.pitch_ratio * covered
        return PitchTrack(hz, track.voiced[source] & covered, confidence), covered


def align_stem(mix: Array, stem: Array) -> StemAlignment:
    """Align mono audio at 16 kHz, in memory linear in its length.

    The stem may start early or late, run up to 8% fast or slow, and have or lack passages, as long as those that both
    have come in the same order. Raises StemMismatchError if too little of it is in the mix.
    """
    if not np.any(mix) or not np.any(stem):
        raise StemMismatchError(f"the {'stem' if np.any(mix) else 'mix'} is silent")
    n_frames, n_mix_frames = frame_count(len(stem)), frame_count(len(mix))
    if _share_a_waveform(mix, stem):
        return StemAlignment.unchanged(n_frames, n_mix_frames)
    mix_rows, stem_rows = moving_partials(mix), moving_partials(stem)
    raised_bins = find_transposition(stem_rows, mix_rows)
    if raised_bins is None:
        raise StemMismatchError(_TOO_FAR)
    stem_rows = transposed(stem_rows, raised_bins)
    passages = _trusted_passages(stem_rows, mix_rows)

    sounding = row_lengths(stem_rows)
    shared = sum(sounding[each.start : each.stop].sum() for each in passages)
    share = shared / (sounding.sum() * min(1, n_mix_frames / n_frames) + 1e-9)
    if share < MIN_SHARED:
        raise StemMismatchError(f"only {share:.0%} of the stem can be found in the mix")

    mix_s, confidence = _by_frame(passages, [_confidence(stem_rows, mix_rows, each) for each in passages], n_frames)
    confidence[(mix_s < -IN_SYNC_S) | (mix_s >= n_mix_frames / FRAMES_PER_S)] = 0
    longest = max(passages, key=len)
    pitch_ratio = _pitch_ratio(stem_rows, mix_rows, longest, raised_bins)
    stem_s = np.arange(n_frames) / FRAMES_PER_S
    if np.abs(mix_s - stem_s).max() <= IN_SYNC_S and abs(pitch_ratio - 1) < _SAME_RATIO:
        return StemAlignment(stem_s, confidence, in_sync=True)
    return StemAlignment(mix_s.clip(0, len(mix) / RATE_HZ), confidence, longest.speed, pitch_ratio)


def _share_a_waveform(mix: Array, stem: Array) -> bool:
    """Whether the stem's very samples are in the mix at the same places, wherever both exist and the stem sounds."""
    sums = []
    for start in range(0, min(len(mix), len(stem)) - _SYNC_BLOCK + 1, _SYNC_BLOCK):
        whole, part = (np.diff(audio[start : start + _SYNC_BLOCK]) for audio in (mix, stem))  # Bass would drown it.
        sums.append((whole @ part, whole @ whole, part @ part))
    if len(sums) < 4:
        return False
    product, mix_energy, stem_energy = np.array(sums, dtype=np.float64).T
    sounding = stem_energy > 0.01 * np.percentile(stem_energy, 95)
    correlation = (product / (np.sqrt(mix_energy * stem_energy) + 1e-20))[sounding]
    return bool(len(correlation) >= 4 and correlation.min() > 0.02 and np.median(correlation) > 0.15)


def _trusted_passages(stem: Array, mix: Array) -> list[Passage]:
    def trusted(passages: list[Passage], least: float) -> list[Passage]:
        return [passage for passage in passages if _confidence(stem, mix, passage) >= least]

    found = trusted(find_passages(stem, mix, rough_paths(stem, mix)), MIN_CONFIDENCE)
    if not found:
        return []
    # The fine search tries more places, so chance does better there.
    found += trusted(fragments_between(stem, mix, found), _MIN_FRAGMENT_CONFIDENCE)
    return with_exact_ends(stem, mix, sorted(found, key=lambda passage: passage.start))


def _confidence(stem: Array, mix: Array, passage: Passage) -> float:
    """0 to 1, from how much better the passage fits where it is than 40 ms to either side.

    The same notes in another take are alike too, but no less so when moved a little. Chance gives a difference that
    shrinks with the root of the passage's length, and on this scale seldom passes 0.5.
    """
    early, here, late = (passage.likeness(stem, mix, lag=lag).sum() for lag in (-2, 0, 2))
    sounding = row_lengths(stem[passage.start : passage.stop]).sum() + 1e-9
    evidence = max(here - (early + late) / 2, 0) / np.sqrt(sounding * max(1, sounding / _LONG_PASSAGE_STEPS))
    return float(evidence**3 / (evidence**3 + _CHANCE_EVIDENCE**3))


def _by_frame(passages: list[Passage], confidences: list[float], n_frames: int) -> tuple[Array, Array]:
    steps = np.arange(n_frames) / FRAMES_PER_S / STEP_S
    mix_steps, confidence = np.full(n_frames, -np.inf), np.zeros(n_frames)
    for passage, value in zip(passages, confidences, strict=True):
        inside = slice(*np.searchsorted(steps, [passage.start, passage.stop]))
        mix_steps[inside], confidence[inside] = passage.mix_steps(steps[inside]), value
    # Frames that the mix lacks stay where the last passage ended.
    mix_steps[0] = mix_steps[np.isfinite(mix_steps)][0]
    return np.maximum.accumulate(mix_steps) * STEP_S, confidence


def _pitch_ratio(stem: Array, mix: Array, passage: Passage, raised_bins: int) -> float:
    """A disc's pitch follows its speed, which is known more exactly. A time stretch leaves it alone."""
    steps = np.arange(passage.start, passage.stop)[:: (passage.stop - passage.start) // 5000 + 1]
    there = mix.take(np.rint(passage.mix_steps(steps)).astype(np.int64), axis=0, mode="clip")
    by_bin = np.array([np.vdot(transposed(stem[steps], bins), there) for bins in _NEARBY_BINS])
    peak = int(by_bin.argmax())
    if not 0 < peak < len(by_bin) - 1:
        raise StemMismatchError(_TOO_FAR)
    off_bins = raised_bins + _NEARBY_BINS[peak] + float(vertex(*by_bin[peak - 1 : peak + 2])[0])
    measured = 2 ** (-off_bins / BINS_PER_OCTAVE)
    nearest = min((passage.speed, 1.0), key=lambda ratio: abs(ratio - measured))
    return nearest if abs(nearest - measured) < _SAME_RATIO else measured
