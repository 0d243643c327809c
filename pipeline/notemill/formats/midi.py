"""MIDI files: what is played, what sounds, and how to write notes back."""

from __future__ import annotations

import numpy as np

from notemill.errors import InputError
from notemill.formats import limits
from notemill.formats.bends import bent_notes
from notemill.formats.contents import HEAD_BYTES
from notemill.formats.midi_channels import DEFAULT_GAIN
from notemill.formats.midi_playback import groups, play
from notemill.formats.midi_writer import midi_bytes
from notemill.formats.smf import read_events
from notemill.music import Array, Curve, Notes, Performance
from notemill.storage import Location

__all__ = ["MIDI_SUFFIXES", "is_midi", "midi_bytes", "parse_performance", "read_performance", "sounding_notes"]

MIDI_SUFFIXES = (".mid", ".midi", ".kar", ".rmi", ".smf")


def is_midi(data: bytes) -> bool:
    """Whether a file's bytes hold a MIDI header, bare or wrapped."""
    return b"MThd\x00" in data[:HEAD_BYTES] and not data.startswith(b"PK")


def read_performance(path: Location) -> Performance:
    """The keys that a MIDI file strikes. A sound file that plays nothing gives no keys."""
    return parse_performance(path, limits.read_limited(path, limits.MAX_MIDI_BYTES))


def parse_performance(path: Location, data: bytes) -> Performance:
    """`read_performance` for bytes already read; `path` names them in messages."""
    limits.require_size(path, len(data), limits.MAX_MIDI_BYTES)
    performance = play(path, read_events(path, data))
    if not len(performance.keys) and performance.repairs:
        cause = f"no note can be read from it ({'; '.join(performance.repairs)})"
        raise InputError(path, cause, "Download or export it again", "no_notes")
    return performance


def sounding_notes(performance: Performance) -> Notes:
    """The pitched notes that a listener hears, sorted: no drums, nothing muted, bends and tuning applied."""
    keys, tables = performance.keys, []
    for rows in groups(keys.part):
        part, of_part = performance.parts[keys.part[rows[0]]], keys[rows]
        if not part.is_drum:
            tables.append(bent_notes(of_part[~_is_muted(of_part, part.gain)], part.bend_semitones))
    notes = Notes.concatenate(tables)
    return notes[(notes.pitch >= 0) & (notes.pitch <= 127)].sorted()


def _is_muted(keys: Notes, gain: Curve) -> Array:
    """True for each note whose gain is zero from start to end."""
    n_audible = np.cumsum(np.r_[0, DEFAULT_GAIN, gain.values] > 0)
    first = np.searchsorted(gain.times_s, keys.onset_s, side="right")
    last = np.maximum(first, np.searchsorted(gain.times_s, keys.offset_s, side="left"))
    return n_audible[last + 1] == n_audible[first]
