"""Reading one track. A Track is small and picklable, so that each worker can read its own."""

from __future__ import annotations

import io
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import soundfile

from notemill.corpus.store import Store
from notemill.dsp.features import FEATURE_SETS
from notemill.errors import NotemillError
from notemill.music import RATE_HZ, Array, Clip, Notes, frame_count


@dataclass(frozen=True, slots=True, eq=False)
class FrameLabels:
    """What is known of each frame, beside its notes."""

    labelled: Array  # False where the truth is unknown
    confidence: Array
    f0_hz: Array | None  # 0 where the melody rests or is unknown


@dataclass(frozen=True, eq=False)
class Track:
    """One piece of audio in one condition. `row` is its row of the `tracks` table."""

    row: Mapping[str, Any] = field(repr=False)
    _store: Store = field(repr=False)
    _pedal: bool = field(default=False, repr=False)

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

    def audio(self) -> Array:
        """Mono float32 samples at 16 kHz."""
        try:
            return soundfile.read(io.BytesIO(self._store.read(self.row["audio_file"])), dtype="float32")[0]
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
        features = FEATURE_SETS[name]
        table = self._table("frames_file", [name])
        if not table.num_columns:
            return features.compute(self.audio()).astype(features.dtype, copy=False)
        return np.concatenate([chunk.flatten().to_numpy() for chunk in table[name].chunks]).reshape(-1, features.width)

    def clip(self) -> Clip:
        """The audio with all its labels."""
        frames = self.frame_labels()
        return Clip(
            self.audio(),
            self.row["origin"],
            self.notes(),
            f0_hz=frames.f0_hz,
            confidence=frames.confidence,
            labelled=frames.labelled,
            positive_only=self.positive_only,
            conditions=json.loads(self.row["conditions"]),
            repairs=tuple(self.row["repairs"]),
        )

    def _table(self, file_column: str, columns: list[str]) -> pa.Table:
        try:
            shard = pq.ParquetFile(pa.BufferReader(self._store.read(self.row[file_column])))
            columns = [name for name in columns if name in shard.schema_arrow.names]
            # A row group at a time: decoding takes several times the memory of what it gives.
            groups = [shard.read_row_group(i, columns, use_threads=False) for i in range(shard.num_row_groups)]
            return pa.concat_tables(groups) if groups else shard.read(columns)
        except pa.ArrowException as error:
            raise self._damaged(file_column) from error

    def _damaged(self, file_column: str) -> NotemillError:
        location = self._store.location(self.row[file_column])
        return NotemillError(f"{location}: this file is damaged. Delete it and build the corpus again.")
