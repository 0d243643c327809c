"""The files of one exported track."""

from __future__ import annotations

import io
import json
import posixpath
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import soundfile

from notemill import storage
from notemill.corpus.shards import FULL_SCALE
from notemill.corpus.track import Track
from notemill.formats.labels import f0_csv_bytes
from notemill.formats.midi import midi_bytes, parse_performance, sounding_notes
from notemill.music import FRAMES_PER_S, RATE_HZ, Array, Clip, Notes, runs_s
from notemill.sources import sidecar
from notemill.sources.discovery import stem_of
from notemill.version import __version__

LABEL_SUFFIXES = {"midi": ".midi", "jams": ".jams", "f0": ".csv"}
_MIDI_TOLERANCE_S = 0.003


def exported_name(track: Track) -> str:
    """Its files' name within the export, less their suffix. It is safe on every file system and in every shell."""
    plain = unicodedata.normalize("NFKD", stem_of(track.row["path"])).encode("ascii", "ignore").decode()
    words = re.sub(r"[^A-Za-z0-9_]+", "-", plain)[:60].strip("-_") or "track"
    mark = sidecar.PARTLY_LABELLED if is_partly_labelled(track) else ""
    return f"{track.row['split']}/{words}_{track.track_id}{mark}"


def is_partly_labelled(track: Track) -> bool:
    return track.positive_only or round(track.row["labelled_s"] * FRAMES_PER_S) < track.n_frames


def write_tracks(
    tracks: Sequence[Track], out: str, formats: Collection[str], audio_format: str
) -> list[list[tuple[float, float]]]:
    """Write each track's files, and give each one's unlabelled passages."""
    passages = []
    for track in tracks:
        clip, row = track.clip(), track.row
        files = {f".{audio_format}": _audio_bytes(clip.audio, audio_format)}
        if "midi" in formats:
            files[LABEL_SUFFIXES["midi"]] = pedalled_midi_bytes(clip.notes)
        if "jams" in formats:
            files[LABEL_SUFFIXES["jams"]] = _jams_bytes(clip, row)
        if "f0" in formats and clip.f0_hz is not None:
            files[LABEL_SUFFIXES["f0"]] = f0_csv_bytes(clip.f0_hz)
        beside = sidecar.Sidecar.of(clip, split=row["split"], piece_id=row["piece_id"], files=files.values())
        # The audio goes last, so that an interrupted export leaves none without its labels.
        for suffix, data in reversed([*files.items(), (sidecar.SUFFIX, beside.model_dump_json().encode())]):
            storage.write_bytes(f"{out}/{exported_name(track)}{suffix}", data)
        passages.append(beside.unlabelled_s)
    return passages


def pedalled_midi_bytes(notes: Notes) -> bytes:
    """MIDI that keeps every offset. Where one pedal cannot, as after sostenuto, pedalled notes get more channels."""
    data = midi_bytes(notes)
    read = sounding_notes(parse_performance("export", data))
    if len(read) == len(notes) and np.allclose(_ends_s(read), _ends_s(notes), rtol=0, atol=_MIDI_TOLERANCE_S):
        return data
    return midi_bytes(notes.with_columns(part=_parts_by_pedal(notes)))


def _parts_by_pedal(notes: Notes) -> Array:
    """New parts for the pedalled notes, in each of which the notes that overlap end together."""
    parts, pedalled = notes.part.copy(), np.flatnonzero(notes.offset_s > notes.release_s)
    chords: dict[tuple[float, int], list[int]] = defaultdict(list)
    n_doubles: Counter[tuple[float, int]] = Counter()
    for row in pedalled.tolist():
        offset_s, pitch = float(notes.offset_s[row]), int(notes.pitch[row])
        n_doubles[offset_s, pitch] += 1
        chords[offset_s, n_doubles[offset_s, pitch]].append(row)
    free_at_s: list[float] = []
    for (offset_s, _double), rows in sorted(chords.items()):
        start_s = notes.onset_s[rows].min() - _MIDI_TOLERANCE_S
        lane = next((lane for lane, free_s in enumerate(free_at_s) if free_s < start_s), len(free_at_s))
        free_at_s[lane : lane + 1] = [offset_s]
        parts[rows] = notes.part.max() + 1 + lane
    return parts


def _ends_s(notes: Notes) -> Array:
    return notes.offset_s[np.lexsort((notes.offset_s, notes.pitch))]


def _audio_bytes(audio: Array, audio_format: str) -> bytes:
    sink = io.BytesIO()
    soundfile.write(sink, (audio * FULL_SCALE).astype(np.int16), RATE_HZ, format=audio_format.upper())
    return sink.getvalue()


def _jams_bytes(clip: Clip, row: Mapping[str, Any]) -> bytes:
    """Notes last as long as they sound; their key releases are in the annotation's sandbox."""

    def annotation(namespace: str, data: Any, **sandbox: Any) -> dict[str, Any]:
        metadata = {"annotation_tools": f"notemill {__version__}", "data_source": clip.origin, "corpus": row["source"]}
        extent = {"time": 0.0, "duration": clip.duration_s}
        return {"namespace": namespace, "annotation_metadata": metadata, "data": data, "sandbox": sandbox} | extent

    def observations(starts_s: Array, ends_s: Array, values: Any, confidence: Array) -> list[dict[str, Any]]:
        columns = (starts_s.tolist(), (ends_s - starts_s).tolist(), values, confidence.astype(float).round(3).tolist())
        names = ("time", "duration", "value", "confidence")
        return [dict(zip(names, each, strict=True)) for each in zip(*columns, strict=True)]

    annotations = []
    if clip.f0_hz is None:
        for part in np.unique(clip.notes.part).tolist() or [0]:
            notes = clip.notes[clip.notes.part == part]
            data = observations(notes.onset_s, notes.offset_s, notes.pitch.tolist(), notes.confidence)
            extras = {name: notes.columns()[name].tolist() for name in ("release_s", "velocity", "program", "tied")}
            annotations.append(annotation("note_midi", data, part=part, **extras))
    else:
        frames = np.arange(clip.n_frames) if clip.labelled is None else np.flatnonzero(clip.labelled)
        confidence = np.ones(clip.n_frames) if clip.confidence is None else clip.confidence
        hz = clip.f0_hz[frames].astype(float).round(3).tolist()
        contour = {
            "time": (frames / FRAMES_PER_S).tolist(),
            "duration": [0.0] * len(frames),
            "value": [{"index": 0, "frequency": each, "voiced": each > 0} for each in hz],
            "confidence": confidence[frames].astype(float).round(3).tolist(),
        }
        annotations.append(annotation("pitch_contour", contour))
    if clip.labelled is not None and len(gaps_s := runs_s(~clip.labelled)):
        gaps = observations(gaps_s[:, 0], gaps_s[:, 1], ["unlabelled"] * len(gaps_s), np.ones(len(gaps_s)))
        annotations.append(annotation("segment_open", gaps))
    about = {
        "title": posixpath.basename(row["path"]),
        "duration": clip.duration_s,
        "identifiers": {"track_id": row["track_id"], "piece_id": row["piece_id"]},
        "jams_version": "0.3.4",
    }
    sandbox = {name: row[name] for name in ("split", "licence", "positive_only")}
    return json.dumps({"file_metadata": about, "annotations": annotations, "sandbox": sandbox}).encode()
