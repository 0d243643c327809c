"""Études composed at random: music that belongs to nobody, for the demo, the tests and the starter model.

They aim at what makes real music hard to transcribe (octaves, repeated notes, runs, pedal, soft inner voices) more
than at being good to hear.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from notemill.music import Array, Notes

_MAJOR, _MINOR = (0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 11)
_BARS_PER_PHRASE = 2
_Event = tuple[float, float, int]  # beat in the bar, length in beats, pitch


@dataclass(frozen=True)
class _Bar:
    """One harmony, and how one hand or voice is to play it."""

    rng: np.random.Generator
    beats: int
    step: float  # Beats between the hand's quickest notes.
    centre: int
    scale: Array  # Every pitch of the key.
    chord: Array  # Every pitch of the harmony.

    def near(self, pitches: Array, pitch: float, count: int = 1) -> list[int]:
        """`count` of `pitches`, upward from the one nearest `pitch`."""
        first = min(int(np.abs(pitches - pitch).argmin()), len(pitches) - count)
        return [int(each) for each in pitches[first : first + count]]

    def pulses(self, step: float) -> Array:
        return np.arange(0, self.beats - 1e-6, step)


def _melody(bar: _Bar) -> Iterator[_Event]:
    beat, pitch = 0.0, bar.centre + int(bar.rng.integers(-4, 5))
    while beat < bar.beats - 1e-6:
        length = min(bar.step * bar.rng.choice([1, 1, 1, 2, 2, 3, 4]), bar.beats - beat)
        leap = bar.rng.choice([-7, -4, -2, -2, -1, 0, 0, 1, 2, 2, 4, 7]) + 0.2 * (bar.centre - pitch)
        (pitch,) = bar.near(bar.chord if beat % 1 == 0 and bar.rng.random() < 0.6 else bar.scale, pitch + leap)
        if bar.rng.random() > 0.06:
            yield beat, length, pitch + int(bar.rng.random() < 0.05)
        beat += length


def _doubled_melody(bar: _Bar) -> Iterator[_Event]:
    """In octaves, thirds or sixths, or as the top of a chord."""
    below = [(12,), (12,), (3.5,), (8.5,), (4, 8), (5, 12), (4, 8, 12)][bar.rng.integers(7)]
    for beat, length, pitch in _melody(bar):
        under = bar.chord if len(below) > 1 else bar.scale
        for each in {pitch, *(pitch - 12 if gap == 12 else bar.near(under, pitch - gap)[0] for gap in below)}:
            yield beat, length, each


def _run(bar: _Bar) -> Iterator[_Event]:
    pitches = [bar.scale, bar.scale, np.arange(128), bar.chord][bar.rng.integers(4)]
    place, direction = int(np.abs(pitches - bar.centre).argmin()), bar.rng.choice([-1, 1])
    for beat in bar.pulses(bar.step):
        yield beat, bar.step, int(pitches[place])
        if bar.rng.random() < 0.18 or abs(pitches[place] - bar.centre) > 14:
            direction = -direction if abs(pitches[place] - bar.centre) <= 14 else np.sign(bar.centre - pitches[place])
        place = int(np.clip(place + direction, 0, len(pitches) - 1))


def _figure(bar: _Bar) -> Iterator[_Event]:
    """An Alberti bass, a broken chord, a tremolo or a trill."""
    shapes = [(0, 2, 1, 2), (0, 1, 2), (0, 2, 3, 4, 3, 2), (0, 2, 4, 5), (0, 3), (3, 1, 2, 0), (0, 1)]
    shape = shapes[bar.rng.integers(len(shapes))]
    pitches = bar.near(bar.scale if shape == (0, 1) else bar.chord, bar.centre - 6, 6)
    for index, beat in enumerate(bar.pulses(bar.step)):
        yield beat, bar.step, pitches[shape[index % len(shape)]]


def _chords(bar: _Bar) -> Iterator[_Event]:
    step = max(bar.step, 0.5) * bar.rng.choice([1, 1, 2, 4])
    roll = 0.06 * (bar.rng.random() < 0.1)
    pitches = bar.near(bar.chord, bar.centre - 5, int(bar.rng.integers(2, 5)))
    for beat in bar.pulses(step):
        if bar.rng.random() < 0.3:
            pitches = bar.near(bar.chord, bar.centre + int(bar.rng.integers(-9, 1)), len(pitches))
        yield from ((beat + roll * i, min(step, bar.beats - beat), pitch) for i, pitch in enumerate(pitches))


def _stride(bar: _Bar) -> Iterator[_Event]:
    (bass,) = bar.near(bar.chord, bar.centre - 12)
    chord = bar.near(bar.chord, bar.centre + 2, int(bar.rng.integers(2, 4)))
    for beat in range(bar.beats):
        low = [bass, bass - 12][: int(bar.rng.integers(1, 3))]
        yield from ((beat, 1, pitch) for pitch in (chord if beat % (2 + bar.beats % 2) else low))


def _line(bar: _Bar) -> Iterator[_Event]:
    """A chorale's voice: the harmony's nearest note, now and then with a passing note."""
    beat = 0.0
    while beat < bar.beats:
        length = min(bar.rng.choice([0.5, 1, 1, 1, 2, 2]), bar.beats - beat)
        yield beat, length, bar.near(bar.scale if beat % 1 else bar.chord, bar.centre + int(bar.rng.integers(-4, 5)))[0]
        beat += length


_Texture = Callable[[_Bar], Iterator[_Event]]
_UPPER: Sequence[_Texture] = (_melody, _melody, _doubled_melody, _doubled_melody, _run, _figure, _chords)
_LOWER: Sequence[_Texture] = (_figure, _figure, _chords, _chords, _stride, _melody, _doubled_melody, _run, _line)


def piano_etude(rng: np.random.Generator, duration_s: float) -> Notes:
    """Two hands, sometimes an inner voice, and in most pieces the pedal."""

    def hands() -> list[tuple[_Texture, int, int]]:
        upper, lower = int(np.clip(rng.normal(75, 8), 58, 98)), int(np.clip(rng.normal(51, 7), 30, 68))
        voices = [
            (_UPPER[int(rng.integers(len(_UPPER)))], upper, 8),
            (_LOWER[int(rng.integers(len(_LOWER)))], lower, -4),
        ]
        return [*voices, (_line, (upper + lower) // 2, -8)][: 2 + (rng.random() < 0.25)]

    notes, bar_lines_s = _compose(rng, duration_s, hands, legato=(0.45, 1.08), spread_s=0.008)
    notes = _one_hand_a_key(notes.with_columns(part=0, program=0))
    pedal_share = rng.choice([0.0, 0.5, 1.0, 1.0])
    is_down = rng.random(len(bar_lines_s) + 1) < pedal_share
    bar = np.searchsorted(bar_lines_s, notes.release_s - 0.03)
    lifts_s = np.r_[bar_lines_s, duration_s][bar] + 0.03
    offsets_s = np.where(is_down[bar], np.maximum(lifts_s, notes.release_s), notes.release_s)
    return _one_hand_a_key(notes.with_columns(offset_s=offsets_s)).excerpt(0, duration_s).sorted()


def ensemble_etude(rng: np.random.Generator, duration_s: float) -> Notes:
    """One to five voices, each a part of its own and mostly legato. All have program 0, for a recipe to replace."""
    centres = rng.permutation([48, 57, 64, 71, 79])[: rng.choice([1, 2, 3, 4, 4, 4, 5])] + rng.integers(-3, 4)
    textures = (_line,) if rng.random() < 0.5 else (_line, _line, _melody, _melody, _run, _figure)

    def voices() -> list[tuple[_Texture, int, int]]:
        return [(textures[rng.integers(len(textures))], int(centre), 15) for centre in centres]

    notes, _bar_lines_s = _compose(rng, duration_s, voices, legato=(0.85, 1.0), spread_s=0.015, slowest_bpm=50)
    return _one_hand_a_key(notes.with_columns(program=0)).excerpt(0, duration_s).sorted()


def _compose(
    rng: np.random.Generator,
    duration_s: float,
    draw_voices: Callable[[], list[tuple[_Texture, int, int]]],
    *,
    legato: tuple[float, float],
    spread_s: float,
    slowest_bpm: float = 60,
) -> tuple[Notes, Array]:
    """Notes, and the times of the bar lines. Each phrase draws its voices afresh: (texture, centre, accent)."""
    beat_s, beats = 60 / (slowest_bpm * rng.uniform(1, 2.3)), int(rng.choice([2, 3, 4]))
    tonic, mode, loudness = rng.integers(12), _MAJOR if rng.random() < 0.6 else _MINOR, rng.uniform(42, 85)
    now_s, bar_lines_s, rows = 0.3, [], []
    while now_s < duration_s:
        tonic += rng.choice([0, 0, 0, 5, 7, 3])
        level = loudness + rng.normal(0, 10)
        steps = [step for step in (1, 0.5, 0.5, 1 / 3, 0.25, 0.25, 1 / 6) if step * beat_s > 0.075]
        voices = [(*voice, rng.choice(steps), rng.triangular(legato[0], 1, legato[1])) for voice in draw_voices()]
        for _ in range(_BARS_PER_PHRASE):
            degrees = rng.choice([0, 0, 1, 2, 3, 3, 4, 4, 5, 6]) + 2 * np.arange(3 + (rng.random() < 0.3))
            classes = (np.arange(128) - tonic) % 12
            scale, chord = (np.flatnonzero(np.isin(classes, kept)) for kept in (mode, np.take(mode, degrees % 7)))
            rubato_s = beat_s * rng.uniform(0.93, 1.09)
            for part, (texture, centre, accent, step, held) in enumerate(voices):
                for beat, length, pitch in texture(_Bar(rng, beats, step, centre, scale, chord)):
                    onset_s = now_s + beat * rubato_s + rng.normal(0, spread_s)
                    length_s = max(0.05, length * rubato_s * held * rng.uniform(0.94, 1.04))
                    rows.append((onset_s, onset_s + length_s, pitch, level + accent + rng.normal(0, 7), part))
            now_s += beats * rubato_s
            bar_lines_s.append(now_s)
    onsets_s, releases_s, pitches, velocities, parts = np.array(rows).T
    notes = Notes.of(onsets_s, releases_s, pitches, velocity=velocities.clip(18, 120), part=parts)
    return notes[(notes.pitch >= 21) & (notes.pitch <= 108)], np.array(bar_lines_s)


def _one_hand_a_key(notes: Notes) -> Notes:
    """Within a part, a key is not struck twice at once, and striking it again ends the note before."""

    def next_strikes_s(ordered: Notes) -> Array:
        same = (np.diff(ordered.pitch) == 0) & (np.diff(ordered.part) == 0)
        return np.r_[np.where(same, ordered.onset_s[1:], np.inf), np.inf]

    notes = notes[np.lexsort((notes.onset_s, notes.pitch, notes.part))]
    notes = notes[next_strikes_s(notes) - notes.onset_s > 0.07]
    limits_s = next_strikes_s(notes)
    releases_s = np.minimum(notes.release_s, limits_s - 0.015)
    offsets_s = np.where(notes.offset_s > notes.release_s, np.minimum(notes.offset_s, limits_s), releases_s)
    return notes.with_columns(release_s=releases_s, offset_s=offsets_s)
