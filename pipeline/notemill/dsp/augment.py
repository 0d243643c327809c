"""Variants of a clip, with its labels moved along with its audio."""

from __future__ import annotations

import posixpath
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
import soxr
from pydantic import AfterValidator, Field

from notemill.dsp import acoustics
from notemill.errors import InputError, UsageError
from notemill.formats.audio import read_audio
from notemill.keys import rng_of
from notemill.music import RATE_HZ, Array, Clip, frame_count
from notemill.settings import RecipePaths, Settings, Share

_PIANO_PROGRAMS = range(6)  # Acoustic and electric.
_KEY_NOISE_DB = (-30, -12)


def _ascending(bounds: list[float]) -> list[float]:
    if bounds[0] > bounds[1]:
        raise ValueError(f"must go from low to high. Write {bounds[::-1]}")
    return bounds


_Range = Annotated[list[float], Field(min_length=2, max_length=2), AfterValidator(_ascending)]


class AugmentSettings(Settings):
    """How training tracks are varied. Each clean track is kept, and gains `copies` variants."""

    copies: Annotated[int, Field(ge=0, le=100)] = 1
    """How many variants to make of each training track."""
    pitch_shift_semitones: Annotated[int, Field(ge=0, le=6)] = 3
    """Variants are resampled by a whole number of semitones, up to this many either way."""
    detune: Share = 0.5
    """The share of variants that are also resampled by less than half a semitone."""
    detune_percent: _Range = Field(default=[0.5, 2.0])
    """The range of that change of speed, up or down. At most 2.5, so that every note keeps its name."""
    key_noise: Share = 0.6
    """The share of variants whose rendered piano notes get the thump of their keys, which SoundFonts lack."""
    room: Share = 0.9
    """The share of variants that are played in a room."""
    room_responses: RecipePaths = Field(default_factory=list)
    """Files or folders of impulse responses to use as rooms. Left out, rooms are generated."""
    microphone: Share = 0.9
    """The share of variants that pass through a microphone."""
    microphone_responses: RecipePaths = Field(default_factory=list)
    """Files or folders of impulse responses to use as microphones. Left out, microphones are generated."""
    noise: Share = 0.9
    """The share of variants that get noise."""
    noise_recordings: RecipePaths = Field(default_factory=list)
    """Files or folders of noise, with no music in them. Left out, noise is generated."""
    snr_db: _Range = Field(default=[20.0, 55.0])
    """The range of the music's level over the noise."""

    def model_post_init(self, _context: Any) -> None:
        if self.detune_percent[0] < 0 or self.detune_percent[1] > 2.5:
            raise ValueError("detune_percent must lie from 0 to 2.5, or notes would sound nearer another pitch")


# The user's own files, for each key of AugmentSettings that names some: (location, digest), in the digests' order.
Library = Mapping[str, Sequence[tuple[str, str]]]
LIBRARY_KEYS = ("room_responses", "microphone_responses", "noise_recordings")


def augment(clip: Clip, settings: AugmentSettings, library: Library, key: str, copy: int) -> Clip:
    """Variant number `copy` of a clip. Each step has its own seed, so turning one off leaves the others' draws."""
    shifts = [0, *(s for s in range(-settings.pitch_shift_semitones, settings.pitch_shift_semitones + 1) if s)]
    # Copies take turns through the shifts, so that twelve copies at ±6 give each shift once.
    turns = rng_of(key, "shift").permutation(shifts[1:] or shifts)
    rng = rng_of(key, copy, "detune")
    least, most = settings.detune_percent
    detune_percent = rng.choice([-1, 1]) * rng.uniform(least, most) * (rng.random() < settings.detune)
    clip = resample(clip, int(turns[(copy - 1) % len(turns)]), round(float(detune_percent), 3) + 0.0)
    for name, step in _STEPS.items():
        rng = rng_of(key, copy, name)
        if rng.random() < getattr(settings, name):
            clip = step(clip, settings, library, rng)
    return clip


