"""Rendering parsed notes with FluidSynth, so that audio and labels come from the same notes."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import soxr

from notemill.dsp import fluid, patches, soundfonts
from notemill.music import RATE_HZ, Array, Curve, Notes, Performance, Window

TAIL_S = 1.0
_USUAL_VELOCITY = 80
_SHORTEST_PRESS_S = 0.01  # Over a block, so that a key never comes up before it goes down.
_SHORTEST_RESTRIKE_S = 0.1
_DEFAULT_GAIN = 100 / 127
_SILENT_GAIN = 0.03  # 60 dB down.
_MAX_BEND_SEMITONES = 72
_VOLUME_CONTROLLER = 7
_DULL_PROGRAMS = (0, 1)  # Pianos have too little above 8 kHz to alias; the rest are rendered at twice the rate.
_KEY_UP, _BEND, _GAIN, _KEY_DOWN = range(4)  # The order of events that share a block.


def render_notes(notes: Notes, soundfont: str | None = None, *, duration_s: float | None = None) -> Array:
    """Plain notes as audio. `soundfont` is a name or a path; an unknown program is a piano."""
    font_path = soundfonts.local_file(soundfont or soundfonts.default_name())
    velocity = np.where(notes.velocity > 0, notes.velocity, _USUAL_VELOCITY)
    keys = notes.with_columns(part=0, program=notes.program.clip(0), velocity=velocity)
    keys = keys[(keys.pitch >= 0) & (keys.pitch < 128)]  # A transposed score can run off the keyboard.
    return render(Performance(keys), font_path, notes.end_s + TAIL_S if duration_s is None else duration_s)


def excerpt(performance: Performance, window: Window, *, whole_notes: bool = False) -> Performance:
    """The part of a performance between two times, timed from the first.

    A note that began earlier is struck afresh at the start if `whole_notes`, and is otherwise left out.
    """
    start_s, end_s = window
    keys = performance.keys.excerpt(start_s, end_s)
    if whole_notes:
        keys = keys[keys.release_s > np.where(keys.tied, _SHORTEST_RESTRIKE_S, 0)].with_columns(tied=False)
    else:
        keys = keys[~keys.tied]

    def moved(curve: Curve) -> Curve:
        first, last = np.searchsorted(curve.times_s, window, side="right")
        rows = slice(max(first - 1, 0), last)
        return Curve(np.maximum(curve.times_s[rows] - start_s, 0), curve.values[rows])

    parts = [replace(p, bend_semitones=moved(p.bend_semitones), gain=moved(p.gain)) for p in performance.parts]
    return replace(performance, keys=keys, parts=tuple(parts))


def has_pitch(performance: Performance) -> Array:
    """Which keys are notes, and not drums or sound effects."""
    keys = performance.keys
    return ~_is_drum(performance) & ~np.isin(keys.program, patches.UNPITCHED_PROGRAMS)


def will_sound(performance: Performance, font_path: str) -> Array:
    """Which keys this font has a sound for, on a channel that is not muted for as long as they last."""
    keys = performance.keys
    sounds = np.ones(len(keys), dtype=bool)
    pitched = has_pitch(performance)
    for program in np.unique(keys.program[pitched]):
        rows = pitched & (keys.program == program)
        sounds[rows] = patches.probe(font_path, int(program)).sounds[keys.pitch[rows]]
    for index, part in enumerate(performance.parts):
        if (part.gain.values <= _SILENT_GAIN).any():
            rows = keys.part == index
            n_heard = np.r_[0, np.cumsum(np.r_[_DEFAULT_GAIN, part.gain.values] > _SILENT_GAIN)]
            first = np.searchsorted(part.gain.times_s, keys.onset_s[rows], side="right")
            last = np.searchsorted(part.gain.times_s, keys.offset_s[rows], side="left")
            sounds[rows] &= n_heard[last + 1] > n_heard[first]
    return sounds


def render(performance: Performance, font_path: str, duration_s: float) -> Array:
    """Mono audio at 16 kHz, with no reverberation. Each key is held to its offset, which is all that a pedal does."""
    keys = performance.keys
    drum = _is_drum(performance)
    rate_hz = RATE_HZ if np.isin(keys.program, _DULL_PROGRAMS).all() and not drum.any() else 2 * RATE_HZ
    keys = _as_played(keys, has_pitch(performance), font_path)
    voices, channel_of = np.unique(np.c_[keys.part, keys.program, _lanes(keys)], axis=0, return_inverse=True)
    n_samples = round(duration_s * RATE_HZ)
    n_blocks = -(-n_samples * (rate_hz // RATE_HZ) // fluid.BLOCK_SAMPLES)
    audio = np.zeros(n_blocks * fluid.BLOCK_SAMPLES, dtype=np.float32)
    for first in range(0, len(voices), fluid.MAX_CHANNELS):
        group = voices[first : first + fluid.MAX_CHANNELS]
        with fluid.playing(font_path, rate_hz, len(group)) as player:
            events = [
                _set_up(player, channel, performance, keys[channel_of == first + channel])
                for channel in range(len(group))
            ]
            _play(player, np.concatenate(events), rate_hz, audio)
    return (audio if rate_hz == RATE_HZ else soxr.resample(audio, rate_hz, RATE_HZ))[:n_samples]


def _is_drum(performance: Performance) -> Array:
    return np.array([part.is_drum for part in performance.parts], dtype=bool)[performance.keys.part]


def _as_played(keys: Notes, pitched: Array, font_path: str) -> Notes:
    """The keys to press so that the notes are heard as written: early for a slow patch, and in the right octave."""
    early_s, pitch = np.zeros(len(keys)), keys.pitch.copy()
    for program in np.unique(keys.program[pitched]):
        rows = pitched & (keys.program == program)
        patch = patches.probe(font_path, int(program))
        early_s[rows] = patch.delay_s[pitch[rows]]
        pitch[rows] += patch.key_shift
    return keys.with_columns(onset_s=np.maximum(keys.onset_s - early_s, 0), pitch=pitch)


def _lanes(keys: Notes) -> Array:
    """A number for each key such that keys of one pitch, part and lane never overlap: one key-up would end both."""
    lanes = np.zeros(len(keys), dtype=np.int64)
    free_at_s: dict[tuple[int, int], list[float]] = {}
    order = np.argsort(keys.onset_s, kind="stable")
    columns = (order, keys.part[order], keys.pitch[order], keys.onset_s[order], keys.offset_s[order])
    for row, part, pitch, onset_s, offset_s in zip(*(column.tolist() for column in columns), strict=True):
        ends_s = free_at_s.setdefault((part, pitch), [])
        lane = next((i for i, end_s in enumerate(ends_s) if end_s <= onset_s), len(ends_s))
        ends_s[lane : lane + 1] = [max(offset_s, onset_s + _SHORTEST_PRESS_S)]
        lanes[row] = lane
    return lanes


def _set_up(player: fluid.Player, channel: int, performance: Performance, keys: Notes) -> Array:
    """Prepare a channel for keys of one part and program, and give its events: (time_s, kind, channel, a, b)."""
    part, program = performance.parts[keys.part[0]], int(keys.program[0])
    if part.is_drum:
        player.select(channel, fluid.DRUM_BANK, program if player.has(fluid.DRUM_BANK, program) else 0)
    else:
        player.select(channel, 0, program)
    bends, gain = part.bend_semitones, part.gain
    bend_range = min(math.ceil(np.abs(bends.values).max(initial=1)) + 1, _MAX_BEND_SEMITONES)
    player.set_bend_range(channel, bend_range)
    rows: list[tuple[Any, ...]] = [
        (keys.onset_s, _KEY_DOWN, channel, keys.pitch, keys.velocity),
        (np.maximum(keys.offset_s, keys.onset_s + _SHORTEST_PRESS_S), _KEY_UP, channel, keys.pitch, 0),
        (bends.times_s, _BEND, channel, np.rint(bends.values / bend_range * 8192).clip(-8192, 8191), 0),
        (gain.times_s, _GAIN, channel, np.rint(gain.values * 127).clip(0, 127), 0),
    ]
    return np.concatenate([np.stack(np.broadcast_arrays(*columns), axis=1) for columns in rows])


def _play(player: fluid.Player, events: Array, rate_hz: int, audio: Array) -> None:
    events[:, 0] = np.rint(events[:, 0] * rate_hz / fluid.BLOCK_SAMPLES) * fluid.BLOCK_SAMPLES
    events = events[events[:, 0] < len(audio)].astype(np.int64)
    synth, done = player.synth, 0
    for sample, kind, channel, a, b in events[np.lexsort((events[:, 1], events[:, 0]))].tolist():
        if sample > done:
            player.mix_into(audio[done:sample])
            done = sample
        if kind == _KEY_DOWN:
            synth.noteon(channel, a, b)
        elif kind == _KEY_UP:
            synth.noteoff(channel, a)
        elif kind == _BEND:
            synth.pitch_bend(channel, a)
        else:
            synth.cc(channel, _VOLUME_CONTROLLER, a)
    player.mix_into(audio[done:])
