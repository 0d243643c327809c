"""Reading one track. A Track is small and picklable, so that each worker can read its own."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import soundfile

from notemill import storage
from notemill.corpus.store import Store
from notemill.dsp.features import FEATURE_SETS
from notemill.errors import NotemillError, UsageError
from notemill.music import FRAMES_PER_S, HOP_SAMPLES, RATE_HZ, Array, Clip, Notes, frame_count, to_frames
from notemill.registry import suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLOTTED_S = 20


@dataclass(frozen=True, slots=True, eq=False)
class FrameLabels:
    """What is known of each frame, beside its notes."""

    labelled: Array  # False where the truth is unknown
    confidence: Array
    f0_hz: Array | None  # 0 where the melody rests or is unknown


@dataclass(frozen=True, eq=False, repr=False)
class Track:
    """One piece of audio in one condition. `row` is its row of the `tracks` table."""

    row: Mapping[str, Any]
    _store: Store
    _pedal: bool = False  # Whether notes label frames up to their pedalled offsets.

    def __repr__(self) -> str:
        return f"<Track {self.track_id}: {self.duration_s:.1f} s of {self.row.get('path')}>"

    @property
    def track_id(self) -> str:
        return str(self.row["track_id"])

    @property
    def duration_s(self) -> float:
        return float(self.row["duration_s"])

    @property
    def n_frames(self) -> int:
        return frame_count(round(self.duration_s * RATE_HZ))

    @property
    def positive_only(self) -> bool:
        return bool(self.row["positive_only"])

    def audio(self, start_s: float = 0.0, end_s: float | None = None) -> Array:
        """Mono float32 samples at 16 kHz. An excerpt is cut on frames, and only it is decoded."""
        frames = self._frames(start_s, end_s)
        try:
            with self._open("audio_file") as file:
                start, stop = frames.start * HOP_SAMPLES, frames.stop * HOP_SAMPLES
                return soundfile.read(file, start=start, stop=stop, dtype="float32")[0]
        except soundfile.LibsndfileError as error:
            raise self._damaged("audio_file") from error

    def notes(self) -> Notes:
        table = self._table("notes_file", [column.name for column in fields(Notes)])
        return Notes.of(**{name: table[name].to_numpy() for name in table.column_names})

    def roll(self) -> Array:
        """The piano roll, (frames, 88) from pitch 21, with notes ending where the recipe's `frame_labels` says."""
        return self.notes().roll(self.n_frames, pedal=self._pedal)

    def frame_labels(self) -> FrameLabels:
        table = self._table("frames_file", ["labelled", "confidence", "f0_hz"])
        has_melody = table["f0_hz"].null_count < len(table)
        f0_hz = np.nan_to_num(table["f0_hz"].to_numpy()) if has_melody else None
        return FrameLabels(table["labelled"].to_numpy(), table["confidence"].to_numpy(), f0_hz)

    def features(self, name: str = "spectra") -> Array:
        """A feature set, (frames, width). One that the corpus does not store is computed from the audio."""
        if name not in FEATURE_SETS:
            raise UsageError(f"There is no feature set {name!r}. {suggestion(name, FEATURE_SETS)}")
        features = FEATURE_SETS[name]
        table = self._table("frames_file", [name])
        if not table.num_columns:
            return features.compute(self.audio()).astype(features.dtype, copy=False)
        return np.concatenate([chunk.flatten().to_numpy() for chunk in table[name].chunks]).reshape(-1, features.width)

    def clip(self, start_s: float = 0.0, end_s: float | None = None) -> Clip:
        """The audio with all its labels, or an excerpt of both, timed from its own start."""
        frames, labels = self._frames(start_s, end_s), self.frame_labels()
        audio, notes, cut = self.audio(start_s, end_s), self.notes(), slice(frames.start, frames.stop)
        first_s = frames.start / FRAMES_PER_S
        return Clip(
            audio,
            self.row["origin"],
            notes if len(frames) == self.n_frames else notes.excerpt(first_s, first_s + len(audio) / RATE_HZ),
            f0_hz=None if labels.f0_hz is None else labels.f0_hz[cut],
            confidence=labels.confidence[cut],
            labelled=labels.labelled[cut],
            positive_only=self.positive_only,
            conditions=json.loads(self.row["conditions"]),
            repairs=tuple(self.row["repairs"]),
        )

    def plot(self, start_s: float = 0.0, end_s: float | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw a spectrogram with the labels on it, by default of 20 s. Unlabelled passages are hatched."""
        from notemill.corpus.picture import plot_clip

        return plot_clip(self.clip(start_s, start_s + _PLOTTED_S if end_s is None else end_s), start_s, ax)

    def _frames(self, start_s: float, end_s: float | None) -> range:
        last = self.n_frames if end_s is None or end_s > self.duration_s else int(to_frames(end_s))
        frames = range(int(to_frames(start_s)), last)
        if start_s < 0 or (not frames and (start_s or end_s is not None)):
            raise UsageError(f"{self!r} has nothing from {start_s} s to {end_s} s. Choose times inside it.")
        return frames

    @contextmanager
    def _open(self, file_column: str) -> Iterator[BinaryIO]:
        """One of its files. A remote one comes whole, in one request; of a local one, only what is needed is read."""
        location = self._store.location(self.row[file_column])
        if storage.is_remote(location) or not os.path.isfile(location):
            yield io.BytesIO(self._store.read(self.row[file_column]))
        else:
            with open(location, "rb") as file:
                yield file

    def _table(self, file_column: str, columns: list[str]) -> pa.Table:
        try:
            with self._open(file_column) as file:
                shard = pq.ParquetFile(file)
                columns = [name for name in columns if name in shard.schema_arrow.names]
                # A row group at a time: decoding takes several times the memory of what it gives.
                groups = [shard.read_row_group(i, columns, use_threads=False) for i in range(shard.num_row_groups)]
                return pa.concat_tables(groups) if groups else shard.read(columns, use_threads=False)
        except pa.ArrowException as error:
            raise self._damaged(file_column) from error

    def _damaged(self, file_column: str) -> NotemillError:
        location = self._store.location(self.row[file_column])
        return NotemillError(f"{location}: this file is damaged. Delete it and build the corpus again.")
