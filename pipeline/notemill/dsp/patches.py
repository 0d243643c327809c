"""What a SoundFont really does with a key, found by playing it alone."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from notemill.dsp import fluid
from notemill.music import RATE_HZ, Array, midi_to_hz

# General MIDI's percussion and sound effects: they are played, but have no pitch to label.
UNPITCHED_PROGRAMS = (113, *range(115, 128))
_PROBE_BLOCKS = 100  # 0.4 s
_SILENT_RMS = 1e-5
_BEGUN_DB = -20  # A note has begun once it is this near its loudest.
_MAX_DELAY_S = 0.1
_OCTAVE_KEYS = range(48, 85, 3)


class Patch(NamedTuple):
    """One program's behaviour for each of the 128 pitches."""

    key_shift: int  # What to add to a pitch to get the key that sounds it.
    sounds: Array
    delay_s: Array  # How long after the key goes down the note is heard.


@lru_cache(maxsize=1024)
def probe(font_path: str, program: int) -> Patch:
    tones = np.zeros((128, _PROBE_BLOCKS * fluid.BLOCK_SAMPLES), dtype=np.float32)
    with fluid.playing(font_path, RATE_HZ) as player:
        player.select(0, 0, program)
        for key, tone in enumerate(tones):
            player.synth.noteon(0, key, 90)
            player.mix_into(tone)
            player.synth.all_sounds_off(0)
            player.mix_into(np.zeros(2 * fluid.BLOCK_SAMPLES, dtype=np.float32))
    rms = tones.reshape(128, _PROBE_BLOCKS, -1).std(axis=2)
    loudest = rms.max(axis=1)
    begun = np.argmax(rms >= loudest[:, None] * 10 ** (_BEGUN_DB / 20), axis=1)
    sounds = loudest > _SILENT_RMS
    offsets = [_octave_error(tones[key], key) for key in _OCTAVE_KEYS if sounds[key]]
    key_shift = 0 if program in UNPITCHED_PROGRAMS or not offsets else -int(np.sort(offsets)[len(offsets) // 2])
    keys = np.arange(128) + key_shift
    on_keyboard = (keys >= 0) & (keys < 128)
    delay_s = np.minimum(begun * fluid.BLOCK_SAMPLES / RATE_HZ, _MAX_DELAY_S)
    return Patch(key_shift, sounds[keys.clip(0, 127)] & on_keyboard, delay_s[keys.clip(0, 127)])


def _octave_error(tone: Array, key: int) -> int:
    """-12 or 12 if a tone plainly sounds an octave from its key, as some organs and basses do; else 0."""
    power = np.abs(np.fft.rfft(tone * np.hanning(len(tone)))) ** 2
    halves = np.fft.rfftfreq(len(tone), 1 / RATE_HZ) / (midi_to_hz(key) / 2)
    nearest = np.rint(halves).astype(int)
    power = power * (np.abs(halves - nearest) < 0.15) * (nearest > 0) / power.sum()
    # Odd multiples of half the pitch belong to the octave below. The octave above has only multiples of four.
    if power[nearest % 2 == 1].sum() > 0.25:
        return -12
    return 12 if power[nearest % 4 == 0].sum() > 0.7 and power[nearest % 4 == 2].sum() < 0.005 else 0
