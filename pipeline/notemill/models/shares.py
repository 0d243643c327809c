"""Which tracks a stage of training reads, and how they are shared out. Neither depends on the cluster's size."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from notemill.corpus.track import Track

_HOURS_PER_GROUP = 2
_MOST_GROUPS = 64


def first_hours(tracks: Sequence[Track], hours: float) -> list[Track]:
    """The tracks, in the order given, that begin within so many hours."""
    starts_s = np.cumsum([0, *(track.duration_s for track in tracks[:-1])])
    return list(tracks[: int(np.searchsorted(starts_s, 3600 * hours))])


def sample_hours(tracks: Sequence[Track], hours: float) -> list[Track]:
    """Tracks up to about so many hours. Their ids are hashes, so the order of those is a fair draw."""
    return first_hours(sorted(tracks, key=lambda track: track.track_id), hours)


def in_groups(tracks: Sequence[Track]) -> list[list[Track]]:
    """Tracks dealt into an even number of groups of like length and mix, each a task for a worker."""
    hours = sum(track.duration_s for track in tracks) / 3600
    count = min(len(tracks), 2 * int(np.clip(hours // (2 * _HOURS_PER_GROUP), 1, _MOST_GROUPS // 2)))
    by_length = sorted(tracks, key=lambda track: -track.duration_s)
    return [sorted(by_length[first::count], key=lambda track: track.track_id) for first in range(count)]
