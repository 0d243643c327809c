"""Write notes as a Standard MIDI File."""

from __future__ import annotations

import io
from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np

from notemill.music import Array, Notes

_TEMPO_US = 500_000
_FINEST_TICKS_PER_BEAT, _COARSEST_TICKS_PER_BEAT = 5000, 500  # ticks of 0.1 ms and 1 ms
_MOST_TICKS = 9_900_000  # pretty_midi refuses a file of ten million.
_PITCHED_CHANNELS = (*range(9), *range(10, 16))
_DEFAULT_VELOCITY = 80
# The order of events within a tick: a pedal pressed at a release must catch it, and a key must be up to be struck.
_PEDAL_UP, _PEDAL_DOWN, _NOTE_OFF, _NOTE_ON = range(4)


def midi_bytes(notes: Notes, part_names: Sequence[str] = ()) -> bytes:
    """A format 1 file with a track for each part. Keys come up at `release_s`.

    The sustain pedal carries notes on to `offset_s` wherever one pedal can do so without changing another note.
    Notes of one pitch that overlap, and each program of a part, get a channel of their own.
    """
    import mido

    notes = notes[(notes.pitch >= 0) & (notes.pitch <= 127)].sorted()
    beats = max(notes.end_s, 1.0) * 1e6 / _TEMPO_US
    ticks_per_beat = int(np.clip(_MOST_TICKS / beats, _COARSEST_TICKS_PER_BEAT, _FINEST_TICKS_PER_BEAT))
    ticks = notes.retimed(lambda times_s: np.rint(times_s.clip(0) * ticks_per_beat * 1e6 / _TEMPO_US).astype(np.int64))

    file = mido.MidiFile(type=1, ticks_per_beat=ticks_per_beat, charset="utf-8")
    file.add_track().append(mido.MetaMessage("set_tempo", tempo=_TEMPO_US))
    addresses = count()
    for part in np.unique(notes.part).tolist():
        of_part = ticks[ticks.part == part]
        by_port: dict[int, list[tuple[int, int, Any]]] = {}
        for program in np.unique(of_part.program.clip(0, 127)).tolist():
            for lane in _lanes(of_part[of_part.program.clip(0, 127) == program]):
                port, index = divmod(next(addresses), len(_PITCHED_CHANNELS))
                by_port.setdefault(port % 256, []).extend(_lane_events(lane, _PITCHED_CHANNELS[index], program))
        for port, events in by_port.items():
            track = file.add_track(part_names[part] if 0 <= part < len(part_names) else None)
            if port:
                track.append(mido.MetaMessage("midi_port", port=port))
            last_tick = 0
            for tick, _, message in sorted(events, key=lambda event: event[:2]):
                message.time, last_tick = tick - last_tick, tick
                track.append(message)
    output = io.BytesIO()
    file.save(file=output)
    return output.getvalue()


def _lanes(notes: Notes) -> list[Notes]:
    """Split notes, timed in ticks, into groups in which no key is struck while it is down."""
    free_at: dict[int, list[int]] = {}
    lanes = np.zeros(len(notes), dtype=np.int64)
    rows = zip(notes.onset_s.tolist(), _releases(notes).tolist(), notes.pitch.tolist(), strict=True)
    for row, (onset, release, pitch) in enumerate(rows):
        ends = free_at.setdefault(pitch, [])
        lanes[row] = lane = next((lane for lane, end in enumerate(ends) if end <= onset), len(ends))
        ends[lane : lane + 1] = [release]
    return [notes[lanes == lane] for lane in range(lanes.max() + 1)]


def _releases(notes: Notes) -> Array:
    return np.maximum(notes.release_s, notes.onset_s + 1)


def _lane_events(notes: Notes, channel: int, program: int) -> list[tuple[int, int, Any]]:
    from mido import Message

    events = [(0, -1, Message("program_change", channel=channel, program=program))]
    velocities = np.where(notes.velocity < 0, _DEFAULT_VELOCITY, notes.velocity.clip(1, 127))
    columns = (column.tolist() for column in (notes.onset_s, _releases(notes), notes.pitch, velocities))
    for onset, release, pitch, velocity in zip(*columns, strict=True):
        events.append((onset, _NOTE_ON, Message("note_on", True, channel=channel, note=pitch, velocity=velocity)))
        events.append((release, _NOTE_OFF, Message("note_off", True, channel=channel, note=pitch)))
    for down, up in _pedal_spans(notes):
        events.append((down, _PEDAL_DOWN, Message("control_change", channel=channel, control=64, value=127)))
        events.append((up, _PEDAL_UP, Message("control_change", channel=channel, control=64, value=0)))
    return events


def _pedal_spans(notes: Notes) -> list[tuple[int, int]]:
    """The ticks between which holding the pedal gives every note released meanwhile exactly its offset."""
    by_pitch = notes[np.argsort(notes.pitch, kind="stable")]
    restrikes = np.r_[np.where(np.diff(by_pitch.pitch) == 0, by_pitch.onset_s[1:], np.inf), np.inf]
    order = np.argsort(_releases(by_pitch), kind="stable")
    releases, offsets, restrikes = _releases(by_pitch)[order], by_pitch.offset_s[order], restrikes[order]
    ends = np.minimum(offsets, restrikes)
    spans: list[list[int]] = []
    for release, end in zip(releases[ends > releases].tolist(), ends[ends > releases].tolist(), strict=True):
        if spans and release < spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], int(end))
        else:
            spans.append([release, int(end)])

    def is_faithful(down: int, up: int) -> bool:
        caught = slice(*np.searchsorted(releases, [down, up]))
        return bool(np.all(ends[caught] == np.minimum(up, restrikes[caught])))

    return [(down, up) for down, up in spans if is_faithful(down, up)]
