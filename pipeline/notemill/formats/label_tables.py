"""Turn a table's columns into notes or an F0 track, refusing to guess at units."""

from __future__ import annotations

import re

import numpy as np

from notemill.errors import InputError
from notemill.formats import cells, limits
from notemill.formats.layouts import Column, Layout
from notemill.formats.tables import Table
from notemill.music import FRAMES_PER_S, UNKNOWN, Array, Notes, hz_to_midi, midi_to_hz

_SECONDS_IN = {None: 1.0, "s": 1.0, "ms": 0.001}
_STATE_TIME_UNIT = 'Give times in seconds, or name the unit in a header, as in "onset_ms" or "onset_s"'
_STATE_PITCH_UNIT = 'Name the pitch column "hz" or "midi" in a header'
_LONGEST_HOP_S = 0.1
_HIGHEST_MELODY_PITCH = 100
_LOWEST_F0_HZ, _HIGHEST_F0_HZ = 8, 20_000
_MAYBE_GROUPED = re.compile(r"\d{1,3}|[1-9]\d{0,2}([.,]\d{3})+")
_OWN_F0 = re.compile(r"-?\d+\.\d{3}")


def table_notes(table: Table, layout: Layout, repairs: list[str]) -> Notes:
    limits.require_note_count(table.path, len(table))
    onset_s = _seconds(table, layout, "onset")
    ends_s = {role: _seconds(table, layout, role) for role in ("release", "offset") if role in layout}
    if "offset" not in layout and "duration" in layout:
        ends_s["offset"] = onset_s + _seconds(table, layout, "duration")
    release_s = ends_s["release" if "release" in ends_s else "offset"]
    offset_s = np.maximum(release_s, ends_s.get("offset", release_s))
    lengths_s = release_s - onset_s

    for row in np.flatnonzero(lengths_s < 0)[:1]:
        cause = f"the note ends at {release_s[row]:g} s, before it starts at {onset_s[row]:g} s"
        raise table.fault(row, cause, 'Correct that line or, if these are lengths, name the column "duration"')
    if not np.any(offset_s > onset_s):
        raise InputError(table.path, "no note has a length", "Label regions, not points", "bad_labels")
    usual_s, are_whole = np.median(lengths_s), np.all(onset_s % 1 == 0) and np.all(lengths_s % 1 == 0)
    if layout["onset"].unit is None and usual_s > (10 if are_whole else 30):
        cause = f"a typical note would last {usual_s:g} s, so the times may be milliseconds, samples or ticks"
        raise InputError(table.path, cause, _STATE_TIME_UNIT, "ambiguous")
    limits.require_duration(table.path, offset_s.max())

    pitch = _pitches(table, layout["pitch"])
    is_note = ~np.isnan(pitch)
    notes = Notes.of(
        onset_s,
        release_s,
        np.where(is_note, pitch, 0),
        offset_s=offset_s,
        velocity=_midi_values(table, layout, "velocity", repairs),
        program=_midi_values(table, layout, "program", repairs),
    )
    if not is_note.all():
        repairs.append(f"skipped {np.sum(~is_note)} rest(s)")
    return tidied(notes[is_note], repairs)


def tidied(notes: Notes, repairs: list[str]) -> Notes:
    """Sorted notes that start at or after zero and have a length."""
    if n_early := int(np.sum(notes.onset_s < 0)):
        repairs.append(f"cut {n_early} note(s) that start before 0 s")
        notes = notes.excerpt(0.0, np.inf)
    is_instant = notes.offset_s <= notes.onset_s
    if is_instant.any():
        repairs.append(f"gave one frame to {is_instant.sum()} note(s) of no length")
        extra_s = is_instant / FRAMES_PER_S
        notes = notes.with_columns(release_s=notes.release_s + extra_s, offset_s=notes.offset_s + extra_s)
    return notes.sorted()


def table_f0(table: Table, layout: Layout, repairs: list[str]) -> tuple[Array, Array]:
    times_s = _seconds(table, layout, "onset")
    order = np.argsort(times_s, kind="stable")
    steps_s = np.diff(times_s[order])
    hop_s = np.median(steps_s) if len(steps_s) else _is_own_f0(table) / FRAMES_PER_S
    if layout["onset"].unit is None and hop_s >= 1 and np.ptp(steps_s) <= 0.25 * hop_s:
        cause = f"its rows would be {hop_s:g} s apart, so the times may be milliseconds, samples or frames"
        raise InputError(table.path, cause, _STATE_TIME_UNIT.replace("onset", "time"), "ambiguous")
    if not 0 < hop_s <= _LONGEST_HOP_S:
        cause = "it has no column of note ends, and its times are not the close, even steps of an F0 track"
        raise InputError(table.path, cause, 'Give each note an "offset" or a "duration"', "bad_labels")
    limits.require_duration(table.path, times_s.max())

    hz = _frequencies(table, layout, repairs)
    is_repeat = np.r_[False, steps_s == 0]
    for at in np.flatnonzero(is_repeat & (np.diff(hz[order], prepend=0) != 0))[:1]:
        raise table.fault(order[at], f"a second pitch is given for {times_s[order[at]]:g} s", "Keep one F0 a frame")
    if is_repeat.any():
        repairs.append(f"dropped {is_repeat.sum()} repeated row(s)")
    return times_s[order[~is_repeat]], hz[order[~is_repeat]]


