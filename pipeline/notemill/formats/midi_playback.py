"""Play MIDI events as a synthesiser would, and write down when each key goes down, comes up and falls silent.

Order within an instant matters, so the work is done in event numbers, which become seconds at the end.
An address is `port << 4 | channel`, a sound is `is_drum << 7 | program`, and a part's identity is
`track << 13 | address << 1 | is_drum`.
"""

from __future__ import annotations

from array import array
from collections import deque
from collections.abc import Iterator

import numpy as np

from notemill.formats import limits
from notemill.formats.midi_channels import Channel, Device, History
from notemill.formats.smf import SYSEX, Events
from notemill.music import Array, Curve, Notes, Part, Performance
from notemill.storage import Location

_NEVER = 2**62
_LONGEST_TAIL_S = 60.0  # A later end mark or pedal lift is a fault in the file, not part of the music.
_SHORTEST_STUCK_NOTE_S = 0.5
_DRUM_HIT_S = 0.01
_EVENTS_AT_ONCE = 1 << 16
_NOTE_OFF, _NOTE_ON, _CONTROL, _PROGRAM, _WHEEL = 0x80, 0x90, 0xB0, 0xC0, 0xE0


def play(path: Location, events: Events) -> Performance:
    """The keys of `events`, sorted by onset."""
    statuses = (events.messages >> 24) & 0xF0
    limits.require_note_count(path, int(np.count_nonzero((statuses == _NOTE_ON) & (events.messages & 0x7F > 0))))
    player = _Player(events)
    player.run()
    keys, parts = player.finish()
    limits.require_duration(path, keys.end_s)
    repairs = tuple(
        text if count == 1 else f"{text} ({count} times)" for text, count in events.repairs.items() if count
    )
    return Performance(keys.sorted(), parts or (Part(),), repairs)


class _Key:
    """The notes that one track has started on one key and not yet ended."""

    __slots__ = ("offs", "run", "waiting")

    def __init__(self) -> None:
        self.waiting: deque[int] = deque()
        self.run: list[int] = []  # every note since the key was last free
        self.offs: list[int] = []  # and every note-off


