"""The rows that each stage trains on. These functions run on workers, each over a batch of tracks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from notemill.corpus.track import Track
from notemill.errors import UsageError
from notemill.keys import rng_of
from notemill.models.kernel import KernelSVM
from notemill.models.melody import salience
from notemill.models.melody.candidates import Candidates
from notemill.models.melody.context import context_rows, judge_all, reconsidered
from notemill.models.solver import Examples
from notemill.music import Array, hz_to_midi

_PIECE_FRAMES = 12_000
_RIGHT_SEMITONES, _WRONG_SEMITONES = 0.6, 1.0  # Candidates in between are not trained on.
_RIVAL_POSITIONS = np.array([-57, -36, -36, -21, -3, -2, 2, 3, 21, 36, 36, 57])
_SALIENCE_SHARE, _CONTEXT_SHARE = 0.15, 0.3
_LEAST_SURENESS = 0.6


def melody_of(track: Track) -> tuple[Array, Array]:
    """The true pitch of each frame, 0 in rests, and whether it is known."""
    labels = track.frame_labels()
    if labels.f0_hz is None:
        raise UsageError(f'{track.row["path"]}: this track has no melody. Build the corpus with task = "melody".')
    voiced = labels.f0_hz > 0
    return hz_to_midi(np.maximum(labels.f0_hz, 1)) * voiced, labels.labelled & (voiced | (not track.positive_only))


def for_salience(tracks: Sequence[Track], seed: int) -> Examples:
    """The true pitch of some voiced frames, against its likeliest rivals and against pitches at random."""
    rng, found = rng_of(seed, tracks[0].track_id, "salience"), []
    for spectra, truth, labelled in _pieces(tracks):
        position = np.rint(salience.to_position(truth)).astype(np.int64)
        usable = labelled & (position >= 0) & (position < salience.N_PITCHES)
        (frames,) = np.nonzero(usable & (rng.random(len(truth)) < _SALIENCE_SHARE))
        right = position[frames, None]
        rivals = right + rng.choice(_RIVAL_POSITIONS, (len(frames), 3))
        tried = np.hstack([right, rivals, rng.integers(salience.N_PITCHES, size=(len(frames), 4))])
        row, column = np.nonzero((tried >= 0) & (tried < salience.N_PITCHES) & (np.abs(tried - right) != 1))
        rows = salience.tap_rows(salience.planes_of(spectra), frames[row], tried[row, column])
        is_right = tried[row, column] == right[row, 0]
        found.append(Examples.of(rows.astype(np.float16), is_right, np.where(is_right, 3.0, 1.0)))
    return Examples.concatenate(found)


def for_judge(tracks: Sequence[Track], scoring: tuple[Array, Array], rows_per_frame: float, seed: int) -> Examples:
    rng, found = rng_of(seed, tracks[0].track_id, "judge"), []
    for spectra, truth, labelled in _pieces(tracks):
        candidates = Candidates.of(spectra, *scoring)
        frames, ranks = np.nonzero(candidates.worth_judging)
        is_right, usable = _targets(candidates, frames, ranks, truth, labelled)
        # A faint wrong peak teaches little, so few are drawn, and each stands for more.
        interest = usable * np.where(is_right, 1, np.interp(candidates.height[frames, ranks], (-0.7, 0.2), (0.15, 1)))
        chance = np.minimum(interest * rows_per_frame * len(truth) / (interest.sum() + 1e-9), 1)
        drawn = rng.random(len(frames)) < chance
        frames, ranks = frames[drawn], ranks[drawn]
        rows, _traits = candidates.describe(frames, ranks, candidates.contours(frames, ranks))
        found.append(Examples.of(rows.astype(np.float16), is_right[drawn], interest[drawn] ** -0.5))
    return _shuffled(found, rng)


def for_context(
    tracks: Sequence[Track], scoring: tuple[Array, Array], judge: KernelSVM, earlier: Sequence[KernelSVM], seed: int
) -> Examples:
    """For the context SVM that follows the `earlier` ones."""
    rng, found = rng_of(seed, tracks[0].track_id, "context"), []
    for spectra, truth, labelled in _pieces(tracks):
        candidates = Candidates.of(spectra, *scoring)
        verdicts = judge_all(candidates, judge)
        # The judge has trained on these tracks. It will be less sure of new music, and this stage must allow for that.
        doubted = (verdicts.margins + 1) * np.float32(rng.uniform(_LEAST_SURENESS, 1)) - 1
        verdicts = reconsidered(candidates, replace(verdicts, margins=doubted), earlier)
        is_right, usable = _targets(candidates, verdicts.frames, verdicts.ranks, truth, labelled)
        interest = usable * np.where(is_right, 1, np.interp(verdicts.margins, (-1, -0.5), (0.1, 1)))
        drawn = rng.random(len(interest)) < _CONTEXT_SHARE * interest
        rows = context_rows(candidates, verdicts)[drawn]
        found.append(Examples.of(rows.astype(np.float16), is_right[drawn], 1 / interest[drawn]))
    return _shuffled(found, rng)


def _pieces(tracks: Sequence[Track]) -> Iterator[tuple[Array, Array, Array]]:
    """Spectra, true pitches and which are known, a few minutes at a time."""
    for track in tracks:
        spectra, (truth, labelled) = track.features(), melody_of(track)
        for first in range(0, len(spectra), _PIECE_FRAMES):
            piece = slice(first, first + _PIECE_FRAMES)
            yield spectra[piece], truth[piece], labelled[piece]


def _targets(candidates: Candidates, frames: Array, ranks: Array, truth: Array, labelled: Array) -> tuple[Array, Array]:
    error = np.abs(candidates.pitch[frames, ranks] - truth[frames])
    return error < _RIGHT_SEMITONES, labelled[frames] & ((error < _RIGHT_SEMITONES) | (error > _WRONG_SEMITONES))


def _shuffled(parts: Sequence[Examples], rng: np.random.Generator) -> Examples:
    joined = Examples.concatenate(parts)
    return joined[rng.permutation(len(joined))]
