"""The pitch of a solo recording every 10 ms, with voicing and confidence.

The spectrum proposes pitches, Viterbi picks a path through them, and the waveform's correlation with itself then
sharpens each pitch and says how periodic the frame is.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numba import njit
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.special import expit

from notemill.dsp.blocks import overlapping_blocks
from notemill.dsp.f0_salience import pitch_candidates
from notemill.dsp.peaks import vertex
from notemill.dsp.short_time import centred_frames
from notemill.dsp.viterbi import candidate_viterbi, two_state_viterbi
from notemill.errors import UsageError
from notemill.music import FRAMES_PER_S, HOP_SAMPLES, RATE_HZ, Array, frame_count, midi_to_hz

Tracker = Literal["swipe", "pyin"]

LOWEST_HZ, HIGHEST_HZ = 70.0, 1500.0
LIMITS_HZ = (30.0, 4200.0)
N_CANDIDATES = 5
COST_PER_SEMITONE, LEAP_COST = 0.08, 1.0  # in units of salience
CORRELATION_SAMPLES = 320
VOICING_SWITCH_COST = 2.5
SILENCE_DB = -100.0
# Frames fade from voiced to unvoiced at a gate above the background, kept within a range below the usual level.
GATE_OVER_BACKGROUND_DB = 14.0
GATE_RANGE_DB = np.array([-35.0, -16.0])
_PYIN_BLOCK_FRAMES = 60 * FRAMES_PER_S  # pYIN holds about 3 MB a second.
_PYIN_SEMITONES_PER_FRAME = 4  # The widest move, as in librosa.


@dataclass(frozen=True, slots=True, eq=False)
class PitchTrack:
    """One value a frame. `hz` is the best guess even where nothing is voiced, and 0 where there is none."""

    hz: Array
    voiced: Array
    confidence: Array  # 0 to 1: that the frame has a pitch

    @property
    def voiced_hz(self) -> Array:
        """The form that labels take: 0 where unvoiced."""
        return np.where(self.voiced, self.hz, 0.0)

    @property
    def signed_hz(self) -> Array:
        """The form that MIREX scores: minus the guess where unvoiced."""
        return np.where(self.voiced, self.hz, 0.0 - self.hz)


def check_settings(lowest_hz: float, highest_hz: float, tracker: str) -> None:
    """Raise UsageError unless `track_f0` accepts these."""
    if not (LIMITS_HZ[0] <= lowest_hz and 1.1 * lowest_hz <= highest_hz <= LIMITS_HZ[1]):
        raise UsageError(
            f"F0 cannot be tracked from {lowest_hz:g} to {highest_hz:g} Hz. "
            f"Choose a range within {LIMITS_HZ[0]:g} to {LIMITS_HZ[1]:g} Hz whose top is at least 10% above its bottom."
        )
    if tracker not in get_args(Tracker):
        raise UsageError(f"There is no F0 tracker called {tracker!r}. Choose swipe or pyin.")


def track_f0(
    audio: Array, *, lowest_hz: float = LOWEST_HZ, highest_hz: float = HIGHEST_HZ, tracker: Tracker = "swipe"
) -> PitchTrack:
    """Track one voice or instrument in mono audio at 16 kHz. The recording's overall gain does not matter."""
    check_settings(lowest_hz, highest_hz, tracker)
    n_frames = frame_count(len(audio))
    if not np.any(audio):
        return PitchTrack(np.zeros(n_frames), np.zeros(n_frames, dtype=bool), np.zeros(n_frames))
    audio = np.asarray(audio / np.abs(audio).max(), dtype=np.float32)
    if tracker == "pyin":
        return _pyin(audio, lowest_hz, highest_hz)
    pitch, salience = pitch_candidates(audio, lowest_hz, highest_hz, N_CANDIDATES)
    chosen = np.arange(n_frames), candidate_viterbi(pitch, salience, COST_PER_SEMITONE, LEAP_COST)
    hz, periodicity, power = _match_periods(_without_rumble(audio, 0.7 * lowest_hz), midi_to_hz(pitch[chosen]))
    level_db = np.maximum(10 * np.log10(power), SILENCE_DB)
    # The odds are even at a salience of 0.4 and a periodicity of 0.7.
    log_odds = 3 * (salience[chosen] - 0.4) + 6 * (periodicity - 0.7) + _level_evidence(level_db)
    voiced = two_state_viterbi(log_odds[:, None], VOICING_SWITCH_COST, VOICING_SWITCH_COST)[:, 0]
    heard = level_db > SILENCE_DB
    return PitchTrack(hz.clip(lowest_hz, highest_hz) * heard, voiced & heard, expit(log_odds) * heard)


