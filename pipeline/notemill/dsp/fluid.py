"""FluidSynth, through pyfluidsynth: a fresh synthesiser for each render, over a font that is loaded once."""

from __future__ import annotations

import contextlib
import io
import threading
import weakref
from collections.abc import Iterator
from ctypes import c_int, c_void_p
from functools import cache, lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from notemill.errors import NotemillError, UsageError
from notemill.music import Array

BLOCK_SAMPLES = 64  # FluidSynth acts on events only between blocks.
MAX_CHANNELS = 256
DRUM_BANK = 128
_N_LOG_LEVELS = 5
_lock = threading.RLock()  # Synthesisers share a font's reference counts.


@cache
def library() -> Any:
    """The pyfluidsynth module."""
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # It announces itself there when $CI is set.
            import fluidsynth
    except (ImportError, OSError) as error:
        raise NotemillError(
            "Rendering MIDI needs the FluidSynth library. Install it with `apt-get install libfluidsynth3` or"
            " `brew install fluid-synth`."
        ) from error
    return fluidsynth


@cache
def _native() -> SimpleNamespace:
    """The calls that pyfluidsynth does not wrap."""
    signatures = {
        "fluid_synth_write_float": (c_void_p, c_int, c_void_p, c_int, c_int, c_void_p, c_int, c_int),
        "fluid_synth_add_sfont": (c_void_p, c_void_p),
        "fluid_synth_remove_sfont": (c_void_p, c_void_p),
        "fluid_synth_pitch_wheel_sens": (c_void_p, c_int, c_int),
        "fluid_synth_pin_preset": (c_void_p, c_int, c_int, c_int),
        "fluid_set_log_function": (c_int, c_void_p, c_void_p),
    }
    calls = {
        name.removeprefix("fluid_").removeprefix("synth_"): library().cfunc(
            name, c_int, *((f"argument{i}", kind, 1) for i, kind in enumerate(kinds))
        )
        for name, kinds in signatures.items()
    }
    for level in range(_N_LOG_LEVELS):  # Its failures come back as return values, and are explained from those.
        calls["set_log_function"](level, None, None)
    return SimpleNamespace(**calls)


class Font:
    """A loaded SoundFont. Only the presets that are played are read into memory."""

    def __init__(self, path: str) -> None:
        self._on_demand = _native().pin_preset is not None
        self._holder = library().Synth(channels=16, **{"synth.dynamic-sample-loading": int(self._on_demand)})
        weakref.finalize(self, self._holder.delete).atexit = False
        self._id = self._holder.sfload(path)
        if self._id < 0:
            raise UsageError(f"{path}: FluidSynth cannot load this as a SoundFont. Give an .sf2 or .sf3 file.")
        self.handle = library().fluid_synth_get_sfont_by_id(self._holder.synth, self._id)

    def has(self, bank: int, program: int) -> bool:
        return bool(library().fluid_sfont_get_preset(self.handle, bank, program))

    def keep_loaded(self, bank: int, program: int) -> None:
        if self._on_demand:
            _native().pin_preset(self._holder.synth, self._id, bank, program)


@lru_cache(maxsize=6)
def load_font(path: str) -> Font:
    return Font(path)


class Player:
    """A dry synthesiser with no history, so that what it renders depends only on what it is sent."""

    def __init__(self, font: Font, rate_hz: int, n_channels: int) -> None:
        options = {
            "synth.reverb.active": 0,
            "synth.chorus.active": 0,
            "synth.polyphony": 384,
            "synth.threadsafe-api": 0,
        }
        self.synth = library().Synth(0.5, rate_hz, 16 * -(-n_channels // 16), **options)
        self._font = font
        self._font_id = _native().add_sfont(self.synth.synth, font.handle)
        self._stereo = np.empty((2, 256 * BLOCK_SAMPLES), dtype=np.float32)
        self._left, self._right = (side.ctypes.data for side in self._stereo)

    def has(self, bank: int, program: int) -> bool:
        return self._font.has(bank, program)

    def select(self, channel: int, bank: int, program: int) -> None:
        if self.has(bank, program):
            self._font.keep_loaded(bank, program)
            self.synth.program_select(channel, self._font_id, bank, program)
        else:  # Otherwise the channel's default preset would play in its place.
            self.synth.program_unset(channel)

    def set_bend_range(self, channel: int, semitones: int) -> None:
        _native().pitch_wheel_sens(self.synth.synth, channel, semitones)

    def mix_into(self, out: Array) -> None:
        """Render the next `len(out)` samples, and add them to `out` in mono."""
        for first in range(0, len(out), self._stereo.shape[1]):
            part = out[first : first + self._stereo.shape[1]]
            _native().write_float(self.synth.synth, len(part), self._left, 0, 1, self._right, 0, 1)
            part += self._stereo[0, : len(part)]
            part += self._stereo[1, : len(part)]

    def close(self) -> None:
        self.synth.all_sounds_off(-1)
        self.mix_into(np.zeros(2 * BLOCK_SAMPLES, dtype=np.float32))  # Voices let go of their samples here.
        for channel in range(self.synth.get_setting("synth.midi-channels")):
            self.synth.program_unset(channel)
        _native().remove_sfont(self.synth.synth, self._font.handle)
        self.synth.delete()


@contextlib.contextmanager
def playing(font_path: str, rate_hz: int, n_channels: int = 1) -> Iterator[Player]:
    with _lock, contextlib.closing(Player(load_font(font_path), rate_hz, n_channels)) as player:
        yield player
