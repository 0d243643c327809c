"""What controllers and system exclusive messages do to a MIDI channel, under GM, GM2, GS and XG."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from notemill.music import Curve

DEFAULT_GAIN = 100 / 127

_DRUM_CHANNEL = 9
_BEND_RANGE, _FINE_TUNING, _COARSE_TUNING, _NO_PARAMETER = (0, 0), (0, 1), (0, 2), (127, 127)
_CENTRE = 8192
_GM2_DRUM_BANK, _GM2_MELODY_BANK, _XG_EFFECT_BANKS, _XG_DRUM_BANK = 120, 121, (64, 126), 127
_SCALE_TUNING = "ignored a tuning table: notes are in equal temperament"


@dataclass(slots=True)
class History:
    """The changes of one control, by event number."""

    value: float
    events: list[int] = field(default_factory=list)
    values: list[float] = field(default_factory=list)

    def set(self, event: int, value: float) -> None:
        if value != self.value:
            self.value = value
            self.events.append(event)
            self.values.append(value)

    def curve(self, times_s: np.ndarray) -> Curve:
        """The control against time, keeping only the last of simultaneous changes."""
        changes_s = times_s[np.array(self.events, dtype=np.int64)]
        is_last = np.diff(changes_s, append=np.inf) > 0
        return Curve(changes_s[is_last], np.array(self.values, dtype=np.float64)[is_last])


class Channel:
    """The state of one of a device's 16 channels, with the history of its pedals, bend and gain."""

    def __init__(self, device: Device, number: int) -> None:
        self.device, self.number = device, number
        self.sustain, self.sostenuto = History(False), History(False)
        self.bend_semitones, self.gain = History(0.0), History(DEFAULT_GAIN)
        self.silenced: list[int] = []  # events that stop every sound at once
        self.reset(0)

    def reset(self, event: int) -> None:
        self.program = self.bank = 0
        self.has_program = False
        self.is_drum, self.is_drum_by_bank = self.number == _DRUM_CHANNEL, False
        self.volume, self.key_shift = 100, 0
        self.parameters: dict[tuple[int, int], int] = {
            _BEND_RANGE: 2 << 7,
            _FINE_TUNING: _CENTRE,
            _COARSE_TUNING: _CENTRE,
        }
        self._reset_controllers(event)

    def _reset_controllers(self, event: int) -> None:
        self.wheel, self.expression = _CENTRE, 127
        self.selected: tuple[int, int] = _NO_PARAMETER
        self.is_registered = True  # Data entry goes to a registered parameter, not a maker's own.
        self.sustain.set(event, False)
        self.sostenuto.set(event, False)
        self.refresh(event)

    def refresh(self, event: int) -> None:
        range_semitones, range_cents = divmod(self.parameters[_BEND_RANGE], 128)
        wheel = (self.wheel - _CENTRE) / _CENTRE * (range_semitones + range_cents / 100)
        tuning = (self.parameters[_COARSE_TUNING] >> 7) - 64 + (self.parameters[_FINE_TUNING] - _CENTRE) / _CENTRE
        self.bend_semitones.set(event, wheel + tuning + self.key_shift + self.device.key_shift + self.device.tuning)
        self.gain.set(event, self.volume / 127 * (self.expression / 127) * self.device.volume)

    def move_wheel(self, event: int, position: int) -> None:
        self.wheel = position
        self.refresh(event)

    def change_program(self, program: int) -> None:
        """A bank that was selected takes effect now."""
        self.program, self.has_program, standard = program, True, self.device.standard
        is_xg_kit = self.bank == _XG_DRUM_BANK and standard != "GS"  # In GS that bank holds MT-32 instruments.
        if self.bank == _GM2_DRUM_BANK or is_xg_kit or (self.bank in _XG_EFFECT_BANKS and standard == "XG"):
            self.is_drum = self.is_drum_by_bank = True
        elif self.bank == _GM2_MELODY_BANK:
            self.is_drum = False
        elif self.is_drum_by_bank:
            self.is_drum, self.is_drum_by_bank = self.number == _DRUM_CHANNEL, False

    def control(self, event: int, controller: int, value: int) -> None:
        match controller:
            case 64:
                self.sustain.set(event, value >= 64)
            case 66:
                self.sostenuto.set(event, value >= 64)
            case 7:
                self.volume = value
                self.refresh(event)
            case 11:
                self.expression = value
                self.refresh(event)
            case 0:  # bank select
                self.bank = value
            case 101:  # registered parameter, high and low byte
                self.selected, self.is_registered = (value, self.selected[1]), True
            case 100:
                self.selected, self.is_registered = (self.selected[0], value), True
            case 98 | 99:  # a maker's own parameter
                self.is_registered = False
            case 6 | 38 | 96 | 97 if self.is_registered and self.selected in self.parameters:
                # Data entry: high byte, low byte, increment and decrement.
                old, step = self.parameters[self.selected], 1 if self.selected == _FINE_TUNING else 128
                new = {6: value << 7, 38: old & ~127 | value, 96: old + step, 97: old - step}[controller]
                self.parameters[self.selected] = new if 0 <= new < 1 << 14 else old
                self.refresh(event)
            case 120:  # all sound off
                self.silenced.append(event)
            case 121:
                self._reset_controllers(event)


