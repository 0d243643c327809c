"""The EM that Landau proposes: note templates that adapt to the unlabelled recording they transcribe.

The paper gives the model's form and no constants. Those here were chosen on validation recordings of two pianos.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from notemill.dsp.papers.landau_likelihood import Evidence, Labelling, label, log_likelihood, slopes
from notemill.dsp.short_time import NARROW_BIN_HZ, NARROW_BINS
from notemill.music import FRAMES_PER_S, LOWEST_PITCH, Array, Notes, midi_to_hz

PITCHES = np.arange(LOWEST_PITCH, 108)  # The top key is beyond the 4 kHz that the spectra reach.
AGE_FRAMES = np.array([3, 5, 8, 13, 21, 34, 55, 90, 150, 250, 400])
SPREAD = 0.22  # A partial's standard deviation, as a share of its mean.
_SPIKE_WIDTH_BINS = 0.9
_SPIKE_WIDTH_SHARE = 0.0045  # Of the frequency: room for mistuning and inharmonicity.
_DECLINE_HZ = 700.0
_DECAY_FRAMES, _DECAY_POWER = 30.0, 1.0
_HAMMER_LEVEL = 0.01
# The background's standard deviation sums shares of the spectrum's peak, of its floor, and of the level nearby.
_NOISE_OF_PEAK = 0.04
_NOISE_OF_FLOOR = 1.5
_NOISE_OF_LEVEL = 0.005
_SILENCE = 1e-5
_LONGEST_SEGMENT_FRAMES = 25
_LEAST_RISE = 0.3  # Of the level that the partials reach.
_LEAST_FUNDAMENTAL = 0.1  # Of the loudest bin.
_HOLD_COST = 0.5
_RISE_LAG_FRAMES = 2  # Partials rise fastest a little after the hammer is heard.
_EARLY_VIEW_FRAMES = 6
_STEEPEST = 0.7  # The rise at a note's hammer is at least this share of the rise 50 ms either side.
# A template is its prior times three factors. For each: the axes of (notes, ages, bins) that share a value, and the
# standard deviation of the Gaussian prior on its log. They are the room's colour, a note's partials, and its decay.
_FACTORS = (((0, 1), 0.2), ((1,), 0.4), ((2,), 0.2))


@dataclass(frozen=True, slots=True)
class Adaptation:
    notes: Notes
    templates: Array  # (pitches, ages, bins): the mean spectrum of each of PITCHES at each of AGE_FRAMES
    log_posteriors: list[float]  # with the prior's templates, then after each iteration


def prior_templates() -> Array:
    """Gaussian spikes at the partials that fall exponentially with frequency and as a power of time; hammer noise."""
    bins_hz = np.arange(NARROW_BINS) * NARROW_BIN_HZ
    f0_hz = midi_to_hz(PITCHES)[:, None]
    partial_hz = np.maximum(np.rint(bins_hz / f0_hz), 1) * f0_hz
    width_hz = np.hypot(_SPIKE_WIDTH_BINS * NARROW_BIN_HZ, _SPIKE_WIDTH_SHARE * partial_hz)
    spikes = np.exp(-(((bins_hz - partial_hz) / width_hz) ** 2) / 2 - (partial_hz - f0_hz) / _DECLINE_HZ)
    decay = (1 + AGE_FRAMES / _DECAY_FRAMES) ** -_DECAY_POWER
    hammer = _HAMMER_LEVEL * np.exp(-AGE_FRAMES / 5)[:, None] * np.exp(-bins_hz / 2000)
    return (spikes[:, None] * decay[:, None] + hammer + 1e-6).astype(np.float32)


def adapt(spectra: Array, hammers: Array, *, iterations: int, strike_cost: float) -> Adaptation:
    """Transcribe narrowband `spectra`, in which notes may start at the frames `hammers`.

    Neither step has an exact solution, so each is kept only if it raises the posterior: generalised EM.
    """
    prior = prior_templates()
    if not len(hammers):
        return Adaptation(Notes.of(), prior, [])
    evidence = gather_evidence(spectra, hammers)
    logs = [np.zeros_like(prior.sum(shared, keepdims=True)) for shared, _ in _FACTORS]

    def templates_of(logs: list[Array]) -> Array:
        return prior * np.exp(logs[0] + logs[1]) * np.exp(logs[2])

    def log_posterior(logs: list[Array], labelling: Labelling) -> float:
        struck = _strikes(evidence, labelling).sum()
        cost = strike_cost * struck + _HOLD_COST * (np.count_nonzero(labelling.amplitudes) - struck)
        cost += sum(float((each**2).sum()) / (2 * width**2) for each, (_, width) in zip(logs, _FACTORS, strict=True))
        return float(log_likelihood(evidence, templates_of(logs), SPREAD, labelling) - cost)

    labelling = label(evidence, prior, SPREAD, strike_cost, _HOLD_COST)
    best = log_posterior(logs, labelling)
    history = [best]
    for _ in range(iterations):
        for index, (shared, width) in enumerate(_FACTORS):
            gradient, information = (
                each.sum(shared, keepdims=True) for each in slopes(evidence, templates_of(logs), SPREAD, labelling)
            )
            step = np.clip((gradient - logs[index] / width**2) / (information + 1 / width**2), -1, 1)
            for size in (1, 0.25):
                trial = [*logs[:index], logs[index] + size * step, *logs[index + 1 :]]
                if (score := log_posterior(trial, labelling)) > best:
                    logs, best = trial, score
                    break
        proposal = label(evidence, templates_of(logs), SPREAD, strike_cost, _HOLD_COST)
        if (score := log_posterior(logs, proposal)) > best:
            labelling, best = proposal, score
        history.append(best)
    return Adaptation(_notes(evidence, labelling, len(spectra)), templates_of(logs), history)


def gather_evidence(spectra: Array, hammers: Array) -> Evidence:
    """Cut the recording at its hammers, and more often where they are sparse, and look at each segment twice."""
    n_frames = len(spectra)
    starts = np.concatenate(
        [
            np.arange(start, max(end - _LONGEST_SEGMENT_FRAMES // 2, start + 1), _LONGEST_SEGMENT_FRAMES)
            for start, end in zip(hammers, [*hammers[1:], n_frames], strict=True)
        ]
    )
    lengths = np.diff(starts, append=n_frames)
    # The window reaches six frames each way, so views keep off the next strike.
    early = np.minimum(_EARLY_VIEW_FRAMES, lengths * 2 // 3)
    view_frames = starts[:, None] + np.c_[early, np.clip(lengths - 4, early, 16)]
    observed = spectra[view_frames].astype(np.float32)
    level = ndimage.maximum_filter1d(spectra.max(1), 6 * FRAMES_PER_S)[view_frames][..., None]
    floor = ndimage.uniform_filter1d(ndimage.minimum_filter1d(observed, 7, axis=2), 31, axis=2)
    deviation = _NOISE_OF_PEAK * observed.max(2, keepdims=True) + _NOISE_OF_FLOOR * floor + _NOISE_OF_LEVEL * level
    may_start = rising_notes(spectra, starts) & np.isin(starts, hammers)[:, None]
    age_of_frame = np.abs(np.log(np.arange(AGE_FRAMES[-1] + 1)[:, None] + 1) - np.log(AGE_FRAMES + 1)).argmin(1)
    noise = ((deviation + _SILENCE) ** 2).astype(np.float32)
    return Evidence(observed, noise, view_frames, starts, may_start, age_of_frame)


def rising_notes(spectra: Array, starts: Array) -> Array:
    """Which notes could have been struck at each frame: their fundamental is there, and their partials rise."""

    def at(offset: int) -> Array:
        frames = starts + _RISE_LAG_FRAMES + offset
        return spectra[frames.clip(0, len(spectra) - 1)].astype(np.float32) * (frames >= 0)[:, None]

    combs = prior_templates()[:, 3].T

    def rise(offset: int, reach: int) -> Array:
        return np.maximum(at(offset + reach) - at(offset - reach), 0) @ combs

    after = at(5)
    fundamental_bins = np.rint(midi_to_hz(PITCHES) / NARROW_BIN_HZ).astype(int)
    fundamentals = ndimage.maximum_filter1d(after, 3, axis=1)[:, fundamental_bins]
    present = fundamentals > _LEAST_FUNDAMENTAL * after.max(1, keepdims=True)
    steepest_here = rise(0, 2) > _STEEPEST * np.maximum(rise(-5, 2), rise(5, 2))
    return present & steepest_here & (rise(0, 5) > _LEAST_RISE * (after @ combs))


def _strikes(evidence: Evidence, labelling: Labelling) -> Array:
    return (labelling.amplitudes > 0) & (labelling.struck_frames == evidence.start_frames[:, None])


def _notes(evidence: Evidence, labelling: Labelling, n_frames: int) -> Notes:
    strikes, sounding = _strikes(evidence, labelling), labelling.amplitudes > 0
    carries_on = np.r_[(sounding & ~strikes)[1:], np.zeros((1, len(PITCHES)), dtype=bool)]
    notes, firsts = np.nonzero(strikes.T)
    lasts = np.nonzero((sounding & ~carries_on).T)[1]
    edges_s = np.r_[evidence.start_frames, n_frames] / FRAMES_PER_S
    amplitudes = labelling.amplitudes[firsts, notes]
    velocities = np.clip(np.rint(110 * np.sqrt(amplitudes / amplitudes.max(initial=_SILENCE))), 1, 127)
    return Notes.of(edges_s[firsts], edges_s[lasts + 1], PITCHES[notes], velocity=velocities).sorted()
