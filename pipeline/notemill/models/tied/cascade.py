"""The stages in a row: spectra in, judged onsets and held margins out."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from notemill.models.kernel import KernelSVM
from notemill.models.tied import extents
from notemill.models.tied.extents import Onsets
from notemill.models.tied.proposals import Proposals
from notemill.music import Array

_BLOCK_FRAMES = 9_000
_MARGIN_FRAMES = 480  # More than any stage looks back or ahead.
Judge = Callable[[Array], Array]


def blocks(n_frames: int) -> Iterator[tuple[slice, slice]]:
    """Overlapping slices of a track, which bound memory, and the part of each that is its own."""
    count = max(1, round(n_frames / _BLOCK_FRAMES))
    length = extents.STRIDE_FRAMES * -(-n_frames // (count * extents.STRIDE_FRAMES))
    for first in range(0, n_frames, max(length, 1)):
        start = max(first - _MARGIN_FRAMES, 0)
        last = min(first + length, n_frames)
        yield slice(start, min(last + _MARGIN_FRAMES, n_frames)), slice(first - start, last - start)


@dataclass(frozen=True, eq=False)
class Cascade:
    """The stages that have been trained so far."""

    linear: Array
    proposal_floor: float
    judge: Judge | None = None
    onset_threshold: float = 0.0
    lag_frames: float = 0.0
    held: KernelSVM | None = None

    def propose(self, spectra: Array) -> Proposals:
        return Proposals.of(spectra, self.linear, self.proposal_floor)

    def judged(self, proposals: Proposals) -> Onsets:
        """Every proposal with its margin; until there is a judge, its linear score."""
        margins = self.judge(proposals.rows()) if self.judge else proposals.struck[proposals.frames, proposals.keys]
        onsets = Onsets(proposals.times_in_frames() - self.lag_frames, proposals.keys, margins)
        return onsets[np.argsort(onsets.times_in_frames, kind="stable")]

    def accepted(self, onsets: Onsets) -> Onsets:
        return onsets[onsets.margins > self.onset_threshold]

    def run(self, spectra: Array) -> tuple[Onsets, Array, Array]:
        """A whole track's judged proposals, and its linear "struck" scores and held margins, both (frames, 88)."""
        parts, struck, grids = [], [], []
        for block, own in blocks(len(spectra)):
            proposals = self.propose(spectra[block])
            onsets = self.judged(proposals)
            frames = onsets.frames.clip(0, proposals.canvas.n_frames - 1)
            mine = onsets[(frames >= own.start) & (frames < own.stop)]
            parts.append((mine.times_in_frames + block.start, mine.keys, mine.margins))
            struck.append(proposals.struck[own])
            if self.held:
                frames, keys, rows = extents.held_rows(proposals, self.accepted(onsets))
                grid = extents.on_grid(proposals.canvas.n_frames, frames, keys, self.held.decision_function(rows))
                grids.append(grid[own.start // extents.STRIDE_FRAMES : -(-own.stop // extents.STRIDE_FRAMES)])
        held = extents.between_rows(np.concatenate(grids), len(spectra)) if grids else np.zeros(0)
        return Onsets(*map(np.concatenate, zip(*parts, strict=True))), np.concatenate(struck), held