def _frequencies(table: Table, layout: Layout, repairs: list[str]) -> Array:
    """An F0 column in Hz, 0 where it is unvoiced."""
    column = layout["pitch"]
    _require_unit(table, column, "pitch", (None, "hz", "midi"), "Hz or MIDI numbers")
    values = np.nan_to_num(table.numbers(column.index, what="F0", optional=True)).clip(0)
    if "voiced" in layout:
        flags = table.columns[layout["voiced"].index]
        values[[flag.lower() in ("false", "no") or cells.number(flag) == 0 for flag in flags]] = 0
    if column.unit is None and 0 < values.max() <= _HIGHEST_MELODY_PITCH:
        if not _is_own_f0(table):
            cause = f"its pitches reach only {values.max():g}, so they may be Hz or MIDI numbers"
            raise InputError(table.path, cause, 'Add the header line "time,hz" or "time,midi"', "ambiguous")
        repairs.append(f"took pitches that reach only {values.max():g} for Hz, as notemill writes them")
    hz = np.where(values > 0, midi_to_hz(values.clip(0, 200)), 0.0) if column.unit == "midi" else values
    for row in np.flatnonzero((hz > _HIGHEST_F0_HZ) | ((hz > 0) & (hz < _LOWEST_F0_HZ)))[:1]:
        cause = f"{values[row]:g} is too {'high' if hz[row] > _HIGHEST_F0_HZ else 'low'} to be a pitch"
        raise table.fault(row, cause, "Write Hz with no thousands separator, and 0 where there is no pitch")
    return hz


def _is_own_f0(table: Table) -> bool:
    """Whether every character is as `f0_csv_bytes` writes it, which settles the units."""
    if table.preamble or table.separator != "," or len(table.columns) != 2:
        return False
    rows = enumerate(zip(*table.columns, strict=True))
    return all(time == f"{frame / FRAMES_PER_S:.2f}" and _OWN_F0.fullmatch(hz) for frame, (time, hz) in rows)


def _require_unit(table: Table, column: Column, role: str, known: tuple[str | None, ...], wanted: str) -> None:
    if column.unit not in known:
        cause = f"its {role} column is in {column.unit}, which the file gives no way to convert"
        raise InputError(table.path, cause, f"Convert it to {wanted}", "ambiguous")


def _seconds(table: Table, layout: Layout, role: str) -> Array:
    column = layout[role]
    _require_unit(table, column, role, tuple(_SECONDS_IN), "seconds")
    unit, texts = column.unit or layout["onset"].unit, table.columns[column.index]
    if unit == "ms" and all(map(_MAYBE_GROUPED.fullmatch, texts)):
        for row in [row for row, text in enumerate(texts) if not text.isdigit()][:1]:
            cause = f"the mark in {texts[row]!r} may be for decimals or for thousands"
            raise table.fault(row, cause, "Write milliseconds with no thousands separator")
    values = table.numbers(column.index, what=role) * _SECONDS_IN[unit]
    for row in np.flatnonzero(np.abs(values) > 1e15)[:1]:
        raise table.fault(row, f"{values[row]:g} is not a possible time")
    return values


def _pitches(table: Table, column: Column) -> Array:
    """MIDI pitches, NaN for a rest."""
    _require_unit(table, column, "pitch", (None, "hz", "midi"), "Hz, MIDI numbers or note names")
    texts = table.columns[column.index]
    distinct = {text: (cells.number(text), cells.named_pitch(text)) for text in set(texts)}
    numbers, named = np.array([distinct[text] for text in texts], dtype=np.float64).T
    for row in np.flatnonzero(np.isnan(numbers) & np.isnan(named)):
        if texts[row].lower() not in cells.RESTS:
            cause = f"{texts[row][:40]!r} is not a pitch" if texts[row] else "the pitch is missing"
            raise table.fault(row, cause, 'Write a MIDI number, a frequency or a name such as "C#4"')
    numbers[numbers == 0] = np.nan
    if (column.unit or _pitch_unit(table, numbers[numbers > 0])) == "hz":
        numbers[numbers > 0] = hz_to_midi(numbers[numbers > 0])
    pitches = np.where(np.isnan(named), numbers, named)
    for row in np.flatnonzero((pitches < -0.5) | (pitches >= 127.5))[:1]:
        raise table.fault(row, f"the pitch {texts[row]!r} is outside MIDI's 0 to 127")
    return pitches


def _pitch_unit(table: Table, values: Array) -> str:
    are_whole, is_high = np.all(np.abs(values - np.rint(values)) < 0.01), values > 127
    if are_whole and not is_high.any():
        return "midi"
    if np.mean(is_high) >= 0.25 or (is_high.any() and not are_whole):
        return "hz"
    if are_whole:
        return "midi"  # The few that are too high are reported by line.
    cause = f"its pitches, {values.min():g} to {values.max():g} with fractions, may be Hz or MIDI numbers"
    raise InputError(table.path, cause, _STATE_PITCH_UNIT, "ambiguous")


def _midi_values(table: Table, layout: Layout, role: str, repairs: list[str]) -> Array:
    """A velocity or program column. Labels are usable without one, so a bad value becomes unknown."""
    if role not in layout:
        return np.array(UNKNOWN)
    texts = table.columns[layout[role].index]
    distinct = {text: cells.number(text) for text in set(texts)}
    values = np.array([distinct[text] for text in texts], dtype=np.float64)
    if role == "velocity" and not np.any(values > 1) and np.any(values % 1 > 0):
        values *= 127
    values, lowest = np.rint(values), int(role == "velocity")
    is_valid = (values >= lowest) & (values <= 127)
    if n_bad := sum(texts[row].lower() not in (*cells.MISSING, "-1") for row in np.flatnonzero(~is_valid)):
        repairs.append(f"ignored {n_bad} {role} value(s) outside {lowest} to 127")
    return np.where(is_valid, values, UNKNOWN)
