"""Label files of any kind: MIDI, JAMS or a table, holding notes or an F0 track."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from notemill.errors import InputError
from notemill.formats import limits
from notemill.formats.contents import refuse_other_kinds
from notemill.formats.jams import parse_jams
from notemill.formats.label_tables import table_f0, table_notes
from notemill.formats.layouts import has_note_ends, header_layout, layout_of
from notemill.formats.midi import MIDI_SUFFIXES, is_midi, parse_performance, sounding_notes
from notemill.formats.tables import parse_table
from notemill.formats.text import file_text
from notemill.music import FRAMES_PER_S, Array, Notes
from notemill.storage import Location

LABEL_SUFFIXES = (*MIDI_SUFFIXES, ".tsv", ".csv", ".txt", ".jams", ".lab")

_LARGEST_GLIDE_OCTAVES = 1.5 / 12  # between two rows; more is a leap, with nothing in between


class Labels(NamedTuple):
    notes: Notes | None = None
    f0: tuple[Array, Array] | None = None  # rising times in seconds, and Hz with 0 where unvoiced
    repairs: tuple[str, ...] = ()


def read_labels(path: Location) -> Labels:
    """The notes or the F0 track in a file, told apart by its contents. A JAMS file may give both."""
    return parse_labels(path, limits.read_limited(path, limits.MAX_TEXT_BYTES))


def parse_labels(path: Location, data: bytes) -> Labels:
    """`read_labels` for bytes already read; `path` names them in messages."""
    is_named_midi = str(path).lower().endswith(MIDI_SUFFIXES)
    if not is_midi(data):
        refuse_other_kinds(path, data, wanted="a MIDI file" if is_named_midi else "a label file")
        try:
            return _parse_text(path, file_text(path, data))
        except InputError:
            if not is_named_midi:
                raise
    performance = parse_performance(path, data)
    return Labels(sounding_notes(performance), None, performance.repairs)


def _parse_text(path: Location, text: str) -> Labels:
    repairs: list[str] = []
    if text.lstrip().startswith("{") or (str(path).lower().endswith(".jams") and text.lstrip().startswith("[")):
        notes, f0 = parse_jams(path, text, repairs)
        return Labels(notes, f0, tuple(repairs))
    if text.lstrip().startswith("<?xml"):
        remedy = 'Export the labels as CSV; for a MusicXML score, use a source of kind "scored"'
        raise InputError(path, "this is XML, not a table of labels", remedy, "wrong_format")
    table = parse_table(path, text)
    if not len(table):
        header = header_layout(table)
        if header and has_note_ends(header) and not any(char.isdigit() for char in table.preamble[-1]):
            return Labels(Notes.of())
        remedy = "Give each note a row of onset, offset and pitch, or each frame a row of seconds and Hz"
        raise InputError(path, "it has no rows with both a time and a pitch", remedy, "bad_labels")
    layout = layout_of(table)
    repairs += table.repairs
    if has_note_ends(layout):
        return Labels(table_notes(table, layout, repairs), None, tuple(repairs))
    return Labels(None, table_f0(table, layout, repairs), tuple(repairs))


def f0_csv_bytes(hz_by_frame: Array) -> bytes:
    """`seconds,Hz` for each frame, with no header. Negative values, the guesses of unvoiced frames, are kept."""
    values = (np.nan_to_num(np.asarray(hz_by_frame, dtype=np.float64), posinf=0, neginf=0).round(3) + 0.0).tolist()
    return "".join(f"{frame / FRAMES_PER_S:.2f},{hz:.3f}\n" for frame, hz in enumerate(values)).encode()


def f0_on_frames(times_s: Array, hz: Array, n_frames: int) -> Array:
    """Resample an F0 track to (n_frames,) Hz, 0 where it is unvoiced or has no row nearby.

    Pitch glides between neighbouring rows, but never across a rest or a leap.
    """
    times_s, hz = np.asarray(times_s, dtype=np.float64), np.nan_to_num(np.asarray(hz, dtype=np.float64)).clip(0)
    if not len(times_s):
        return np.zeros(n_frames)
    frames_s = np.arange(n_frames) / FRAMES_PER_S
    hop_s = float(np.median(np.diff(times_s))) if len(times_s) > 1 else 1 / FRAMES_PER_S
    after = np.searchsorted(times_s, frames_s).clip(0, len(times_s) - 1)
    before = (after - 1).clip(0)
    nearest = np.where(frames_s - times_s[before] <= times_s[after] - frames_s, before, after)
    octaves = np.log2(np.where(hz > 0, hz, 1.0))
    # Some files list only voiced frames, so a long step between rows is a rest.
    is_spanned = (
        (times_s[after] - times_s[before] < 1.75 * hop_s) & (frames_s >= times_s[0]) & (frames_s <= times_s[-1])
    )
    is_glide = is_spanned & (np.abs(octaves[after] - octaves[before]) <= _LARGEST_GLIDE_OCTAVES)
    is_covered = is_spanned | (np.abs(frames_s - times_s[nearest]) <= hop_s / 2 + 1e-9)
    values = np.where(is_glide, 2 ** np.interp(frames_s, times_s, octaves), hz[nearest])
    return np.where(is_covered & (hz[nearest] > 0), values, 0.0)
