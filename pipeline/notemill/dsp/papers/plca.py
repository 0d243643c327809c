"""Shift-invariant PLCA whose sound states are constrained by HMMs (Benetos and Dixon 2013).

`learn_sound_states` is the paper's single-pitch model (section III) and `decompose` its multi-pitch model (section IV).
Spectrograms are (frames, bins), on a log-frequency axis with five bins a semitone.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from notemill.dsp.papers.forward_backward import forward_backward
from notemill.music import Array

SHIFTS = (-2, -1, 0, 1, 2)  # In bins: a semitone around the tempered pitch.
_DRAWS = 100.0  # The paper reads magnitudes as counts of draws; this is the count given to a note's loudest frame.
_TINY = 1e-12
_FLOOR = 1e-6  # Sparsity drives shares towards zero, and products of denormal floats are very slow.


@dataclass(frozen=True, slots=True)
class SoundStates:
    templates: Array  # (states, bins), in the order they sound; each sums to 1
    posterior: Array  # (states, frames)
    log_likelihoods: list[float]  # before each iteration


@dataclass(frozen=True, slots=True)
class Decomposition:
    activity: Array  # (frames, pitches): P_t(p) times the frame's energy
    template_shares: Array  # (frames, templates): P_t(s | p)
    shift_shares: Array  # (frames, pitches, shifts): P_t(f | p)
    state_shares: Array  # (frames, pitches, states): P_t(q | p)
    log_likelihoods: list[float]  # before each iteration


def learn_sound_states(spectrogram: Array, *, n_states: int = 3, iterations: int = 10) -> SoundStates:
    """Split one isolated note, which starts at the first frame, into states such as attack, sustain and decay."""
    counts = spectrogram.T.astype(np.float64) + _TINY
    counts *= _DRAWS / counts.sum(0).max()
    n_frames = counts.shape[1]
    # Left to right, from a short first state and longer later ones, so that a state means the same in every note.
    edges = np.rint(n_frames * np.linspace(0, 1, n_states + 1) ** 2).astype(int)
    templates = _shares(np.stack([counts[:, a : max(b, a + 1)].sum(1) for a, b in pairwise(edges)]), axis=1)
    allowed = np.eye(n_states) + np.eye(n_states, k=1)
    transition, initial = _shares(allowed + 8 * np.eye(n_states), axis=1), np.eye(n_states)[:1]
    shifts = np.broadcast_to(_shares(0.2 ** np.abs(SHIFTS), axis=0)[:, None], (n_states, len(SHIFTS), n_frames))
    posterior, log_likelihoods = np.zeros((1, n_states, n_frames)), []
    for _ in range(iterations):
        shifted = _shifted(templates)
        models = shifted.transpose(0, 2, 1) @ shifts + _TINY  # (states, bins, frames)
        log_emission = (counts * np.log(models)).sum(1)
        best = log_emission.max(0)
        emission = np.exp(np.maximum(log_emission - best, -200))
        posterior, moves, evidence = forward_backward(emission[None], transition[None], initial)
        log_likelihoods.append(float(evidence[0] + best.sum()))
        ratios = counts / models
        drawn = shifted * ((shifts * posterior[0][:, None]) @ ratios.transpose(0, 2, 1))
        unshifted = np.sum([np.roll(drawn[:, i], -shift, axis=1) for i, shift in enumerate(SHIFTS)], axis=0)
        templates = _shares(unshifted + _TINY * templates, axis=1)
        shifts = _shares(shifts * (shifted @ ratios), axis=1)
        transition = _shares(moves[0] + _TINY * allowed, axis=1)
    return SoundStates(templates, posterior[0], log_likelihoods)


def decompose(
    spectrogram: Array,
    templates: Array,
    pitches: Array,
    *,
    iterations: int = 15,
    pitch_sparsity: float = 1.0,
    source_sparsity: float = 1.0,
    state_hmm: bool = True,
) -> Decomposition:
    """Explain a spectrogram with fixed `templates`, (templates, states, bins), one for each instrument and pitch.

    `pitches` numbers each template's pitch from 0, in rising order and with no gaps. With both sparsities at 1 and no
    HMM this is exact EM. The paper's HMM emissions sum over the states of all other pitches, which cannot be computed;
    here a state's emission is its share of the energy that the pitch explains.
    """
    energy = spectrogram.sum(1, dtype=np.float32)
    observed = _shares(np.ascontiguousarray(spectrogram.T, dtype=np.float32) + _TINY, axis=0)
    (n_templates, n_states, n_bins), n_frames = templates.shape, len(spectrogram)
    firsts = np.flatnonzero(np.diff(pitches, prepend=-1))
    n_pitches = len(firsts)
    atoms = np.maximum(_shifted(templates.astype(np.float32)), _FLOOR / n_bins).reshape(-1, n_bins)
    of_pitch = (np.arange(n_pitches)[:, None] == pitches).astype(np.float32)

    def uniform(*shape: int, axis: int) -> Array:
        return _shares(np.ones(shape, dtype=np.float32), axis=axis)

    activity = uniform(n_pitches, n_frames, axis=0)
    sources = uniform(n_templates, n_frames, axis=1) * (n_frames / of_pitch.sum(1))[pitches, None]
    states, shifts = uniform(n_pitches, n_states, n_frames, axis=1), uniform(n_pitches, len(SHIFTS), n_frames, axis=1)
    transition, initial = uniform(n_pitches, n_states, n_states, axis=2), uniform(n_pitches, n_states, axis=1)
    log_likelihoods = []
    for _ in range(iterations):
        weights = (activity[:, None, None] * states[:, :, None] * shifts[:, None])[pitches]
        weights *= sources[:, None, None]
        model = atoms.T @ weights.reshape(-1, n_frames)
        log_likelihoods.append(float((observed * np.log(model)).sum(0, dtype=np.float64) @ energy))
        weights *= (atoms @ (observed / model)).reshape(weights.shape)  # Now the energy that each atom explains.
        by_pitch = (of_pitch @ weights.reshape(n_templates, -1)).reshape(n_pitches, *weights.shape[1:])
        sources = np.maximum(weights.sum((1, 2)) / by_pitch.sum((1, 2))[pitches], _FLOOR) ** source_sparsity
        sources /= (of_pitch @ sources)[pitches]
        activity = _floored(by_pitch.sum((1, 2)) ** pitch_sparsity, axis=0)
        states, shifts = _floored(by_pitch.sum(2), axis=1), _floored(by_pitch.sum(1), axis=1)
        if state_hmm and n_states > 1:
            posterior, moves, _ = forward_backward(states, transition, initial)
            states, transition = _floored(posterior, axis=1), _floored(moves + _TINY, axis=2).astype(np.float32)
            initial = np.ascontiguousarray(states[:, :, 0])
    shifts, states = (np.moveaxis(each, -1, 0) for each in (shifts, states))
    return Decomposition((activity * energy).T, sources.T, shifts, states, log_likelihoods)


def _shifted(templates: Array) -> Array:
    """(..., bins) becomes (..., shifts, bins). Rolling keeps each sum at 1; the two bins at each end hold little."""
    return np.stack([np.roll(templates, shift, axis=-1) for shift in SHIFTS], axis=-2)


def _shares(weights: Array, *, axis: int) -> Array:
    return weights / weights.sum(axis, keepdims=True)


def _floored(weights: Array, *, axis: int) -> Array:
    return np.maximum(_shares(weights, axis=axis), _FLOOR)
