"""Writing a SoundFont 2 file, so that FluidSynth can play any set of samples."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from notemill.music import RATE_HZ, UNKNOWN, Array

_GUARD_SAMPLES = 46  # The silence that the format requires after each sample.
_REACH_SEMITONES = 3  # How far a sample is stretched beyond the ends of the set.
_RELEASE, _INSTRUMENT, _KEY_RANGE, _VELOCITY_RANGE, _SAMPLE = 38, 41, 43, 44, 53  # Generator numbers.


@dataclass(frozen=True, eq=False)
class Sample:
    audio: Array  # At 16 kHz, from its attack, within ±1.
    pitch: int
    release_s: float  # The time to fall 100 dB once the key is up.
    program: int = UNKNOWN  # If no sample has one, every program plays them.


def sf2_bytes(samples: Sequence[Sample]) -> bytes:
    """A font with an instrument for each program. Its samples of one pitch are velocity layers, softest first."""
    programs = sorted({sample.program for sample in samples})
    headers: list[bytes] = []
    pcm, generators, instruments, position = [], [], [], 0
    for program in programs:
        instruments.append(struct.pack("<20sH", b"samples %d" % program, len(headers)))
        for sample, keys, velocities in _zones([sample for sample in samples if sample.program == program]):
            end = position + len(sample.audio)
            generators += [
                struct.pack("<HBB", _KEY_RANGE, *keys),
                struct.pack("<HBB", _VELOCITY_RANGE, *velocities),
                struct.pack("<Hh", _RELEASE, round(1200 * np.log2(sample.release_s))),
                struct.pack("<HH", _SAMPLE, len(headers)),
            ]
            places = (position, end, position, end)
            headers.append(struct.pack("<20s5IBbHH", b"note", *places, RATE_HZ, sample.pitch, 0, 0, 1))
            pcm.append(np.pad(np.rint(sample.audio * 32767).astype("<i2"), (0, _GUARD_SAMPLES)).tobytes())
            position = end + _GUARD_SAMPLES
    presets = dict.fromkeys(range(128), 0) if programs == [UNKNOWN] else {p: i for i, p in enumerate(programs)}
    # Each list ends with a spare record, which marks where the last real one stops.
    tables = {
        b"phdr": [struct.pack("<20s3H3I", b"samples", p, 0, i, 0, 0, 0) for i, p in enumerate([*presets, 0])],
        b"pbag": [struct.pack("<HH", i, 0) for i in range(len(presets) + 1)],
        b"pmod": [bytes(10)],
        b"pgen": [*(struct.pack("<HH", _INSTRUMENT, index) for index in presets.values()), bytes(4)],
        b"inst": [*instruments, struct.pack("<20sH", b"EOI", len(headers))],
        b"ibag": [struct.pack("<HH", 4 * i, 0) for i in range(len(headers) + 1)],
        b"imod": [bytes(10)],
        b"igen": [*generators, bytes(4)],
        b"shdr": [*headers, bytes(46)],
    }
    info = [_chunk(b"ifil", struct.pack("<HH", 2, 1)), _chunk(b"isng", b"EMU8000\0"), _chunk(b"INAM", b"notemill\0\0")]
    return _chunk(
        b"RIFF",
        b"sfbk",
        _chunk(b"LIST", b"INFO", *info),
        _chunk(b"LIST", b"sdta", _chunk(b"smpl", *pcm)),
        _chunk(b"LIST", b"pdta", *(_chunk(name, *records) for name, records in tables.items())),
    )


def _zones(samples: Sequence[Sample]) -> Iterator[tuple[Sample, tuple[int, int], tuple[int, int]]]:
    """Each sample, with the first and last key and velocity that play it."""
    layers = {pitch: list(group) for pitch, group in groupby(sorted(samples, key=lambda s: s.pitch), lambda s: s.pitch)}
    pitches = list(layers)
    tops = [*((pitches[i] + pitches[i + 1]) // 2 for i in range(len(pitches) - 1)), pitches[-1] + _REACH_SEMITONES]
    bottoms = [pitches[0] - _REACH_SEMITONES, *(top + 1 for top in tops[:-1])]
    for group, bottom, top in zip(layers.values(), bottoms, tops, strict=True):
        edges = [0, *(30 + 70 * (i + 1) // len(group) for i in range(len(group) - 1)), 128]
        for layer, sample in enumerate(group):
            yield sample, (max(bottom, 0), min(top, 127)), (edges[layer], edges[layer + 1] - 1)


def _chunk(name: bytes, *contents: bytes) -> bytes:
    return b"".join([name, struct.pack("<I", sum(map(len, contents))), *contents])
