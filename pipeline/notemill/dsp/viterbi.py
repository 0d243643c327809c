"""Best paths through hidden Markov models. Scores are log probabilities or log odds; higher is better."""

from __future__ import annotations

import numpy as np
from numba import njit
from numpy.typing import ArrayLike

from notemill.music import Array


def viterbi(log_emission: Array, log_transition: Array, log_initial: Array | None = None) -> Array:
    """The best state for each frame, (frames,).

    `log_emission` is (frames, states) and `log_transition[a, b]` scores a move from `a` to `b`; -inf forbids it.
    With no `log_initial`, any state may start. Of equally good states the lowest wins.
    """
    n_states = log_emission.shape[1]
    initial = np.zeros(n_states) if log_initial is None else np.array(log_initial, dtype=np.float64)
    if log_transition.shape != (n_states, n_states) or initial.shape != (n_states,):
        raise ValueError(f"{n_states} states, but transitions are {log_transition.shape} and starts {initial.shape}")
    arrivals = np.ascontiguousarray(log_transition.T, dtype=np.float64)
    return _dense_path(np.ascontiguousarray(log_emission, dtype=np.float64), arrivals, initial)


def two_state_viterbi(log_odds: Array, switch_on_cost: ArrayLike, switch_off_cost: ArrayLike) -> Array:
    """Smooth independent on/off chains, one a column: (frames, chains) log odds of "on" become booleans.

    The costs are positive, in the unit of the odds, one a chain or one for all. Every chain is off before the first
    frame, and may end in either state.
    """
    n_chains = log_odds.shape[1]
    on_cost, off_cost = (
        np.broadcast_to(cost, n_chains).astype(np.float32) for cost in (switch_on_cost, switch_off_cost)
    )
    return _two_state_paths(np.ascontiguousarray(log_odds, dtype=np.float32), on_cost, off_cost)


@njit(cache=True, nogil=True)
def candidate_viterbi(pitch: Array, score: Array, cost_per_semitone: float, leap_cost: float) -> Array:
    """Choose one of each frame's pitch candidates, trading their scores against movement.

    `pitch` and `score` are (frames, candidates), and the result holds each frame's column. No move costs more than
    `leap_cost`, since a melody's wide intervals are hardly rarer than its middling ones.
    """
    n_frames, n_candidates = score.shape
    if n_frames == 0:
        return np.zeros(0, dtype=np.int64)
    came_from = np.zeros((n_frames, n_candidates), dtype=np.int32)
    best, following = score[0].astype(np.float64), np.empty(n_candidates)
    for frame in range(1, n_frames):
        for column in range(n_candidates):
            top, source = -np.inf, 0
            for previous in range(n_candidates):
                step = abs(pitch[frame, column] - pitch[frame - 1, previous])
                total = best[previous] - min(cost_per_semitone * step, leap_cost)
                if total > top:
                    top, source = total, previous
            following[column] = top + score[frame, column]
            came_from[frame, column] = source
        best, following = following, best
    return _trace_back(came_from, best)


@njit(cache=True, nogil=True)
def _trace_back(came_from: Array, final_scores: Array) -> Array:
    path = np.empty(len(came_from), dtype=np.int64)
    path[-1] = np.argmax(final_scores)
    for frame in range(len(path) - 1, 0, -1):
        path[frame - 1] = came_from[frame, path[frame]]
    return path


@njit(cache=True, nogil=True)
def _dense_path(emission: Array, arrivals: Array, initial: Array) -> Array:
    n_frames, n_states = emission.shape
    if n_frames == 0:
        return np.zeros(0, dtype=np.int64)
    came_from = np.zeros((n_frames, n_states), dtype=np.int32)
    best, following = initial + emission[0], np.empty(n_states)
    for frame in range(1, n_frames):
        for state in range(n_states):
            top, source = -np.inf, 0
            for previous in range(n_states):
                score = best[previous] + arrivals[state, previous]
                if score > top:
                    top, source = score, previous
            following[state] = top + emission[frame, state]
            came_from[frame, state] = source
        best, following = following, best
    return _trace_back(came_from, best)


@njit(cache=True, nogil=True)
def _two_state_paths(log_odds: Array, on_cost: Array, off_cost: Array) -> Array:
    # With two states only the lead of "on" over "off" matters. Once it passes a switching cost, both paths share their
    # past, so each frame is either settled or takes the state of the frame after it.
    n_frames, n_chains = log_odds.shape
    on = np.zeros((n_frames, n_chains), dtype=np.bool_)
    unsettled = np.zeros((n_frames, n_chains), dtype=np.bool_)
    lead = np.full(n_chains, -np.inf, dtype=np.float32)
    for frame in range(n_frames):
        for chain in range(n_chains):
            lead[chain] = min(max(lead[chain], -on_cost[chain]), off_cost[chain]) + log_odds[frame, chain]
            on[frame, chain] = lead[chain] > off_cost[chain]
            unsettled[frame, chain] = -on_cost[chain] <= lead[chain] <= off_cost[chain]
    if n_frames:
        on[-1] = lead > 0
    for frame in range(n_frames - 2, -1, -1):
        for chain in range(n_chains):
            on[frame, chain] |= unsettled[frame, chain] & on[frame + 1, chain]
    return on