def resample(clip: Clip, semitones: int, detune_percent: float = 0.0) -> Clip:
    """Play a clip faster or slower, so that a higher clip is also a shorter one."""
    clip = clip.under(pitch_shift_semitones=semitones, detune_percent=detune_percent)
    speed = 2 ** (semitones / 12) * (1 + detune_percent / 100)
    if speed == 1:
        return clip
    audio = soxr.resample(clip.audio, RATE_HZ * speed, RATE_HZ)
    before = np.rint(np.arange(frame_count(len(audio))) * speed).astype(int).clip(0, clip.n_frames - 1)
    return replace(
        clip,
        audio=audio,
        notes=clip.notes.retimed(lambda times_s: times_s / speed).transposed(semitones),
        f0_hz=None if clip.f0_hz is None else clip.f0_hz[before] * speed,
        confidence=None if clip.confidence is None else clip.confidence[before],
        labelled=None if clip.labelled is None else clip.labelled[before],
    )


def _add_key_noise(clip: Clip, _settings: AugmentSettings, _library: Library, rng: np.random.Generator) -> Clip:
    keys = clip.notes[np.isin(clip.notes.program, _PIANO_PROGRAMS)]
    if clip.origin != "rendered" or not len(keys):
        return clip
    level_db = round(float(rng.uniform(*_KEY_NOISE_DB)), 1)
    return _with_noise(clip, acoustics.key_noise(keys, len(clip.audio), rng), level_db).under(key_noise_db=level_db)


def _add_room(clip: Clip, _settings: AugmentSettings, library: Library, rng: np.random.Generator) -> Clip:
    return _filtered(clip, "room", library.get("room_responses", ()), acoustics.room, rng)


def _add_microphone(clip: Clip, _settings: AugmentSettings, library: Library, rng: np.random.Generator) -> Clip:
    return _filtered(clip, "microphone", library.get("microphone_responses", ()), acoustics.microphone, rng)


def _add_noise(clip: Clip, settings: AugmentSettings, library: Library, rng: np.random.Generator) -> Clip:
    snr_db = round(float(rng.uniform(settings.snr_db[0], settings.snr_db[1])), 1)
    if files := library.get("noise_recordings"):
        name, recording = _pick(files, rng)
        noise = recording.take(rng.integers(len(recording)) + np.arange(len(clip.audio)), mode="wrap")
    else:
        name, noise = "generated", acoustics.noise(len(clip.audio), rng)
    return _with_noise(clip, noise, -snr_db).under(noise=name, snr_db=snr_db)


_STEPS = {"key_noise": _add_key_noise, "room": _add_room, "microphone": _add_microphone, "noise": _add_noise}


def _with_noise(clip: Clip, noise: Array, level_db: float) -> Clip:
    gain = clip.audio.std() / max(float(noise.std()), 1e-9) * 10 ** (level_db / 20)
    return replace(clip, audio=clip.audio + np.float32(gain) * noise)


def _filtered(
    clip: Clip,
    condition: str,
    files: Sequence[tuple[str, str]],
    generate: Callable[[np.random.Generator], tuple[Array, dict[str, float]]],
    rng: np.random.Generator,
) -> Clip:
    drawn: dict[str, float] = {}
    if files:
        name, measured = _pick(files, rng)
        response = acoustics.from_direct_sound(measured)
    else:
        name, (response, drawn) = "generated", generate(rng)
    audio = acoustics.convolve(clip.audio, response)
    audio *= clip.audio.std() / max(float(audio.std()), 1e-12)
    return replace(clip, audio=audio).under(**{condition: name}, **drawn)


def _pick(files: Sequence[tuple[str, str]], rng: np.random.Generator) -> tuple[str, Array]:
    location, digest = files[int(rng.integers(len(files)))]
    return posixpath.basename(location), _read(location, digest)


@lru_cache(maxsize=8)
def _read(location: str, _digest: str) -> Array:
    try:
        audio = read_audio(location, channel=0)
        if not audio.any():
            raise InputError(location, "it is silent", "Remove it from the [augment] folder")
    except InputError as error:  # The fault is the recipe's, so it must not become a reject of some other file.
        raise UsageError(str(error)) from error
    return audio