def _level_evidence(level_db: Array) -> Array:
    """Log odds of voicing from level alone. Bleed and reverb tails are periodic too; only their level betrays them."""
    steady_db = uniform_filter1d(level_db, 9)
    audible_db = np.sort(steady_db[steady_db >= min(SILENCE_DB + 10, steady_db.max())])
    # The level below which half of the energy lies stays put however much of the stem is rests.
    energy = np.cumsum(10 ** (audible_db / 10))
    usual_db = audible_db[np.searchsorted(energy, energy[-1] / 2)]
    background_db = audible_db[len(audible_db) // 20]
    gate_db = np.clip(background_db + GATE_OVER_BACKGROUND_DB, *(usual_db + GATE_RANGE_DB))
    over_gate = np.minimum(0.4 * (level_db - gate_db), 2)
    # A frame more than 10 dB under the peak of its second is likely to be a tail.
    nearby_peak_db = uniform_filter1d(maximum_filter1d(steady_db, 101), 51)
    return over_gate + 0.15 * np.minimum(level_db - nearby_peak_db + 10, 0)


def _pyin(audio: Array, lowest_hz: float, highest_hz: float) -> PitchTrack:
    import librosa

    width = 1024 if lowest_hz >= 60 else 2048
    # librosa fails if a move can be wider than the range.
    widest_move = min(_PYIN_SEMITONES_PER_FRAME, int(12 * np.log2(highest_hz / lowest_hz) - 0.01))
    n_frames = frame_count(len(audio))
    columns = np.zeros((3, n_frames))
    for samples, own, place in overlapping_blocks(
        audio, -(-n_frames // _PYIN_BLOCK_FRAMES), margin_frames=FRAMES_PER_S
    ):
        found = librosa.pyin(
            samples,
            fmin=lowest_hz,
            fmax=highest_hz,
            sr=RATE_HZ,
            frame_length=width,
            hop_length=HOP_SAMPLES,
            max_transition_rate=widest_move * FRAMES_PER_S / 12,
            fill_na=None,
        )
        columns[:, place] = np.array(found)[:, own] * centred_frames(samples, own, width).any(axis=1)
    hz, voiced, probability = columns
    return PitchTrack(hz, voiced > 0, probability)


@njit(cache=True, nogil=True)
def _without_rumble(audio: Array, corner_hz: float) -> Array:
    """Two one-pole high-passes: an offset or a thump would correlate with itself at every lag."""
    pole = np.exp(-2 * np.pi * corner_hz / RATE_HZ)
    out = np.empty_like(audio)
    previous, once, twice = float(audio[0]), 0.0, 0.0
    for i, sample in enumerate(audio):
        # The tiny constant keeps digital silence from decaying into denormal numbers, which are slow.
        passed = pole * (once + sample - previous) + 1e-25
        twice = pole * (twice + passed - once) + 1e-15
        previous, once, out[i] = sample, passed, twice
    return out


@njit(cache=True, nogil=True, fastmath=True)
def _correlation(audio: Array, centre: int, lag: int, width: int) -> tuple[float, float]:
    """The normalised correlation of two spans `lag` apart around `centre`, and their mean power."""
    start = max(0, min(centre - (width + lag) // 2, len(audio) - width - lag))
    late = audio[start + lag : start + lag + width]
    early = audio[start : start + len(late)]
    product = early_energy = late_energy = np.float32(0)
    for i in range(len(late)):
        product += early[i] * late[i]
        early_energy += early[i] * early[i]
        late_energy += late[i] * late[i]
    energy = np.sqrt(float(early_energy) * float(late_energy)) + 1e-16
    return product / energy, energy / width


@njit(cache=True, nogil=True)
def _match_periods(audio: Array, coarse_hz: Array) -> tuple[Array, Array, Array]:
    """Climb from each frame's period to the nearest peak of the waveform's correlation: (Hz, its height, power)."""
    hz, periodicity, power = coarse_hz.copy(), np.zeros(len(coarse_hz)), np.zeros(len(coarse_hz))
    for frame in range(len(hz)):
        period = RATE_HZ / coarse_hz[frame]
        n_periods = np.ceil(32 / period)  # One period of a high note is too few samples to measure.
        lag, width, centre = round(n_periods * period), max(CORRELATION_SAMPLES, int(3 * period)), frame * HOP_SAMPLES
        top, power[frame] = _correlation(audio, centre, lag, width)
        left, right = _correlation(audio, centre, lag - 1, width)[0], _correlation(audio, centre, lag + 1, width)[0]
        for _ in range(1 + int(0.04 * lag)):  # At most two thirds of a semitone.
            if right > top and right > left:
                lag += 1
                left, top, right = top, right, _correlation(audio, centre, lag + 1, width)[0]
            elif left > top:
                lag -= 1
                left, top, right = _correlation(audio, centre, lag - 1, width)[0], left, top
        if left < top >= right:
            shift, top = vertex(left, top, right)
            hz[frame] = RATE_HZ * n_periods / (lag + shift)
        periodicity[frame] = top
    return hz, periodicity, power
