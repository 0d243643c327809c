"""Hear a recording that is not at A440 as if it were."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.fft
import soxr

from notemill.dsp.blocks import hear_in_blocks
from notemill.dsp.peaks import vertex
from notemill.music import RATE_HZ, Array, Posteriors, frame_count, hz_to_midi

_WINDOW = 4096
_MOST_WINDOWS = 400
_LOWEST_HZ, _HIGHEST_HZ = 150, 2000  # Above this a piano's partials run sharp.
_CLEAR = 0.15  # How closely the peaks must agree; noise scores near 0 and pure tones 1.
_HARMLESS_CENTS = 12
_PIECE_FRAMES, _OVERLAP_FRAMES = 48_000, 1_000


def tuning_cents(audio: Array) -> float:
    """How far the spectral peaks lie above equal temperament at A440, from −50 to 50; 0 if they do not agree."""
    if len(audio) < _WINDOW:
        return 0.0
    starts = np.linspace(0, len(audio) - _WINDOW, min(_MOST_WINDOWS, 2 * len(audio) // _WINDOW)).astype(int)
    windows = audio[starts[:, None] + np.arange(_WINDOW)] * np.hanning(_WINDOW).astype(np.float32)
    first, last = (round(hz * _WINDOW / RATE_HZ) for hz in (_LOWEST_HZ, _HIGHEST_HZ))
    level = np.log(np.abs(scipy.fft.rfft(windows)[:, first - 1 : last + 1]) + 1e-9)
    below, here, above = level[:, :-2], level[:, 1:-1], level[:, 2:]
    # In nepers: within 26 dB of the loudest bin, and 17 dB above the usual one.
    floor = np.maximum(level.max(axis=1) - 3, np.median(level, axis=1) + 2)
    peak = (here > below) & (here >= above) & (here > floor[:, None])
    if not peak.any():
        return 0.0
    below, here, above = below[peak], here[peak], above[peak]
    bins = first + np.nonzero(peak)[1] + vertex(below, here, above)[0]
    mean = np.average(np.exp(2j * np.pi * hz_to_midi(bins * RATE_HZ / _WINDOW)), weights=np.exp(here / 2))
    return float(100 * np.angle(mean) / (2 * np.pi)) if abs(mean) > _CLEAR else 0.0


def hear_in_tune(hear: Callable[[Array], Posteriors], audio: Array, cents: float) -> Posteriors:
    """What a notes model makes of the audio resampled into tune, on the original's clock.

    A long recording is heard a piece at a time, as a model's working memory is several times that of its result.
    """
    retuned, n_pieces = partial(_hear_retuned, hear, cents), round(frame_count(len(audio)) / _PIECE_FRAMES)
    return hear_in_blocks(retuned, audio, n_pieces, margin_frames=_OVERLAP_FRAMES) if n_pieces > 1 else retuned(audio)


def _hear_retuned(hear: Callable[[Array], Posteriors], cents: float, audio: Array) -> Posteriors:
    if abs(cents) < _HARMLESS_CENTS:
        return hear(audio)
    stretch = 2 ** (cents / 1200)
    heard = hear(soxr.resample(audio, RATE_HZ, RATE_HZ * stretch))
    n_frames = frame_count(len(audio))
    source = np.minimum(np.rint(np.arange(n_frames) * stretch).astype(int), len(heard.struck) - 1)
    struck = heard.struck[source]
    for frame in np.flatnonzero(np.diff(source) > 1):  # An attack one frame wide must not fall between two.
        struck[frame] = np.maximum(struck[frame], heard.struck[source[frame] + 1])
    notes = heard.notes.retimed(lambda times_s: times_s / stretch)
    return replace(heard, sounding=heard.sounding[source], struck=struck, notes=notes)