class Device:
    """The synthesiser on one MIDI port."""

    def __init__(self, repairs: Counter[str]) -> None:
        self.repairs = repairs
        self.standard = "GM"
        self.key_shift, self.tuning, self.volume = 0, 0.0, 1.0
        self.channels = [Channel(self, number) for number in range(16)]

    def system_exclusive(self, event: int, message: bytes) -> None:
        match list(message[:64].removesuffix(b"\xf7")):
            case data if max(data, default=128) > 127:
                return
            case [0x7E, _, 0x09, 0x01 | 0x03]:
                self._reset(event, "GM")
            case [0x7F, _, 0x04, 0x01, _, high]:
                self.volume = high / 127
            case [0x7F, _, 0x04, 0x03, low, high]:
                self.tuning = ((high << 7 | low) - _CENTRE) / _CENTRE
            case [0x7F, _, 0x04, 0x04, _, high]:
                self.key_shift = high - 64
            case [0x7E | 0x7F, _, 0x08, *_]:
                self.repairs[_SCALE_TUNING] = 1
            case [0x41, _, 0x42, 0x12, *body, _]:
                self._roland(event, body)
            case [0x43, _, 0x4C, *body]:
                self._yamaha(event, body)
            case _:
                return
        for channel in self.channels:
            channel.refresh(event)

    def _reset(self, event: int, standard: str) -> None:
        self.standard = standard
        self.key_shift, self.tuning, self.volume = 0, 0.0, 1.0
        for channel in self.channels:
            channel.reset(event)

    def _roland(self, event: int, body: list[int]) -> None:
        match body:
            case [0x40 | 0x00, 0x00, 0x7F, _]:
                self._reset(event, "GS")
            case [0x40, 0x00, 0x00, *nibbles] if len(nibbles) == 4:
                self.tuning = _master_tuning(nibbles)
            case [0x40, 0x00, 0x04, volume]:
                self.volume = volume / 127
            case [0x40, 0x00, 0x05, shift]:
                self.key_shift = shift - 64
            case [0x40, block, address, value, *_] if block >> 4 == 1:
                # Roland numbers the drum channel 0, ahead of the others.
                channel = self.channels[(_DRUM_CHANNEL, *range(9), *range(10, 16))[block & 15]]
                if address == 0x15:
                    channel.is_drum = value > 0
                elif address == 0x16:
                    channel.key_shift = value - 64
                elif 0x40 <= address <= 0x4B:
                    self.repairs[_SCALE_TUNING] = 1

    def _yamaha(self, event: int, body: list[int]) -> None:
        match body:
            case [0x00, 0x00, 0x7E | 0x7F, _]:
                self._reset(event, "XG")
            case [0x00, 0x00, 0x00, *nibbles] if len(nibbles) == 4:
                self.tuning = _master_tuning(nibbles)
            case [0x00, 0x00, 0x04, volume]:
                self.volume = volume / 127
            case [0x00, 0x00, 0x06, shift]:
                self.key_shift = shift - 64
            case [0x08, number, 0x07, mode] if number < 16:
                self.channels[number].is_drum = mode > 0
            case [0x08, number, 0x08, shift] if number < 16:
                self.channels[number].key_shift = shift - 64


def _master_tuning(nibbles: list[int]) -> float:
    """Semitones from four nibbles that count tenths of a cent around 1024."""
    return (sum((nibble & 15) << 4 * place for place, nibble in enumerate(reversed(nibbles))) - 1024) / 1000
