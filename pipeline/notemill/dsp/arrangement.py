"""New instruments for a tune and its backing, so that one MIDI file gives many timbres. Programs count from 0."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from notemill.music import Array, Notes, Part, Performance

SAXOPHONES, BRASS, WOODWINDS = (64, 65, 66, 67), (56, 57, 59, 60), (68, 69, 71, 72, 73, 74, 75, 77, 79)
# Each family is as likely as the next. Patches that sound several pitches at once, as organs do, are left out.
LEAD_FAMILIES = (
    SAXOPHONES,
    SAXOPHONES,
    BRASS,
    WOODWINDS,
    (40, 41, 42, 21, 22, 110),  # bowed strings and free reeds
    (52, 53, 54, 80, 81, 82, 85),  # voices and synthesisers
    (0, 0, 1, 4, 5, 11, 12),  # struck
    (24, 25, 26, 27, 29, 30, 105, 107),  # plucked
)
STRUCK_BACKING = (0, 0, 1, 2, 4, 5, 6, 7, 11, 24, 25, 25, 26, 27, 28, 45, 46)
HELD_BACKING = (16, 17, 18, 19, 29, 44, 48, 48, 49, 49, 50, 60, 61, 88, 89, 90)
BASSES = (32, 32, 33, 34, 35, 38, 39, 43)
_KICK, _SNARES, _CYMBALS, _FILLS = 36, (37, 38, 39, 40), (42, 42, 44, 46, 51, 51, 54, 69), (45, 47, 49, 50, 63, 64)


def lead_program(rng: np.random.Generator) -> int:
    return int(rng.choice(LEAD_FAMILIES[rng.integers(len(LEAD_FAMILIES))]))


def arranged_backing(
    backing: Performance, pitched: Array, tune: Notes, duration_s: float, rng: np.random.Generator
) -> Performance:
    """Give each `pitched` key's part a new instrument, and perhaps add a second, a bass, drums and the `tune`."""
    keys, parts = backing.keys[pitched], backing.parts
    palette = HELD_BACKING if rng.random() < 0.3 else STRUCK_BACKING * 2 + HELD_BACKING
    layers = [backing.keys[~pitched], _played_by(keys, rng.choice(palette, len(parts))[keys.part])]
    added = []
    if rng.random() < 0.4:
        doubling = _played_by(keys, np.full(len(keys), rng.choice(HELD_BACKING + STRUCK_BACKING)))
        added.append((Part("doubling"), doubling.transposed(int(rng.choice([0, 0, 12])))))
    if rng.random() < 0.12:  # An orchestra often plays along with its singer.
        along = tune.with_columns(program=rng.choice((0, 40, 48, 49, 73)), velocity=rng.integers(45, 75))
        added.append((Part("tune"), along.transposed(int(rng.choice([0, 12])))))
    if rng.random() < 0.65:
        added.append((Part("bass"), _bass_line(keys, rng)))
    if rng.random() < 0.55 and pitched.all():
        added.append((Part("drums", is_drum=True), _drums(duration_s, rng)))
    for index, (_part, notes) in enumerate(added):
        layers.append(notes.with_columns(part=len(parts) + index))
    everything = Notes.concatenate(layers)
    on_keyboard = (everything.pitch >= 0) & (everything.pitch < 128)
    return replace(backing, keys=everything[on_keyboard].sorted(), parts=(*parts, *(part for part, _ in added)))


def under_tune(keys: Notes, pitched: Array, tune: Notes) -> Notes:
    """Move `pitched` keys down by octaves, out of the tune's register."""
    octaves = np.ceil((keys.pitch - np.median(tune.pitch) - 2).clip(0) / 12).astype(np.int64)
    return keys.with_columns(pitch=keys.pitch - 12 * octaves * pitched)


def _played_by(keys: Notes, programs: Array) -> Notes:
    """An instrument that does not fade would turn a pedalled run into a cluster."""
    longest_s = keys.release_s + np.where(np.isin(programs, HELD_BACKING), 0.3, np.inf)
    return keys.with_columns(program=programs, offset_s=np.minimum(keys.offset_s, longest_s))


def _bass_line(keys: Notes, rng: np.random.Generator) -> Notes:
    """The notes that are the lowest within a beat or so, an octave or two down and one at a time."""
    keys = keys.sorted()
    firsts, lasts = (np.searchsorted(keys.onset_s, keys.onset_s + reach_s) for reach_s in (-0.4, 0.4))
    lowest = np.array([keys.pitch[first:last].min() for first, last in zip(firsts, lasts, strict=True)])
    bass = keys[keys.pitch == lowest]
    ends_s = np.minimum(bass.onset_s + rng.uniform(0.4, 2), np.r_[bass.onset_s[1:], np.inf][: len(bass)])
    bottom = int(rng.integers(28, 38))
    pitch = bottom + (bass.pitch - bottom) % 12
    return Notes.of(bass.onset_s, ends_s, pitch, velocity=rng.integers(80, 125), program=rng.choice(BASSES))


def _drums(duration_s: float, rng: np.random.Generator) -> Notes:
    """A loose backbeat. It ignores the song's tempo, which a model that hears a frame at a time cannot tell."""
    eighths_s = np.arange(0, duration_s, rng.uniform(0.18, 0.4))
    beat, loudest = np.arange(len(eighths_s)) % 4, rng.uniform(70, 127)
    chances: dict[int, Array | float] = {
        _KICK: np.where(beat == 0, 0.95, 0.15),
        int(rng.choice(_SNARES)): np.where(beat == 2, 0.9, 0.05),
        int(rng.choice(_CYMBALS)): 0.9,
        int(rng.choice(_FILLS)): 0.06,
    }
    hits = []
    for key, chance in chances.items():
        times_s = eighths_s[rng.random(len(beat)) < chance]
        velocity = loudest * rng.uniform(0.7, 1, len(times_s))
        hits.append(Notes.of(times_s, times_s + 0.1, key, velocity=velocity, program=0))
    return Notes.concatenate(hits)
