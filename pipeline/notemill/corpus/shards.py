"""Turning a clip into a track's three files: audio, notes and frames."""

from __future__ import annotations

import io
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import soundfile

from notemill.corpus import schema
from notemill.corpus.store import FileRecord, Store
from notemill.dsp.features import FEATURE_SETS
from notemill.music import FRAMES_PER_S, RATE_HZ, Array, Clip, hz_to_midi, to_frames

FULL_SCALE = 32768
_ALL_PITCHES = range(128)
_ROW_GROUP_FRAMES = 12_000


@dataclass(frozen=True)
class Layout:
    """What a corpus's frames hold."""

    features: Sequence[str]
    pedal: bool  # Whether frames are labelled up to the pedalled offset, or only to the key release.


def as_stored(clip: Clip) -> Clip:
    """The clip just as it will read back, so that what is made from it does not depend on having been stored."""
    peak = float(max(clip.audio.max(initial=0), -clip.audio.min(initial=0)))
    gain = 1.0 if peak == 0 or 0.1 <= peak <= 1 else 0.9 / peak  # Neither clipped, nor lost in 16 bits.
    audio = clip.audio.astype(np.float32) * np.float32(gain * FULL_SCALE)
    np.clip(np.rint(audio, out=audio), -FULL_SCALE, FULL_SCALE - 1, out=audio)
    audio /= FULL_SCALE
    n_frames = clip.n_frames
    notes = clip.notes.excerpt(0, clip.duration_s).sorted()
    notes = notes[(notes.pitch >= _ALL_PITCHES.start) & (notes.pitch < _ALL_PITCHES.stop)]
    labelled = np.ones(n_frames, bool) if clip.labelled is None else _fit(clip.labelled, n_frames).astype(bool)
    if clip.positive_only and clip.f0_hz is None:
        labelled &= notes.roll(n_frames, pedal=True, pitches=_ALL_PITCHES).any(axis=1)
    confidence = labelled if clip.confidence is None else _fit(clip.confidence, n_frames)
    return replace(
        clip,
        audio=audio,
        notes=notes,
        labelled=labelled,
        confidence=confidence.astype(np.float32),
        f0_hz=None if clip.f0_hz is None else (_fit(clip.f0_hz, n_frames).clip(0) * labelled).astype(np.float32),
        conditions=json.loads(json.dumps(dict(clip.conditions), default=lambda value: value.tolist())),
    )


def write_track(
    store: Store, clip: Clip, layout: Layout, *, track_id: str, source: str, split: str
) -> tuple[dict[str, Any], dict[str, FileRecord]]:
    """Store a clip that `as_stored` gave. Returns what is known so far of its row in `tracks`, and its files."""
    frames = _frames_table(clip, layout, {"track_id": track_id, "source": source, "split": split})
    notes = {**clip.notes.columns(), **_repeated(len(clip.notes), track_id=track_id, origin=clip.origin)}
    contents = {
        "audio": _flac_bytes(clip.audio),
        "notes": parquet_bytes(pa.table(notes, schema=schema.NOTES)),
        "frames": parquet_bytes(frames),
    }
    stored = {folder: store.add_shard(folder, data) for folder, data in contents.items()}
    row = {
        "track_id": track_id,
        "source": source,
        "split": split,
        "duration_s": clip.duration_s,
        "origin": clip.origin,
        "confidence": round(float(frames["confidence"].to_numpy().mean()), 4),
        "labelled_s": int(frames["labelled"].to_numpy().sum()) / FRAMES_PER_S,
        "positive_only": clip.positive_only,
        "n_notes": len(clip.notes),
        "conditions": json.dumps(clip.conditions, sort_keys=True),
        "repairs": list(clip.repairs),
        **{f"{folder}_file": name for folder, (name, _record) in stored.items()},
    }
    return row, dict(stored.values())


def parquet_bytes(table: pa.Table) -> bytes:
    """Floats and features are smallest and quickest split into byte streams; but DuckDB cannot read float16 so."""
    split, through_dictionary, summarised = [], [], []
    for field in table.schema:
        is_list = field.type.num_fields > 0
        name, kind = (f"{field.name}.list.element", field.type.value_type) if is_list else (field.name, field.type)
        if not pa.types.is_floating(kind) and not pa.types.is_fixed_size_list(field.type):
            through_dictionary.append(name)
        elif not pa.types.is_float16(kind):
            split.append(name)
        if not is_list:
            summarised.append(name)
    sink = pa.BufferOutputStream()
    pq.write_table(
        table,
        sink,
        compression="zstd",
        row_group_size=_ROW_GROUP_FRAMES,
        use_dictionary=through_dictionary,
        use_byte_stream_split=split,
        write_statistics=summarised,
        write_batch_size=1 << 16,
    )
    return bytes(sink.getvalue())


def _frames_table(clip: Clip, layout: Layout, names: dict[str, str]) -> pa.Table:
    n_frames = clip.n_frames
    labelled = np.ones(n_frames, bool) if clip.labelled is None else clip.labelled
    on = clip.notes.roll(n_frames, pedal=layout.pedal, pitches=_ALL_PITCHES)
    attacks = clip.notes[~clip.notes.tied]
    struck = np.zeros_like(on)
    struck[to_frames(attacks.onset_s).clip(0, n_frames - 1), attacks.pitch] = True
    if clip.f0_hz is not None and not len(clip.notes):
        voiced = np.flatnonzero(clip.f0_hz > 0)
        on[voiced, np.rint(hz_to_midi(clip.f0_hz[voiced])).clip(0, 127).astype(int)] = True
    known = labelled & on.any(axis=1) if clip.positive_only else labelled
    columns = {
        **_repeated(n_frames, **names, origin=clip.origin, positive_only=clip.positive_only),
        "time_s": np.arange(n_frames) / FRAMES_PER_S,
        "labelled": labelled,
        "pitches": _pitch_lists(on, known),
        "onsets": _pitch_lists(struck, known & (clip.f0_hz is None or len(clip.notes) > 0)),
        "f0_hz": pa.nulls(n_frames, pa.float32()) if clip.f0_hz is None else pa.array(clip.f0_hz, mask=~labelled),
        "confidence": clip.confidence,
    }
    for name in layout.features:
        features = FEATURE_SETS[name]
        values = features.compute(clip.audio).astype(features.dtype, copy=False)
        columns[name] = pa.FixedSizeListArray.from_arrays(values.ravel(), type=schema.feature_column(name).type)
    return pa.table(columns, schema=schema.table_schemas(layout.features)["frames"])


def _pitch_lists(roll: Array, known: Array) -> pa.Array:
    roll = roll & known[:, None]
    offsets = np.r_[0, np.cumsum(np.count_nonzero(roll, axis=1))].astype(np.int32)
    pitches = (np.flatnonzero(roll) % roll.shape[1]).astype(np.uint8)
    return pa.ListArray.from_arrays(offsets, pitches, schema.FRAME_LABELS.field("pitches").type, mask=pa.array(~known))


def _repeated(n_rows: int, **values: Any) -> dict[str, pa.Array]:
    return {name: pa.repeat(value, n_rows) for name, value in values.items()}


def _fit(by_frame: Array, n_frames: int) -> Array:
    return np.pad(by_frame[:n_frames], (0, max(0, n_frames - len(by_frame))))


def _flac_bytes(audio: Array) -> bytes:
    sink = io.BytesIO()
    soundfile.write(sink, (audio * FULL_SCALE).astype(np.int16), RATE_HZ, format="FLAC", compression_level=0.4)
    return sink.getvalue()
