"""From what a model hears to labels: which frames are sure enough, and a balanced sample of those.

A margin is the log-odds that a model gives a decision. Its calibration makes that a linear function of the SVM's own
margin, with zero at even odds, and it means the same for every method.
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import expit

from notemill.music import FRAMES_PER_S, LOWEST_PITCH, N_KEYS, Array, Notes, Posteriors, hz_to_midi, to_frames
from notemill.sources.model_labels import frames_within

_PEAK_FRAMES = 7
_DOUBT_S = 0.03
_BLOCK_FRAMES = 50


def onset_peaks(heard: Posteriors, least: float) -> Notes:
    """Every peak of `struck` above `least` as a note that lasts while `sounding` is above a half: no smoothing."""
    struck = heard.struck
    peak = (struck > least) & (struck == maximum_filter1d(struck, _PEAK_FRAMES, axis=0))
    peak[1:] &= struck[1:] > struck[:-1]
    keys, frames = np.nonzero(peak.T)
    stops = np.r_[(heard.sounding <= 0.5) | peak, np.ones((1, N_KEYS), bool)]
    places = np.flatnonzero(stops.T)
    earliest = np.minimum(frames + _PEAK_FRAMES // 2, len(struck))
    ends = places[np.searchsorted(places, keys * len(stops) + earliest)] - keys * len(stops)
    return Notes.of(frames / FRAMES_PER_S, ends / FRAMES_PER_S, keys + LOWEST_PITCH, confidence=struck[frames, keys])


def sure_note_frames(
    heard: Posteriors, notes: Notes, min_margin: float, max_margin: float | None
) -> tuple[Array, Array]:
    """Which frames have no decision outside the range of margins, and the confidence of each frame's weakest one.

    The decisions are the notes, and the peaks that were refused. Each takes the frames around its onset with it.
    """
    n_frames = len(heard.struck)
    outside = notes.confidence < expit(min_margin)
    if max_margin is not None:
        outside |= notes.confidence > expit(max_margin)
    peaks = onset_peaks(heard, 0.02)
    starts = Notes.of(notes.onset_s - _DOUBT_S, notes.onset_s + 2 * _DOUBT_S, notes.pitch).roll(n_frames)
    refused = peaks[~starts[to_frames(peaks.onset_s), peaks.pitch - LOWEST_PITCH]]
    near = refused.confidence > expit(-min_margin)
    unsure = frames_within(notes.onset_s[outside] - _DOUBT_S, notes.onset_s[outside] + _DOUBT_S, n_frames)
    unsure |= frames_within(refused.onset_s[near] - _DOUBT_S, refused.onset_s[near] + _DOUBT_S, n_frames)

    confidence = np.ones(n_frames, dtype=np.float32)
    firsts = to_frames(np.r_[notes.onset_s, refused.onset_s - _DOUBT_S]).clip(0)
    lasts = to_frames(np.r_[notes.release_s, refused.onset_s + _DOUBT_S])
    for first, last, chance in zip(firsts, lasts, np.r_[notes.confidence, 1 - refused.confidence], strict=True):
        np.minimum(confidence[first : last + 1], chance, out=confidence[first : last + 1])
    return ~unsure, confidence


def melody_confidence(sounding: Array, f0_hz: Array) -> Array:
    """The chance of the pitch chosen, to a semitone either way, or of a rest where none is."""
    voiced = f0_hz > 0
    keys = np.rint(hz_to_midi(np.where(voiced, f0_hz, 440))).astype(int)[:, None] - LOWEST_PITCH + np.arange(-1, 2)
    chosen = np.take_along_axis(sounding, keys.clip(0, N_KEYS - 1), axis=1).sum(axis=1)
    return np.where(voiced, chosen, 1 - sounding.sum(axis=1)).clip(0, 1)


def balanced(labelled: Array, frames: Array, pitches: Array, per_pitch: int, rng: np.random.Generator) -> Array:
    """A sample of the labelled frames, given the frame and pitch of each positive example.

    Half-second blocks are drawn at random, and kept while they hold a pitch that has fewer than `per_pitch` examples.
    Blocks with no example are then drawn until they are as many. So common pitches and rests cannot swamp the others.
    """
    usable = labelled[frames.clip(0, len(labelled) - 1)]
    counts = np.zeros((-(-len(labelled) // _BLOCK_FRAMES), 128), dtype=np.int32)
    np.add.at(counts, (frames[usable].clip(0, len(labelled) - 1) // _BLOCK_FRAMES, pitches[usable].clip(0, 127)), 1)
    order, kept, taken = rng.permutation(len(counts)), np.zeros(len(counts), dtype=bool), np.zeros(128, dtype=np.int64)
    for block in order:
        if (taken[counts[block] > 0] < per_pitch).any():
            kept[block] = True
            taken += counts[block]
    kept[order[~counts[order].any(axis=1)][: kept.sum()]] = True
    return np.asarray(labelled & np.repeat(kept, _BLOCK_FRAMES)[: len(labelled)])
