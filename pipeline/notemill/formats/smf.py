"""Split a Standard MIDI File into timed events, reading past the faults that players forgive.

mido and the libraries built on it stop at the first such fault, so they cannot read many files that play well.
"""

from __future__ import annotations

import re
import struct
from array import array
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from notemill.errors import InputError
from notemill.formats.contents import HEAD_BYTES, refuse_other_kinds
from notemill.formats.text import decode
from notemill.music import Array
from notemill.storage import Location

SYSEX = 0xF0

_DEFAULT_TEMPO_US = 500_000
_TRACK_NAME, _INSTRUMENT_NAME, _PORT, _END_OF_TRACK, _TEMPO = 0x03, 0x04, 0x21, 0x2F, 0x51
_SYSTEM_DATA_BYTES = {0xF1: 1, 0xF2: 2, 0xF3: 1}
_CHUNK_NAME = re.compile(rb"[A-Za-z][ -~]{3}")
_MAX_TRACKS = 65_535


@dataclass(frozen=True, slots=True)
class Events:
    """Channel and system exclusive messages of all tracks, in the order that a player sends them."""

    times_s: Array
    tracks: Array
    messages: Array  # port << 32 | status << 24 | data: two bytes, or for SYSEX an index into `sysex`
    sysex: list[bytes]
    track_names: list[str]
    track_ends_s: Array
    repairs: Counter[str]


def read_events(path: Location, data: bytes) -> Events:
    """Parse `data`, which was read from `path`."""
    # RIFF and MacBinary wrappers put a little ahead of the header.
    start = data.find(b"MThd", 0, HEAD_BYTES)
    if start < 0 or data.startswith(b"PK"):
        refuse_other_kinds(path, data, wanted="a MIDI file")
        cause = "this is not a MIDI file: it has no MThd header"
        raise InputError(path, cause, "Export it as a Standard MIDI File", "wrong_format")
    if len(data) < start + 14:
        raise InputError(path, "the MIDI file is cut short inside its header", "Download or copy it again")
    header_length, layout, n_tracks, division = struct.unpack_from(">IHHH", data, start + 4)
    if not (division & 0xFF if division & 0x8000 else division):
        cause = "its header gives a time division of zero ticks, so no note has a time"
        raise InputError(path, cause, "Export it again from the program that made it")

    parser = _Parser(data, sequential=layout == 2)
    if data.startswith(b"RIFF") and data[start - 8 : start - 4] == b"data":
        wrapped_end = start + int.from_bytes(data[start - 4 : start], "little")
        if data.find(b"MTrk", wrapped_end) < 0 and data[:wrapped_end].endswith(b"\xff\x2f\x00"):
            parser.data = data[:wrapped_end]
    is_extended = header_length > 6 and data.startswith(b"MTrk", start + 8 + header_length)
    parser.read_chunks(start + 8 + (header_length if is_extended and data[start + 14 : start + 18] != b"MTrk" else 6))
    if not parser.names:
        raise InputError(path, "the MIDI file has a header but no tracks", "Download or export it again", "empty")
    if len(parser.names) > _MAX_TRACKS:
        raise InputError(path, f"it has more than {_MAX_TRACKS:,} tracks", "Export it again", "too_large")
    if len(parser.names) != n_tracks:
        parser.repairs[f"the header counts {n_tracks} track(s); read the {len(parser.names)} found"] += 1
    return parser.events(division)


