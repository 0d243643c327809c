"""The stages in a row: spectra in, judged onsets and held margins out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from notemill.models.kernel import KernelSVM
from notemill.models.tied.agreement import agreement_rows
from notemill.models.tied.context import context_rows
from notemill.models.tied.held import STRIDE_FRAMES, Cells, between_rows
from notemill.models.tied.proposals import Onsets, Proposals
from notemill.music import N_KEYS, Array

_BLOCK_FRAMES = 9_000
_MARGIN_FRAMES = 480  # More than any one stage looks back or ahead.
_SCREEN_FLOOR = -0.92
_MOST_RETIMING_FRAMES = 5
_QUICKEST_REPEAT_FRAMES = 5.5
Judge = Callable[[Array], Array]


def blocks(n_frames: int) -> Iterator[tuple[slice, slice]]:
    """Overlapping slices of a track, which bound memory, and the part of each that is its own."""
    count = max(1, round(n_frames / _BLOCK_FRAMES))
    length = STRIDE_FRAMES * -(-n_frames // (count * STRIDE_FRAMES))
    for first in range(0, n_frames, max(length, 1)):
        start = max(first - _MARGIN_FRAMES, 0)
        last = min(first + length, n_frames)
        yield slice(start, min(last + _MARGIN_FRAMES, n_frames)), slice(first - start, last - start)


def held_rows(cells: Cells, earlier: Sequence[KernelSVM]) -> Array:
    """What the held SVM that follows the `earlier` ones sees."""
    rows = cells.rows()
    for svm in earlier:
        rows = agreement_rows(cells, cells.on_grid(svm.decision_function(rows)))
    return rows


@dataclass(frozen=True, eq=False)
class Cascade:
    """The stages that have been trained so far."""

    linear: Array
    screen: KernelSVM | None = None
    timing: Array | None = None  # Weights, bias last, from the judge's row to the frames by which an onset is early.
    judge: Judge | None = None
    onset_threshold: float = 0.0
    lag_frames: float = 0.0
    held: tuple[KernelSVM, ...] = ()  # The second sees the first's verdicts.

    def propose(self, spectra: Array) -> Proposals:
        return Proposals.of(spectra, self.linear)

    def candidates(self, proposals: Proposals) -> tuple[Onsets, Array]:
        """The proposals that pass the stages so far, with the last one's margins, and the next stage's rows."""
        rows, keys, times = proposals.rows(), proposals.keys, proposals.times_in_frames()
        if self.screen is None:
            return Onsets(times, keys, proposals.struck[proposals.frames, keys]), rows
        margins = self.screen.decision_function(rows)
        passed = np.flatnonzero(margins > _SCREEN_FLOOR)
        rows = np.hstack([rows[passed], context_rows(proposals, margins, passed)])
        times = times[passed] - self.lag_frames
        if self.timing is not None:
            times += np.clip(rows @ self.timing[:-1] + self.timing[-1], -_MOST_RETIMING_FRAMES, _MOST_RETIMING_FRAMES)
        return Onsets(times, keys[passed], margins[passed]), rows

    def judged(self, proposals: Proposals) -> Onsets:
        """The candidates with the judge's margins, in order of time. Of two that are one onset, the surer stays."""
        onsets, rows = self.candidates(proposals)
        onsets = replace(onsets, margins=self.judge(rows)) if self.judge else onsets
        onsets = onsets[np.lexsort((onsets.times_in_frames, onsets.keys))]
        twins = np.flatnonzero(
            (np.diff(onsets.keys) == 0) & (np.diff(onsets.times_in_frames) < _QUICKEST_REPEAT_FRAMES)
        )
        kept = np.delete(np.arange(len(onsets.keys)), twins + (onsets.margins[twins] >= onsets.margins[twins + 1]))
        return onsets[kept[np.argsort(onsets.times_in_frames[kept], kind="stable")]]

    def accepted(self, onsets: Onsets) -> Onsets:
        return onsets[onsets.margins > self.onset_threshold]

    def run(self, spectra: Array) -> tuple[Onsets, Array, Array]:
        """A whole track's judged proposals, and its linear "struck" scores and held margins, both (frames, 88)."""
        parts, grids = [], []
        struck = np.empty((len(spectra), N_KEYS), dtype=np.float32)
        for block, own in blocks(len(spectra)):
            proposals = self.propose(spectra[block])
            onsets = self.judged(proposals)
            frames = onsets.frames.clip(0, proposals.canvas.n_frames - 1)
            mine = onsets[(frames >= own.start) & (frames < own.stop)]
            parts.append((mine.times_in_frames + block.start, mine.keys, mine.margins))
            struck[block][own] = proposals.struck[own]
            if self.held:
                cells = Cells.of(proposals, self.accepted(onsets))
                grid = cells.on_grid(self.held[-1].decision_function(held_rows(cells, self.held[:-1])))
                grids.append(grid[own.start // STRIDE_FRAMES : -(-own.stop // STRIDE_FRAMES)])
        held = between_rows(np.concatenate(grids), len(spectra)) if grids else np.zeros(0)
        return Onsets(*map(np.concatenate, zip(*parts, strict=True))), struck, held
