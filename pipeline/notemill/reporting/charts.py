"""The geometry of the page's charts, in percent. The template draws them, so they follow its size and colours."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from notemill.reporting.wording import duration

_LEAP_SEMITONES = 3
_CURVE_MIDDLE, _CURVE_HEIGHT = 47, 55  # They leave room for the scores above it and the ticks below.
_LEAST_SPAN = 0.02


@dataclass(frozen=True)
class Columns:
    """A column chart. Each column has a tick, a tooltip and a height for each series."""

    series: Sequence[str]
    columns: Sequence[tuple[str, str, Sequence[float]]]
    top: str  # The value at the chart's full height.


def columns(
    names: Sequence[str], ticks: Sequence[str], series: Mapping[str, ArrayLike], show: Callable[[float], str]
) -> Columns:
    """Series that are zero throughout are left out."""
    kept = {name: np.asarray(values, float) for name, values in series.items() if np.any(values)}
    top = round_up(max((values.max() for values in kept.values()), default=1.0))
    return Columns(
        list(kept),
        [
            (
                tick,
                f"{name}: " + ", ".join(f"{show(values[i])} {label}" for label, values in kept.items()),
                [round(100 * values[i] / top, 1) for values in kept.values()],
            )
            for i, (name, tick) in enumerate(zip(names, ticks, strict=True))
        ],
        show(top),
    )


def bars(seconds: Mapping[str, Mapping[str, float]], most: int) -> list[dict[str, Any]]:
    """Rows of stacked bars. Beyond `most`, the last rows become one."""
    rows = [(name, dict(parts)) for name, parts in seconds.items()]
    if len(rows) > most:
        rest = [parts for _name, parts in rows[most - 1 :]]
        keys = dict.fromkeys(key for parts in rest for key in parts)
        rows[most - 1 :] = [(f"{len(rest):,} others", {key: sum(parts.get(key, 0) for parts in rest) for key in keys})]
    longest_s = max(sum(parts.values()) for _name, parts in rows)
    return [
        {
            "name": name,
            "total": duration(sum(parts.values())),
            "parts": [
                (key, round(100 * value / longest_s, 2), duration(value)) for key, value in parts.items() if value
            ],
        }
        for name, parts in rows
    ]


def curve(values: Sequence[float]) -> list[tuple[float, float]]:
    """Points from the top left. The axis spans at least two points in a hundred, so that noise looks small."""
    middle, span = (max(values) + min(values)) / 2, max(max(values) - min(values), _LEAST_SPAN)
    return [
        (100 * (i + 0.5) / len(values), _CURVE_MIDDLE - _CURVE_HEIGHT * (value - middle) / span)
        for i, value in enumerate(values)
    ]


def round_up(value: float) -> float:
    """The next round number, for the top of an axis."""
    power = 10.0 ** math.floor(math.log10(value))
    return next(step * power for step in (1, 1.5, 2, 3, 4, 5, 6, 8, 10) if step * power >= value * (1 - 1e-9))


def melody_path(melody: Sequence[float]) -> str:
    """An SVG path with frames along x and pitch along y, broken at rests and leaps."""
    steps = zip([0.0, *melody], melody, strict=False)
    return "".join(
        f"{'L' if abs(pitch - before) < _LEAP_SEMITONES else 'M'}{frame} {pitch}"
        for frame, (before, pitch) in enumerate(steps)
        if pitch
    )
