"""The most that an input may hold. Past a limit the refusal comes before the work."""

from __future__ import annotations

from notemill.errors import InputError
from notemill.storage import Location, open_input

MAX_DURATION_S = 12 * 3600
MAX_CHANNELS = 64
MIN_RATE_HZ, MAX_RATE_HZ = 1_000, 768_000
MAX_NOTES = 2_000_000
MAX_MIDI_BYTES = 32 * 2**20
MAX_SCORE_BYTES = 64 * 2**20
MAX_TEXT_BYTES = 128 * 2**20
MAX_TEXT_LINES = 5_000_000


def require_duration(path: Location, duration_s: float) -> None:
    if duration_s > MAX_DURATION_S:
        cause = f"it lasts {duration_s / 3600:.4g} hours or more, and the limit is {MAX_DURATION_S // 3600} hours"
        raise InputError(path, cause, "If that length is real, split the file; if not, export it again", "too_long")


def require_note_count(path: Location, n_notes: int) -> None:
    if n_notes > MAX_NOTES:
        cause = f"it holds {n_notes:,} notes or more, and the limit is {MAX_NOTES:,}"
        raise InputError(path, cause, "Split it into shorter files", "too_large")


def require_size(path: Location, n_bytes: int, max_bytes: int) -> None:
    if n_bytes > max_bytes:
        cause = f"it holds {n_bytes / 2**20:,.0f} MiB, and the limit for its kind is {max_bytes // 2**20} MiB"
        raise InputError(path, cause, "Check that this is the right file, or split it", "too_large")


def read_limited(path: Location, max_bytes: int) -> bytes:
    """A whole file, unless it is larger than `max_bytes`."""
    with open_input(path) as file:
        if file.seekable():
            require_size(path, file.seek(0, 2), max_bytes)
            file.seek(0)
            return file.read()
        data = file.read(max_bytes + 1)
    require_size(path, len(data), max_bytes)
    return data
