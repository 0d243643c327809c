"""State posteriors of hidden Markov models, for Baum-Welch training."""

from __future__ import annotations

import numpy as np
from numba import njit

from notemill.music import Array


@njit(cache=True, nogil=True)
def forward_backward(emission: Array, transition: Array, initial: Array) -> tuple[Array, Array, Array]:
    """Smooth independent chains. All arguments are probabilities, not logs, and emissions must be positive.

    `emission` is (chains, states, frames), `transition[c, a, b]` the chance that chain `c` moves from `a` to `b`, and
    `initial` is (chains, states). Returns the posteriors, shaped like `emission`; the expected number of each move,
    shaped like `transition`; and each chain's log-likelihood.
    """
    n_chains, n_states, n_frames = emission.shape
    posterior, moves, log_likelihood = np.zeros_like(emission), np.zeros(transition.shape), np.zeros(n_chains)
    forward, scale = np.zeros((n_frames, n_states)), np.zeros(n_frames)
    backward, ahead = np.ones(n_states), np.ones(n_states)
    for chain in range(n_chains):
        for frame in range(n_frames):
            scale[frame] = 0.0
            for b in range(n_states):
                arriving = 0.0
                for a in range(n_states if frame else 0):
                    arriving += forward[frame - 1, a] * transition[chain, a, b]
                forward[frame, b] = (arriving if frame else initial[chain, b]) * emission[chain, b, frame]
                scale[frame] += forward[frame, b]
            for b in range(n_states):
                forward[frame, b] /= scale[frame]
        log_likelihood[chain] = np.log(scale).sum()
        backward[:] = 1.0
        for frame in range(n_frames - 1, -1, -1):
            for b in range(n_states):
                posterior[chain, b, frame] = forward[frame, b] * backward[b]
                ahead[b] = emission[chain, b, frame] * backward[b] / scale[frame]
            for a in range(n_states if frame else 0):
                backward[a] = 0.0
                for b in range(n_states):
                    move = transition[chain, a, b] * ahead[b]
                    backward[a] += move
                    moves[chain, a, b] += forward[frame - 1, a] * move
    return posterior, moves, log_likelihood
