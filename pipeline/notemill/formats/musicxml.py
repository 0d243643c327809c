"""The notes of a MusicXML score, plain or compressed, read with music21."""

from __future__ import annotations

import io
import warnings
import zipfile
import zlib
from itertools import accumulate, zip_longest
from typing import Any
from xml.etree import ElementTree

import numpy as np

from notemill.errors import InputError
from notemill.formats import limits
from notemill.formats.contents import HEAD_BYTES, refuse_other_kinds
from notemill.formats.text import decode
from notemill.music import UNKNOWN, Array, Notes
from notemill.storage import Location

MUSICXML_SUFFIXES = (".musicxml", ".mxl", ".xml")

Timeline = list[tuple[float, Any]]  # music21 objects, each with its start in quarters

_DEFAULT_QUARTERS_PER_MINUTE = 120.0
_GRACE_QUARTERS = 0.125
_REMEDY = "Export it again from a notation program, as MusicXML or MIDI"


def is_musicxml(data: bytes) -> bool:
    if data.startswith(b"PK"):
        return b"META-INF/container.xml" in data
    head = data[:HEAD_BYTES].replace(b"\x00", b"")
    return b"score-partwise" in head or b"score-timewise" in head


def parse_musicxml(path: Location, data: bytes) -> Notes:
    """Notes at sounding pitch and the marked tempo, ties joined and repeats unfolded; a part for each instrument."""
    limits.require_size(path, len(data), limits.MAX_SCORE_BYTES)
    root = _document(path, data)
    from music21.musicxml.xmlToM21 import MusicXMLImporter

    try:
        with warnings.catch_warnings(action="ignore"):
            importer = MusicXMLImporter()
            importer.xmlRootToScore(root, importer.stream)
            written = list(importer.stream.parts)
            order = _playing_order(written)
            staves = [_unfolded(staff.toSoundingPitch(), order) for staff in written]
            # The staves of one piano are named after their part, as in "P1-Staff2".
            names = [str(staff.id).split("-Staff")[0] if "-Staff" in str(staff.id) else id(staff) for staff in written]
            parts = list(dict.fromkeys(names))
            notes = Notes.concatenate(
                _staff_notes(staff).with_columns(part=parts.index(name))
                for staff, name in zip(staves, names, strict=True)
            )
            notes = notes.retimed(lambda quarters: _seconds(quarters, staves))
    except Exception as error:  # music21 has no one class for the faults of a score.
        raise InputError(path, f"the score cannot be played through ({str(error)[:200]})", _REMEDY) from error
    limits.require_duration(path, notes.end_s)
    return notes[(notes.pitch >= 0) & (notes.pitch <= 127)].sorted()


def _document(path: Location, data: bytes) -> ElementTree.Element:
    try:
        if data.startswith(b"PK"):
            data = _unpacked(path, data)
        refuse_other_kinds(path, data, wanted="a MusicXML score")
        try:
            root = ElementTree.fromstring(data)
        except (ElementTree.ParseError, ValueError, LookupError):
            root = ElementTree.fromstring(decode(data).lstrip("\ufeff \t\r\n"))  # The declared encoding is often wrong.
    except (ElementTree.ParseError, zipfile.BadZipFile, zlib.error, KeyError, RuntimeError, EOFError) as error:
        raise InputError(path, f"it is not well-formed MusicXML ({error})", _REMEDY) from None
    if root.tag != "score-partwise":
        cause = f"its root element is {root.tag[:60]!r}, and only MusicXML's 'score-partwise' is read"
        raise InputError(path, cause, _REMEDY, "wrong_format")
    return root


def _unpacked(path: Location, data: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:

        def member(name: str) -> bytes:
            limits.require_size(path, archive.getinfo(name).file_size, limits.MAX_SCORE_BYTES)
            return archive.read(name)

        entry = ElementTree.fromstring(member("META-INF/container.xml")).find(".//{*}rootfile")
        return member("" if entry is None else entry.get("full-path", ""))


def _playing_order(staves: list[Any]) -> list[tuple[int, float]]:
    """Each bar's index and start in quarters, as played. Endings and jumps are often marked on the top staff only."""
    from music21.repeat import Expander

    bars = [list(staff.getElementsByClass("Measure")) for staff in staves]
    if not bars or not bars[0]:
        return []
    lengths = [max(float(bar.quarterLength) for bar in column if bar is not None) for column in zip_longest(*bars)]
    expander = Expander(staves[0])
    indices = range(len(lengths)) if expander.isExpandable() is None else expander.measureMap()
    return list(zip(indices, accumulate((lengths[index] for index in indices), initial=0.0), strict=False))


def _unfolded(staff: Any, order: list[tuple[int, float]]) -> Timeline:
    bars = [[(float(each.offset), each) for each in bar.flatten()] for bar in staff.getElementsByClass("Measure")]
    played = [(start + offset, each) for index, start in order if index < len(bars) for offset, each in bars[index]]
    return [(0.0, staff.getInstrument()), *played]


def _staff_notes(staff: Timeline) -> Notes:
    """The notes of a staff, timed in quarters."""
    from music21 import chord, harmony, instrument, note

    rows: list[list[float]] = []
    tied_from: dict[int, list[float]] = {}
    program = UNKNOWN
    for start, element in staff:
        if isinstance(element, instrument.Instrument) and element.midiProgram is not None:
            program = element.midiProgram
        if not isinstance(element, note.Note | chord.Chord) or isinstance(element, harmony.Harmony):
            continue
        end = start + float(element.quarterLength)
        if element.duration.isGrace:
            start = max(0.0, start - _GRACE_QUARTERS)
            end = start + _GRACE_QUARTERS
        for head in element.notes if isinstance(element, chord.Chord) else [element]:
            pitch = round(head.pitch.ps)
            row = tied_from.get(pitch)
            if row is not None and abs(row[1] - start) < 1e-3:
                row[1] = end
                del tied_from[pitch]
            else:
                rows.append(row := [start, end, pitch, program])
            if head.tie is not None and head.tie.type in ("start", "continue"):
                tied_from[pitch] = row
    starts, ends, pitches, programs = np.array(rows).reshape(-1, 4).T
    return Notes.of(starts, ends, pitches, program=programs)[ends > starts]


def _seconds(quarters: Array, staves: list[Timeline]) -> Array:
    """A tempo mark on any staff holds for all of them."""
    tempos = {0.0: _DEFAULT_QUARTERS_PER_MINUTE}
    for staff in reversed(staves):
        for start, mark in staff:
            if "MetronomeMark" in mark.classSet and (mark.numberSounding or mark.number or 0) > 0:
                tempos[start] = mark.getQuarterBPM()
    changes, per_minute = np.array(sorted(tempos.items())).T
    changes_s = np.r_[0.0, np.cumsum(np.diff(changes) * 60 / per_minute[:-1])]
    current = np.searchsorted(changes, quarters, side="right") - 1
    return changes_s[current] + (quarters - changes[current]) * 60 / per_minute[current]