class _Player:
    def __init__(self, events: Events) -> None:
        self.events, self.repairs = events, events.repairs
        self.devices: dict[int, Device] = {}
        self.held: dict[int, dict[int, dict[int, _Key]]] = {}  # by channel, pitch and track
        self.programs: dict[tuple[int, int], tuple[float, int]] = {}  # by channel and track: time and program
        self.program_times_s: dict[int, float] = {}
        self.onsets, self.releases, self.sounds = array("q"), array("q"), array("q")

    def _numbered_events(self) -> Iterator[tuple[int, int, int]]:
        for start in range(0, len(self.events.messages), _EVENTS_AT_ONCE):
            block = slice(start, start + _EVENTS_AT_ONCE)
            messages = self.events.messages[block].tolist()
            yield from zip(range(start, block.stop), self.events.tracks[block].tolist(), messages, strict=False)

    def _device(self, port: int) -> Device:
        if port not in self.devices:
            self.devices[port] = Device(self.repairs)
            self.held.update({port << 4 | number: {} for number in range(16)})
        return self.devices[port]

    def run(self) -> None:
        for event, track, message in self._numbered_events():
            port, kind, first, second = message >> 32, message >> 24 & 0xF0, message >> 8 & 0x7F, message & 0x7F
            device = self.devices.get(port) or self._device(port)
            number = message >> 24 & 15
            channel, address = device.channels[number], port << 4 | number
            if kind == _NOTE_ON and second:
                self._strike(event, track, address, channel, first)
            elif kind in (_NOTE_OFF, _NOTE_ON):
                self._release(event, track, address, first)
            elif kind == _CONTROL:
                channel.control(event, first, second)
                if first == 120 or first >= 123:  # All notes off, which every change of mode implies.
                    self._release_all(event, address)
            elif kind == _WHEEL:
                channel.move_wheel(event, second << 7 | first)
            elif kind == _PROGRAM:
                channel.change_program(first)
                self.program_times_s[address] = self.events.times_s[event]
                self.programs[address, track] = (self.events.times_s[event], first)
            elif kind == SYSEX:
                device.system_exclusive(event, self.events.sysex[message & 0xFFFFFF])

    def _strike(self, event: int, track: int, address: int, channel: Channel, pitch: int) -> None:
        program = channel.program
        own = self.programs.get((address, track))
        if own and own[0] == self.program_times_s[address] and channel.has_program:
            program = own[1]  # Tracks that share a channel and choose at the same instant each keep their choice.
        by_track = self.held[address].setdefault(pitch, {})
        key = by_track.get(track) or by_track.setdefault(track, _Key())
        key.waiting.append(len(self.onsets))
        key.run.append(len(self.onsets))
        self.onsets.append(event)
        self.releases.append(_NEVER)
        self.sounds.append(channel.is_drum << 7 | program)

    def _release(self, event: int, track: int, address: int, pitch: int) -> None:
        """Pair note-offs with note-ons, first with first, in the same track if it holds the key."""
        by_track = self.held[address].get(pitch)
        if not by_track:
            return
        owner = track if track in by_track else next(iter(by_track))
        key = by_track[owner]
        self.releases[key.waiting.popleft()] = event
        if key.waiting:
            key.offs.append(event)
            return
        del by_track[owner]
        if not by_track:
            del self.held[address][pitch]

    def _release_all(self, event: int, address: int) -> None:
        for by_track in self.held[address].values():
            for key in by_track.values():
                self._settle(key, event)
        self.held[address].clear()

    def _settle(self, key: _Key, event: int) -> None:
        """With note-offs missing, first-with-first pairs are out of step; each note takes the next note-off."""
        times_s, offs, following = self.events.times_s, key.offs, 0
        for note in key.run:
            while following < len(offs) and times_s[offs[following]] <= times_s[self.onsets[note]]:
                following += 1
            self.releases[note] = offs[following] if following < len(offs) else event

    def finish(self) -> tuple[Notes, tuple[Part, ...]]:
        for address in self.held:
            self._release_all(_NEVER, address)
        if not self.onsets:
            return Notes.of(), ()
        events = self.events
        onsets, releases, sounds = np.array(self.onsets), np.array(self.releases), np.array(self.sounds)
        messages, is_drum = events.messages[onsets], sounds >> 7 > 0
        addresses, pitches = messages >> 32 << 4 | messages >> 24 & 15, messages >> 8 & 0x7F
        offsets = releases.copy()
        for rows in groups(addresses):
            offsets[rows] = _pedalled(self._channel(addresses[rows[0]]), onsets[rows], releases[rows])
        offsets[is_drum] = releases[is_drum]

        onset_s = events.times_s[onsets]
        release_s, offset_s = (
            np.r_[events.times_s, np.inf][ends.clip(max=len(events.times_s))] for ends in (releases, offsets)
        )
        last_key_s = max(onset_s.max(), release_s[np.isfinite(release_s)].max(initial=0))
        ends_s = np.r_[events.track_ends_s, events.times_s]
        end_s = ends_s[ends_s <= last_key_s + _LONGEST_TAIL_S].max()

        keep = _end_restruck_notes(addresses << 15 | sounds << 7 | pitches, onset_s, release_s, offset_s)
        self.repairs["merged a key struck twice at the same instant"] += int(np.sum(~keep & ~is_drum))
        is_stuck = np.isinf(release_s)
        self.repairs["ended a note that is never turned off with the file"] += int(np.sum(is_stuck & keep & ~is_drum))
        release_s[is_stuck] = np.where(onset_s < end_s, end_s, onset_s + _SHORTEST_STUCK_NOTE_S)[is_stuck]
        is_momentary_hit = is_drum & (is_stuck | (release_s == onset_s))
        release_s[is_momentary_hit] = onset_s[is_momentary_hit] + _DRUM_HIT_S
        offset_s = np.where(is_drum, release_s, np.maximum(release_s, np.minimum(offset_s, end_s)))
        self.repairs["dropped a note of no length"] += int(np.sum(keep & (offset_s == onset_s)))
        keep &= offset_s > onset_s

        identities, part = np.unique(
            (events.tracks[onsets] << 13 | addresses << 1 | is_drum)[keep], return_inverse=True
        )
        keys = Notes.of(onset_s, release_s, pitches, offset_s=offset_s, velocity=messages & 0x7F, program=sounds & 0x7F)
        return keys[keep].with_columns(part=part), self._parts(identities.tolist())

    def _channel(self, address: int) -> Channel:
        return self.devices[address >> 4].channels[address & 15]

    def _parts(self, identities: list[int]) -> tuple[Part, ...]:
        curves: dict[int, tuple[Curve, Curve]] = {}
        parts = []
        for identity in identities:
            track, address, is_drum = identity >> 13, identity >> 1 & 0xFFF, bool(identity & 1)
            if address not in curves:
                channel, times_s = self._channel(address), self.events.times_s
                curves[address] = channel.bend_semitones.curve(times_s), channel.gain.curve(times_s)
            bend, gain = curves[address]
            parts.append(Part(self.events.track_names[track], is_drum, Curve() if is_drum else bend, gain))
        return tuple(parts)


def groups(labels: Array) -> list[Array]:
    """The rows that share each label, in their own order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def _pedal_at(pedal: History, events: Array) -> tuple[Array, Array, Array]:
    """For each event: whether the pedal is down, and the events at which it last moved and next moves."""
    moves = np.array([-1, *pedal.events, _NEVER, _NEVER])
    n_moves = np.searchsorted(moves[1:-2], events, side="right")
    return n_moves % 2 == 1, moves[n_moves], moves[n_moves + 1]


def _pedalled(channel: Channel, onsets: Array, releases: Array) -> Array:
    """The event at which each note's damper falls."""
    # Sostenuto holds only the keys that were down when it was pressed; sustain can then take over.
    is_down, pressed, lifted = _pedal_at(channel.sostenuto, releases)
    offsets = np.where(is_down & (pressed > onsets), lifted, releases)
    is_down, _, lifted = _pedal_at(channel.sustain, offsets)
    offsets = np.where(is_down, lifted, offsets)
    silenced = np.array([*channel.silenced, _NEVER])
    return np.minimum(offsets, silenced[np.searchsorted(silenced, onsets)])


def _end_restruck_notes(strings: Array, onset_s: Array, release_s: Array, offset_s: Array) -> Array:
    """Cut each note, in place, where its string is next struck. Returns False for doubles of another note."""
    order = np.argsort(strings, kind="stable")
    is_first = np.r_[True, (np.diff(strings[order]) != 0) | (np.diff(onset_s[order]) > 0)]
    starts = np.flatnonzero(is_first)
    firsts = order[starts]
    next_strike_s = np.r_[np.where(np.diff(strings[firsts]) == 0, onset_s[firsts[1:]], np.inf), np.inf]
    for ends_s in (release_s, offset_s):
        ends_s[firsts] = np.minimum(np.maximum.reduceat(ends_s[order], starts), next_strike_s)
    keep = np.zeros(len(strings), dtype=bool)
    keep[firsts] = True
    return keep
