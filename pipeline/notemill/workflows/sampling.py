"""Choosing the windows of each input that become tracks."""

from __future__ import annotations

import math
from collections.abc import Sequence

from notemill.keys import key_of, rng_of
from notemill.music import Window

MAX_TRACK_S = 1200  # Longer inputs are cut, which bounds the memory that one track needs.
_EXCERPT_LENGTHS_S = (30, 20, 15, 10, 5)


def choose_windows(keys: Sequence[str], durations_s: Sequence[float], budget_s: float | None) -> list[list[Window]]:
    """Each input whole or, past the budget, excerpts dealt to the inputs in turn.

    An input's excerpts and their order depend on its key alone, so adding a file displaces only a few of them.
    """
    if budget_s is None or sum(durations_s) <= budget_s:
        return [_tiles(duration_s, MAX_TRACK_S) for duration_s in durations_s]
    fits = (s for s in _EXCERPT_LENGTHS_S if sum(min(s, duration_s) for duration_s in durations_s) <= budget_s)
    length_s = next(fits, min(_EXCERPT_LENGTHS_S[-1], budget_s))
    offers = []
    for index, (key, duration_s) in enumerate(zip(keys, durations_s, strict=True)):
        tiles = _tiles(duration_s, length_s)
        turns = rng_of(key, "excerpts").permutation(len(tiles))
        offers += [(int(turn), key_of(key, int(turn)), index, tile) for turn, tile in zip(turns, tiles, strict=True)]
    chosen: list[list[Window]] = [[] for _ in keys]
    for _turn, _draw, index, (start_s, end_s) in sorted(offers):
        if end_s - start_s <= budget_s:
            budget_s -= end_s - start_s
            chosen[index].append((start_s, end_s))
    return [sorted(windows) for windows in chosen]


def _tiles(duration_s: float, longest_s: float) -> list[Window]:
    """Windows of equal length that cover an input, and start on frames."""
    count = max(1, math.ceil(duration_s / longest_s))
    edges_s = [*(round(i * duration_s / count, 2) for i in range(count)), duration_s]
    return [(edges_s[i], edges_s[i + 1]) for i in range(count)]
