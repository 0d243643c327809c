"""Notes and F0 from a JAMS file. It is plain JSON, so the jams package and its long import are not needed."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from notemill.errors import InputError
from notemill.formats import limits
from notemill.formats.label_tables import tidied
from notemill.music import Array, Notes, hz_to_midi, midi_to_hz, to_frames
from notemill.storage import Location

_NOTE_NAMESPACES = ("note_midi", "note_hz")
_F0_NAMESPACES = ("pitch_contour", "pitch_hz", "pitch_midi")
_SAME_NOTE_FRAMES = 10
_REMEDY = "Check it with the jams package, and save it again"


def parse_jams(path: Location, text: str, repairs: list[str]) -> tuple[Notes | None, tuple[Array, Array] | None]:
    """Every note annotation as a part, and the F0 annotation; None for whichever is absent."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(path, f"it is not valid JSON ({error})", _REMEDY, "bad_labels") from None
    try:
        annotations = [(each["namespace"], _observations(each["data"])) for each in document["annotations"]]
        parts = [_notes(name, rows) for name, rows in annotations if name in _NOTE_NAMESPACES]
        contours = [_contour(name, rows) for name, rows in annotations if name in _F0_NAMESPACES and rows]
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"it has no {error} field" if isinstance(error, KeyError) else str(error)
        raise InputError(path, f"it is not a usable JAMS file: {cause}", _REMEDY, "bad_labels") from None
    if not parts and not contours:
        found = ", ".join(sorted({repr(name)[:40] for name, _ in annotations})) or "none"
        remedy = f"Add one of {', '.join(_NOTE_NAMESPACES + _F0_NAMESPACES)}"
        raise InputError(path, f"it has no annotation of notes or pitch (found: {found})", remedy, "bad_labels")

    notes = tidied(_merged(parts, repairs), repairs) if parts else None
    if notes is not None:
        limits.require_note_count(path, len(notes))
        limits.require_duration(path, notes.end_s)
    if not contours or (notes and len(contours) > 1):  # One for each string or voice is no single melody.
        return notes, None
    if len(contours) > 1:
        repairs.append(f"used the first of {len(contours)} pitch annotations")
    f0 = _one_pitch_a_time(*contours[0])
    if f0 is None and not notes:
        cause = "its pitch annotation gives several frequencies at once, and an F0 track has one"
        raise InputError(path, cause, "Keep the melody's contour, or give notes instead", "ambiguous")
    limits.require_duration(path, contours[0][0].max())
    return notes, f0


def _observations(data: Any) -> list[dict[str, Any]]:
    """Dense namespaces are stored by column, the others by row."""
    if isinstance(data, dict):
        return [dict(zip(data, row, strict=True)) for row in zip(*data.values(), strict=True)]
    return list(data)


def _column(rows: list[dict[str, Any]], name: str) -> Array:
    values = np.array([float(row[name]) for row in rows])
    if not np.isfinite(values).all():
        raise ValueError(f"a {name} is not a finite number")
    return values


def _notes(namespace: str, rows: list[dict[str, Any]]) -> Notes:
    onset_s, duration_s, pitch = (_column(rows, name) for name in ("time", "duration", "value"))
    if namespace == "note_hz":
        onset_s, duration_s, pitch = onset_s[pitch > 0], duration_s[pitch > 0], hz_to_midi(pitch[pitch > 0])
    if np.any(duration_s < 0) or np.any((pitch < 0) | (pitch > 127)):
        raise ValueError("a note has a negative duration, or a pitch outside MIDI's 0 to 127")
    return Notes.of(onset_s, onset_s + duration_s, pitch)


def _contour(namespace: str, rows: list[dict[str, Any]]) -> tuple[Array, Array]:
    times_s = _column(rows, "time")
    values = [row["value"] for row in rows]
    if namespace == "pitch_contour":
        values = [value["frequency"] if value.get("voiced", True) else 0 for value in values]
    pitch = np.nan_to_num(np.array([float(value or 0) for value in values]), posinf=0).clip(0)
    hz = np.where(pitch > 0, midi_to_hz(pitch.clip(0, 127)), 0.0) if namespace == "pitch_midi" else pitch
    return times_s, hz


def _one_pitch_a_time(times_s: Array, hz: Array) -> tuple[Array, Array] | None:
    """Rising times, each with its voiced pitch if it has one. None if two contours sound at once."""
    distinct_s, rows = np.unique(times_s, return_inverse=True)
    highest = np.zeros(len(distinct_s))
    np.maximum.at(highest, rows, hz)
    return None if np.any((hz > 0) & (hz < highest[rows])) else (distinct_s, highest)


def _merged(parts: list[Notes], repairs: list[str]) -> Notes:
    """Annotations are different strings or voices, unless one mostly repeats those before it."""
    kept: list[Notes] = []
    seen: set[tuple[int, int]] = set()
    for notes in parts:
        middles_s = ((notes.onset_s + notes.offset_s) / 2).clip(0, limits.MAX_DURATION_S)
        marks = list(zip((to_frames(middles_s) // _SAME_NOTE_FRAMES).tolist(), notes.pitch.tolist(), strict=True))
        n_repeated = sum(any((slot + step, pitch) in seen for step in (-1, 0, 1)) for slot, pitch in marks)
        if n_repeated > len(notes) / 2:
            repairs.append("left out a note annotation that mostly repeats an earlier one")
            continue
        seen.update(marks)
        kept.append(notes.with_columns(part=len(kept)))
    return Notes.concatenate(kept)
