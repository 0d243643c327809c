"""Decide what each column of a label table means, from its header or else from its values."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from notemill.errors import InputError
from notemill.formats import cells
from notemill.formats.tables import SEPARATORS, Table, split
from notemill.music import Array

_NAME_THE_COLUMNS = 'Add a header line such as "onset,offset,midi", "onset,duration,hz" or "time,hz"'

_UNITS = {
    word: unit
    for unit, words in {
        "s": "s sec secs second seconds",
        "ms": "ms msec millis millisecond milliseconds",
        "hz": "hz hertz",
        "midi": "midi semitone semitones",
        "samples": "sample samples",
        "frames": "frame frames",
        "ticks": "tick ticks",
        "beats": "beat beats quarter quarters div",
        "cents": "cent cents",
    }.items()
    for word in words.split()
}
# Within a role, earlier names win: Sonic Visualiser writes both VALUE and LABEL.
_NAMES = {
    "onset": "onset onsettime onsets noteonset start starttime notestart begin begintime noteon on ontime tstart tmin "
    "from time times timestamp t",
    "release": "release releasetime keyoffset keyup keyrelease",
    "offset": "offset offsettime offsets noteoffset end endtime noteend stop stoptime noteoff off offtime tend tmax to",
    "duration": "duration durations dur length noteduration notelength",
    "pitch": "pitch pitches notenumber notenum pitchnumber note notes keynumber notename pitchname f0 frequency freq "
    "fundamental fundamentalfrequency key value label name text annotation",
    "velocity": "velocity velocities vel",
    "program": "program",
    "voiced": "voiced voicing isvoiced voicedflag",
}
_ROLES = {name: (role, rank) for role, names in _NAMES.items() for rank, name in enumerate(names.split())}
_FREQUENCY_NAMES = ("f0", "frequency", "freq", "fundamental", "fundamentalfrequency")
_UNITS_ALONE = {"s": "time", "ms": "time", "hz": "frequency", "midi": "pitch", "samples": "t", "frames": "t"}
_LONGEST_HOP_S = 0.06
_LONGEST_USUAL_NOTE_S = 10.0
_LOWEST_USUAL_PITCH = 16
_SAMPLE_ROWS = 2000


@dataclass(frozen=True, slots=True)
class Column:
    index: int
    unit: str | None = None


Layout = dict[str, Column]  # by role. Without a release, offset or duration, the table is an F0 track.


def has_note_ends(layout: Layout) -> bool:
    return any(role in layout for role in ("release", "offset", "duration"))


def layout_of(table: Table) -> Layout:
    return header_layout(table) or _layout_from_values(table)


def header_layout(table: Table) -> Layout | None:
    """The layout that the nearest header above the table names, if there is one."""
    filled = [at for at, column in enumerate(table.columns) if any(column)]
    lines, units = table.preamble[-50:], []
    if len(lines) > 1 and all(_unit_alone(cell) for cell in split(lines[-1], table.separator)[:2]):
        names = split(lines[-2], table.separator)
        if _named_layout(names):
            lines, units = lines[:-1], split(lines[-1], table.separator)  # a row of units under the names
    for line in reversed(lines):
        line = re.sub(r"(?i)^[ ]*(#+|%+|//)[ ]*((columns|fields|format):\s*)?", "", line)
        # A header in a comment often has another separator than the rows.
        for separator in (table.separator, *SEPARATORS):
            names = split(re.sub(r" +(?=[(\[])", "", line) if separator == " " else line, separator)
            names = [
                f"{name} {unit}" if _unit_alone(unit) else name
                for name, unit in zip_longest(names, units, fillvalue="")
            ]
            layout = _named_layout(names)
            is_prose = separator == " " and len(names) > len(table.columns) > 0
            if "onset" in layout and "pitch" in layout and not is_prose:
                if len(filled) == len(names) + 1 and _counts_rows(_floats(table.columns[0])):
                    return _named_layout(["", *names])  # R leaves its row numbers unnamed.
                return _checked_against_rows(table, layout, names)
            if len(layout) >= 2 and len(names) == len(filled):
                return _completed(table, layout, names)
    return None


def _unit_alone(cell: str) -> bool:
    return cell.strip("()[] ").lower() in _UNITS


def _named_layout(names: list[str]) -> Layout:
    best: dict[str, tuple[tuple[bool, int], Column]] = {}
    for index, name in enumerate(names):
        words = re.findall(r"[a-z]+0?", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower().replace("midi", " midi "))
        unit = next((_UNITS[word] for word in words if word in _UNITS), None)
        stem = "".join(word for word in words if word not in _UNITS and word != "in")
        stem = stem or _UNITS_ALONE.get(unit or "", "")
        if stem in _ROLES:
            role, rank = _ROLES[stem]
            unit = unit or ("hz" if stem in _FREQUENCY_NAMES else None)
            preference = (unit not in (None, "s", "ms", "hz", "midi"), rank)
            if role not in best or preference < best[role][0]:
                best[role] = (preference, Column(index, unit))
    layout = {role: column for role, (_, column) in best.items()}
    for role in ("duration", "offset"):
        # MusicNet and others give lengths in beats beside the real times.
        if role in best and best[role][0][0] and has_note_ends({key: layout[key] for key in layout if key != role}):
            del layout[role]
    return layout


def _checked_against_rows(table: Table, layout: Layout, names: list[str]) -> Layout:
    for role, column in list(layout.items()):
        if table.columns and column.index >= len(table.columns):
            if role not in ("velocity", "program", "voiced"):
                cause = f"the header names {len(names)} columns, but the rows have {len(table.columns)}"
                raise InputError(table.path, cause, "Use one separator throughout", "bad_labels")
            del layout[role]
    has_extra_cells = len(table.columns) > len(names) and any(table.columns[len(names)])
    if table.separator == "," and has_extra_cells and not any("." in "".join(texts) for texts in table.columns):
        cause = "the rows have more cells than the header, as if commas marked both decimals and columns"
        raise InputError(table.path, cause, "Separate the columns with tabs or semicolons", "ambiguous")
    return layout


def _completed(table: Table, named: Layout, names: list[str]) -> Layout:
    """A header that names some of the columns: the values must supply the rest, and agree with it."""
    layout = _layout_from_values(table)
    merged = layout | named
    disagrees = any(role in layout and layout[role].index != column.index for role, column in named.items())
    shares_a_column = len({column.index for column in merged.values()}) < len(merged)
    if disagrees or shares_a_column or ("duration" in named and "duration" not in layout):
        cause = f"the header {','.join(names)[:80]!r} does not name an onset and a pitch"
        raise InputError(table.path, cause, _NAME_THE_COLUMNS, "ambiguous")
    return merged


def _floats(texts: list[str]) -> Array:
    """A column's first rows as numbers, NaN where they are something else."""
    return np.array([cells.number(text) for text in texts[:_SAMPLE_ROWS]], dtype=np.float64)


