"""Tracking the pitch of solo recordings."""

from __future__ import annotations

from collections.abc import Sequence

from notemill import storage
from notemill.dsp.f0 import HIGHEST_HZ, LOWEST_HZ, Tracker, check_settings, track_f0
from notemill.formats.audio import Channel, read_audio
from notemill.formats.labels import f0_csv_bytes
from notemill.workflows.each_file import convert_each


def f0(
    audio: storage.Location | Sequence[storage.Location],
    out: storage.Location,
    *,
    channel: Channel = None,
    lowest_hz: float = LOWEST_HZ,
    highest_hz: float = HIGHEST_HZ,
    tracker: Tracker = "swipe",
    confidence: bool = False,
) -> list[str]:
    """Write `out/NAME.csv` for each audio file, folder or glob, and give the files written.

    Rows are `seconds,Hz` every 10 ms, with minus the best guess where unvoiced. `confidence` adds a third column.
    """
    check_settings(lowest_hz, highest_hz, tracker)

    def convert(path: str) -> bytes:
        track = track_f0(read_audio(path, channel=channel), lowest_hz=lowest_hz, highest_hz=highest_hz, tracker=tracker)
        table = f0_csv_bytes(track.signed_hz)
        if not confidence:
            return table
        return b"".join(b"%s,%.3f\n" % row for row in zip(table.splitlines(), track.confidence.tolist(), strict=True))

    return convert_each(audio, out, ".csv", convert, label="Tracking F0")
