"""Read one cell of a table: a number in any common notation, a clock time or a note name."""

from __future__ import annotations

import math
import re

from notemill.music import hz_to_midi

MISSING = frozenset(
    {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "--undefined--", "undefined", "inf", "-inf"}
)
RESTS = frozenset({"r", "rest", "sil"})

_PLAIN = re.compile(r"[+-]?(\d+([.,]\d+|\.)?|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[.,' ])\d{3}((?P=mark)\d{3})*(?!(?P=mark))([.,]\d+)?")
_CLOCK = re.compile(r"(?:(\d{1,3}):)?(\d{1,4}):([0-5]?\d(?:[.,]\d+)?)")
_NOTE_NAME = re.compile(r"([A-Ga-g])(#{1,2}|♯{1,2}|b{1,2}|♭{1,2}|[xs♮]|) ?(-1|\d)(?: ?[+-]\d{1,2}c?)?")
_SEMITONES = {"c": 0, "d": 2, "e": 4, "f": 5, "g": 7, "a": 9, "b": 11}
_ACCIDENTALS = {"#": 1, "♯": 1, "s": 1, "x": 2, "b": -1, "♭": -1, "♮": 0}


def number(cell: str) -> float | None:
    """The value of "1.5", "1,5", "1,234.5", "1.234,5", "1.5 s" or "0:01.5"; None for anything else."""
    cell = cell.removesuffix("s").rstrip()
    if _PLAIN.fullmatch(cell):
        value = float(cell.replace(",", "."))
    elif grouped := _GROUPED.fullmatch(cell):
        value = float(cell.replace(grouped["mark"], "").replace(",", "."))
    elif clock := _CLOCK.fullmatch(cell):
        value = 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    else:
        return None
    return value if math.isfinite(value) else None


def named_pitch(cell: str) -> float | None:
    """The MIDI pitch of "C4" (60), "f#3", "B♭2" or "440 Hz"; None for anything else."""
    if name := _NOTE_NAME.fullmatch(cell):
        return spelled_pitch(*name.groups())
    hz = number(cell[:-2].rstrip()) if cell[-2:].lower() == "hz" else None
    return float(hz_to_midi(hz)) if hz and hz > 0 else None


def spelled_pitch(letter: str, accidentals: str, octave: str) -> int:
    """The MIDI pitch of a note name's three parts. C4 is 60."""
    return 12 * (int(octave) + 1) + _SEMITONES[letter.lower()] + sum(_ACCIDENTALS[sign] for sign in accidentals)


def is_value(cell: str) -> bool:
    return number(cell) is not None or named_pitch(cell) is not None