def _mostly(truths: Array) -> bool:
    return bool(np.mean(truths) >= 0.75)


def _counts_rows(values: Array) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _layout_from_values(table: Table) -> Layout:
    samples = (column[:_SAMPLE_ROWS] for column in table.columns)
    texts = {at: sample for at, sample in enumerate(samples) if any(map(cells.is_value, sample))}
    values = {at: _floats(column) for at, column in texts.items()}
    order = list(texts)
    if len(order) < 2:
        raise InputError(table.path, "it has no rows with both a time and a pitch", _NAME_THE_COLUMNS, "bad_labels")
    if table.separator == "," and len(order) > 3 and not any(re.search("[.,:]", "".join(texts[at])) for at in order):
        cause = "with no header and no decimal point, its commas may mark decimals as well as columns"
        raise InputError(table.path, cause, _NAME_THE_COLUMNS, "ambiguous")
    if len(order) > 2 and _has_several_f0s(*(values[at] for at in order[:3])):
        cause = "it seems to give several frequencies a frame, and an F0 track has one"
        raise InputError(table.path, cause, "Keep the melody's column, or give notes instead", "ambiguous")
    choices = [order[1:], order] if len(order) > 2 and _counts_rows(values[order[0]]) else [order]
    for columns in choices:
        layout = _f0_layout(columns, values) or _note_layout(columns, values, texts)
        if layout and (len(columns) > 2 or columns is order or _is_frame_times(values[columns[0]])):
            return layout
    cause = "it has no header that names its columns, and the second could be a duration, an offset or a pitch"
    raise InputError(table.path, cause, _NAME_THE_COLUMNS, "ambiguous")


def _is_frame_times(values: Array) -> bool:
    steps = np.diff(values)
    return len(steps) > 0 and _mostly((steps > 0) & (steps <= _LONGEST_HOP_S))


def _has_several_f0s(times: Array, second: Array, third: Array) -> bool:
    """Rows on an even grid, where the second column cannot be offsets nor the third durations."""
    is_grid = len(times) > 3 and _is_frame_times(times) and np.ptp(np.diff(times)) < 0.002
    could_be_offsets = _mostly((second > times) & (second - times <= _LONGEST_USUAL_NOTE_S))
    return bool(is_grid and not could_be_offsets and np.any(third > _LOWEST_USUAL_PITCH))


def _f0_layout(columns: list[int], values: dict[int, Array]) -> Layout | None:
    time, pitch, *others = columns
    if not others and _is_frame_times(values[pitch]) and not _is_frame_times(values[time]):
        time, pitch = pitch, time
    # A further column may be a confidence or a flag; several frequencies a frame are not one melody.
    if not others or (_is_frame_times(values[time]) and not any(np.any(values[at] > 1) for at in others)):
        return {"onset": Column(time), "pitch": Column(pitch)}
    return None


def _note_layout(columns: list[int], values: dict[int, Array], texts: dict[int, list[str]]) -> Layout | None:
    if len(columns) < 3:
        return None

    def is_pitch(at: int) -> bool:
        is_named = np.array([cells.named_pitch(text) is not None for text in texts[at]])
        return bool(np.mean(is_named | (values[at] >= _LOWEST_USUAL_PITCH)) >= 0.5)

    def are_ends(onset: int, offset: int, longest: float) -> bool:
        lengths = values[offset] - values[onset]
        return _mostly(lengths >= 0) and bool(np.mean(lengths <= longest) >= 0.5)

    first, second, third, *others = columns
    for longest in (_LONGEST_USUAL_NOTE_S, np.inf):
        for onset, offset, pitch in ((first, second, third), (first, third, second), (second, third, first)):
            # Very long notes are believed only in the usual order.
            if is_pitch(pitch) and are_ends(onset, offset, longest) and (longest < np.inf or pitch == third):
                layout = {"onset": Column(onset), "offset": Column(offset), "pitch": Column(pitch)}
                if pitch == second and len(values[first]) < 4:
                    return None  # So few notes could as well have Sonic Visualiser's durations.
                if others and np.all(np.isin(values[others[0]], np.arange(128))):
                    layout["velocity"] = Column(others[0])
                return layout
        if is_pitch(second) and _mostly((values[third] > 0) & (values[third] < _LOWEST_USUAL_PITCH)):
            # Sonic Visualiser and Tony
            return {"onset": Column(first), "pitch": Column(second), "duration": Column(third)}
    return None
