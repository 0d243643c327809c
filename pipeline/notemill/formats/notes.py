"""The notes in a file of any kind that can hold them."""

from __future__ import annotations

from notemill.errors import InputError
from notemill.formats import limits
from notemill.formats.labels import parse_labels
from notemill.formats.musicxml import is_musicxml, parse_musicxml
from notemill.music import Notes
from notemill.storage import Location


def read_notes(path: Location) -> Notes:
    """The notes that sound in a MIDI, label or MusicXML file, sorted by onset."""
    return notes_and_repairs(path)[0]


def notes_and_repairs(path: Location) -> tuple[Notes, tuple[str, ...]]:
    data = limits.read_limited(path, limits.MAX_TEXT_BYTES)
    if is_musicxml(data):
        return parse_musicxml(path, data), ()
    labels = parse_labels(path, data)
    if labels.notes is None:
        remedy = "Give a file with an onset, an offset and a pitch for each note"
        raise InputError(path, "it holds an F0 track, not notes", remedy, "wrong_format")
    return labels.notes, labels.repairs
