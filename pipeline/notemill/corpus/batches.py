"""Fixed-length training batches, as a sequence. A loader's workers share out its indices, so none needs PyTorch."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from notemill.corpus.manifest import Manifest
from notemill.corpus.track import Track
from notemill.errors import UsageError
from notemill.keys import rng_of
from notemill.music import FRAMES_PER_S, HOP_SAMPLES, Array, Clip, to_frames

log = logging.getLogger(__name__)


class Batches:
    """Each batch is a dict: `audio`, its labels, `known` (where those may be trained on), and where it came from."""

    def __init__(
        self,
        tracks: Sequence[Track],
        manifest: Manifest,
        *,
        duration_s: float,
        batch_size: int,
        shuffle: bool,
        seed: int,
        rank: int,
        world_size: int,
    ) -> None:
        if not duration_s >= 1 / FRAMES_PER_S or batch_size < 1:
            raise UsageError("Batches need a duration_s of at least 0.01, and a batch_size of at least 1.")
        if not 0 <= rank < world_size:
            raise UsageError(f"There is no rank {rank} in a world_size of {world_size}. Ranks count from 0.")
        self._tracks = [track for track in tracks if track.row["labelled_s"] > 0]
        if not self._tracks:
            raise UsageError("There are no labelled tracks to make batches of. Loosen the filter.")
        if len(splits := {track.row["split"] for track in self._tracks}) > 1 and "train" in splits:
            log.warning('These batches mix training and held-out tracks. To train, use filter(split="train") first.')
        self._task, self._pedal = manifest.task, manifest.frame_labels == "offset"
        self._n_frames, self._batch_size = int(to_frames(duration_s)), batch_size
        self._shuffle, self._seed, self._rank, self._world_size = shuffle, seed, rank, world_size
        self.set_epoch(0)

    def set_epoch(self, epoch: int) -> None:
        """Draw another order and other cuts. Call it before each pass, and before a loader starts its workers."""
        lengths = np.array([track.n_frames for track in self._tracks])
        counts = -(-lengths // self._n_frames)
        tracks = np.repeat(np.arange(len(lengths)), counts)
        starts = (np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)) * self._n_frames
        order = np.arange(len(tracks))
        if self._shuffle:
            rng = rng_of("batches", int(self._seed), int(epoch))
            # Cuts move by the slack in the last excerpt, so that every frame is still seen and little is padding.
            starts -= rng.integers(counts * self._n_frames - lengths + 1)[tracks]
            starts, order = starts.clip(0, (lengths - self._n_frames).clip(0)[tracks]), rng.permutation(order)
        # Processes that train together wait for each other, so the first excerpts come again to even their shares.
        order = np.resize(order, len(order) + -len(order) % self._world_size)[self._rank :: self._world_size]
        self._excerpts = np.c_[tracks, starts][order]

    def __len__(self) -> int:
        return -(-len(self._excerpts) // self._batch_size)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> dict[str, Any]:
        first = range(len(self))[index] * self._batch_size
        numbers, starts = self._excerpts[first : first + self._batch_size].T
        tracks, starts_s = [self._tracks[number] for number in numbers], starts / FRAMES_PER_S
        examples = [
            self._example(track.clip(start_s, start_s + self._n_frames / FRAMES_PER_S))
            for track, start_s in zip(tracks, starts_s, strict=True)
        ]
        batch = {name: np.stack([example[name] for example in examples]) for name in examples[0]}
        return batch | {"track_id": [track.track_id for track in tracks], "start_s": starts_s}

    def _example(self, clip: Clip) -> dict[str, Array]:
        def padded(values: Any, length: int = self._n_frames) -> Array:
            return np.pad(values, (0, length - len(values)))

        labelled = padded(clip.labelled)
        example = {"audio": padded(clip.audio, self._n_frames * HOP_SAMPLES), "confidence": padded(clip.confidence)}
        if self._task == "melody":
            f0_hz = np.zeros(self._n_frames, np.float32) if clip.f0_hz is None else padded(clip.f0_hz)
            return example | {"f0_hz": f0_hz, "known": labelled & (f0_hz > 0) if clip.positive_only else labelled}
        roll = clip.notes.roll(self._n_frames, pedal=self._pedal)
        struck = clip.notes[~clip.notes.tied]
        onset_s = struck.onset_s.clip(max=(clip.n_frames - 1) / FRAMES_PER_S)
        onsets = struck.with_columns(onset_s=onset_s, release_s=onset_s).roll(self._n_frames)
        known = labelled[:, None] & (roll if clip.positive_only else np.ones_like(roll))
        return example | {"roll": roll, "onsets": onsets, "known": known}
