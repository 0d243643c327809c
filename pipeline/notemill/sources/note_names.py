"""What the names of a sample and its folder say: the pitch, and the instrument."""

from __future__ import annotations

import io
import re
from contextlib import redirect_stdout

from notemill.formats.cells import spelled_pitch
from notemill.music import UNKNOWN

_NOTE_NAME = re.compile(r"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-G]))([A-Ga-g])([#♯sb♭]?)(\d)(?!\d)")
_RANGE = re.compile(r"[A-G][#b]?\d[A-G][#b]?\d")
_NUMBERS = (
    re.compile(r"^(\d{1,3})(?!\d)"),
    re.compile(r"(?i)(?<![a-z])(?:m|midi|note|key|pitch)[-_ ]?(\d{2,3})(?!\d)"),  # As in MAPS_ISOL_NO_F_S0_M60.
    re.compile(r"\d{3}-(\d{3})-\d{3}$"),  # NSynth: instrument, pitch, velocity.
    re.compile(r"[-_ .](\d{2,3})$"),
)
_LOWEST, _HIGHEST = 12, 119

# Words for instruments that General MIDI names otherwise, or has several of. The first that fits wins.
_PROGRAMS = {
    "nylon": 24,
    "electric guitar": 27,
    "guitar": 25,
    "double bass": 43,
    "saxophone": 65,
    "sax": 65,
    "piano": 0,
    "organ": 19,
    "harp": 46,
    "horn": 60,
    "voice": 53,
}


def pitches_in_name(stem: str) -> list[int]:
    """Every pitch that a file's name could mean, the likeliest first. C4 is 60. A range, as in C4B4, means none."""
    if _RANGE.search(stem):
        return []
    # Capitals first, as f1 and b2 may be a dynamic or a take.
    names = sorted(_NOTE_NAME.findall(stem), key=lambda name: name[0].islower())
    pitches = [spelled_pitch(*name) for name in names]
    pitches += [int(number) for pattern in _NUMBERS for number in pattern.findall(stem)]
    return [pitch for pitch in dict.fromkeys(pitches) if _LOWEST <= pitch <= _HIGHEST]


def program_name(program: int) -> str:
    with redirect_stdout(io.StringIO()):  # It imports pyfluidsynth, which announces itself there when $CI is set.
        from pretty_midi.constants import INSTRUMENT_MAP

    return str(INSTRUMENT_MAP[program])


def program_of(instrument: str) -> int:
    """The General MIDI program, from 0, that a name such as "french-horn" mentions, or UNKNOWN."""

    def words(text: str) -> str:
        return f" {' '.join(re.findall('[a-z]+', text.casefold()))} "

    standard = sorted(((program_name(program), program) for program in range(128)), key=lambda each: -len(each[0]))
    mentioned = (program for name, program in [*standard, *_PROGRAMS.items()] if words(name) in words(instrument))
    return next(mentioned, UNKNOWN)
