"""Scores, as MIDI or MusicXML: notes at the written tempo, not yet aligned to any recording."""

from __future__ import annotations

from notemill.errors import InputError
from notemill.formats import limits
from notemill.formats.midi import MIDI_SUFFIXES, is_midi, parse_performance, sounding_notes
from notemill.formats.musicxml import MUSICXML_SUFFIXES, is_musicxml, parse_musicxml
from notemill.music import Notes
from notemill.storage import Location

SCORE_SUFFIXES = (*MIDI_SUFFIXES, *MUSICXML_SUFFIXES)


def read_score(path: Location) -> Notes:
    """The pitched notes of a score at sounding pitch, with repeats written out. There is at least one."""
    data = limits.read_limited(path, limits.MAX_SCORE_BYTES)
    if not is_midi(data) and (is_musicxml(data) or str(path).lower().endswith(MUSICXML_SUFFIXES)):
        notes = parse_musicxml(path, data)
    else:
        notes = sounding_notes(parse_performance(path, data))
    if not len(notes):
        raise InputError(path, "the score has no pitched notes", "Check that this is the right file", "no_notes")
    return notes