@dataclass(slots=True)
class _Parser:
    data: bytes
    sequential: bool  # In a format 2 file each track follows the last.
    ticks: array[int] = field(default_factory=lambda: array("q"))
    messages: array[int] = field(default_factory=lambda: array("q"))
    sysex: list[bytes] = field(default_factory=list)
    tempos: list[tuple[int, int]] = field(default_factory=list)  # tick, microseconds a beat
    names: list[str] = field(default_factory=list)
    end_ticks: list[int] = field(default_factory=list)
    event_counts: list[int] = field(default_factory=list)
    repairs: Counter[str] = field(default_factory=Counter)

    def read_chunks(self, position: int) -> None:
        data = self.data
        while position < len(data) and len(self.names) <= _MAX_TRACKS:
            if data.startswith(b"MTrk", position):
                position = self._read_track_chunk(position)
            elif data.startswith(b"MThd", position) and self.names:
                self.repairs["ignored a second MIDI file joined to the end"] += 1
                return
            elif self._is_chunk(position):
                position = self._declared_end(position)  # The standard asks readers to skip what they do not know.
            else:
                self.repairs["ignored stray bytes outside the tracks"] += 1
                position = self._next_track(position)

    def _declared_end(self, position: int) -> int:
        return position + 8 + int.from_bytes(self.data[position + 4 : position + 8])

    def _is_chunk(self, position: int) -> bool:
        return bool(_CHUNK_NAME.match(self.data, position)) and self._declared_end(position) <= len(self.data)

    def _next_track(self, position: int) -> int:
        found = self.data.find(b"MTrk", position)
        return len(self.data) if found < 0 else found

    def _read_track_chunk(self, position: int) -> int:
        """Read one track and return where the next chunk should start."""
        data, start, end = self.data, position + 8, self._declared_end(position)
        is_closed = start < end <= len(data) and data.endswith(b"\xff\x2f\x00", start, end)
        if is_closed or end == len(data) or data.startswith(b"MTrk", end):
            stop = self._read_track(start, end)
            if data.startswith(b"MTrk", stop) and stop < end:
                self.repairs["a track's length is wrong; read up to its end mark"] += 1
                return stop
            if data[stop:end].strip(b"\x00"):
                self.repairs["ignored bytes after a track's end mark"] += 1
            return end
        # The length or the end mark is at fault. With no mark to find, what follows the length is not music.
        limit = self._next_track(start)
        if start < end < limit and data.find(b"\xff\x2f", start, limit) < 0:
            limit = end
        stop = self._read_track(start, limit)
        if stop != end:
            self.repairs["a track is cut short or its length is wrong; read what is there"] += 1
        return stop

    def _read_track(self, position: int, end: int) -> int:
        """Read events up to an end mark or `end`, and return where they stop. This loop is the hot one."""
        data, repairs = self.data[position:end], self.repairs
        add_tick, add_message = self.ticks.append, self.messages.append
        tick = self.end_ticks[-1] if self.sequential and self.end_ticks else 0
        if self.sequential:
            self.tempos.append((tick, _DEFAULT_TEMPO_US))
        n_before = len(self.ticks)
        names: dict[int, bytes] = {}
        at = running = port = 0
        try:
            while True:
                delta, at = (data[at], at + 1) if data[at] < 0x80 else _variable_length(data, at)
                tick += delta
                status = data[at]
                if status < 0x80:
                    status = running  # Kept across meta and sysex events, as players keep it.
                else:
                    at += 1
                if 0x80 <= status < 0xF0:
                    running = status
                    if 0xC0 <= status < 0xE0:
                        first, second = data[at], 0
                        at += 1
                    else:
                        first, second = data[at], data[at + 1]
                        at += 2
                    if (first | second) & 0x80:
                        if first & 0x80 and status < 0xC0:
                            repairs["ignored a key or controller number over 127"] += 1
                            continue
                        repairs["lowered a data byte over 127"] += 1
                        first, second = min(first, 127), min(second, 127)
                    add_tick(tick)
                    add_message(port | status << 24 | first << 8 | second)
                elif status == 0xFF:
                    kind = data[at]
                    if kind == _END_OF_TRACK:
                        at += 2
                        break
                    payload, at = _payload(data, at + 1)
                    if kind == _TEMPO and len(payload) >= 3 and any(payload[:3]):
                        self.tempos.append((tick, int.from_bytes(payload[:3])))
                    elif kind == _TEMPO:
                        repairs["ignored an impossible tempo"] += 1
                    elif kind == _PORT and payload:
                        port = payload[0] << 32
                    elif kind in (_TRACK_NAME, _INSTRUMENT_NAME):
                        names.setdefault(kind, payload[:256])
                elif status in (SYSEX, 0xF7):
                    payload, at = _payload(data, at)
                    add_tick(tick)
                    add_message(port | SYSEX << 24 | len(self.sysex))
                    self.sysex.append(payload.removeprefix(b"\xf0"))
                else:
                    at += _SYSTEM_DATA_BYTES.get(status, 0) if status else 1
                    repairs["ignored a stray byte inside a track"] += 1
        except IndexError:
            at = len(data)
            repairs["a track has no end mark"] += 1
        name = (names.get(_TRACK_NAME) or names.get(_INSTRUMENT_NAME, b"")).split(b"\x00")[0]
        self.names.append(" ".join("".join(char if char.isprintable() else " " for char in decode(name)).split()))
        self.end_ticks.append(tick)
        self.event_counts.append(len(self.ticks) - n_before)
        return position + min(at, len(data))

    def events(self, division: int) -> Events:
        ticks, messages = np.array(self.ticks, dtype=np.int64), np.array(self.messages, dtype=np.int64)
        # Within a tick, resets and tunings come first; the rest keep the order of the file.
        order = np.argsort(2 * ticks + ((messages >> 24) & 0xFF != SYSEX), kind="stable")
        tracks = np.repeat(np.arange(len(self.names)), self.event_counts)
        times_s = self._seconds(np.r_[ticks[order], self.end_ticks], division)
        return Events(
            times_s[: len(order)],
            tracks[order],
            messages[order],
            self.sysex,
            self.names,
            times_s[len(order) :],
            self.repairs,
        )

    def _seconds(self, ticks: Array, division: int) -> Array:
        if division & 0x8000:
            frames_per_s = 256 - (division >> 8)
            return ticks / ((30_000 / 1001 if frames_per_s == 29 else frames_per_s) * (division & 0xFF))
        changes, tempos_us = np.array([(0, _DEFAULT_TEMPO_US), *sorted(self.tempos, key=lambda tempo: tempo[0])]).T
        tick_s = tempos_us / (1e6 * division)
        changes_s = np.r_[0.0, np.cumsum(np.diff(changes) * tick_s[:-1])]
        current = np.searchsorted(changes, ticks, side="right") - 1
        return changes_s[current] + (ticks - changes[current]) * tick_s[current]


def _variable_length(data: bytes, at: int) -> tuple[int, int]:
    """A variable-length quantity and the position after it. Extra bytes cannot make it overflow."""
    value = 0
    while data[at] & 0x80:
        value = min(value << 7 | data[at] & 0x7F, 1 << 28)
        at += 1
    return value << 7 | data[at], at + 1


def _payload(data: bytes, at: int) -> tuple[bytes, int]:
    length, at = _variable_length(data, at)
    if at + length > len(data):
        raise IndexError
    return data[at : at + length], at + length
