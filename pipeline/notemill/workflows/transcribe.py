"""Transcribing audio files."""

from __future__ import annotations

from collections.abc import Sequence

from notemill import storage
from notemill.formats.audio import read_audio
from notemill.formats.labels import f0_csv_bytes
from notemill.formats.midi import midi_bytes
from notemill.models.base import Transcriber
from notemill.models.store import load_model
from notemill.workflows.each_file import convert_each


def transcribe(
    audio: storage.Location | Sequence[storage.Location],
    out: storage.Location,
    *,
    model: storage.Location | Transcriber | None = None,
) -> list[str]:
    """Write `out/NAME.mid` for each audio file, or `out/NAME.csv` from a melody model. Gives the files written."""
    transcriber = load_model(model)

    def convert(path: str) -> bytes:
        heard = transcriber.hear(read_audio(path))
        return midi_bytes(heard.notes, heard.part_names) if heard.f0_hz is None else f0_csv_bytes(heard.f0_hz)

    return convert_each(audio, out, ".csv" if transcriber.task == "melody" else ".mid", convert, label="Transcribing")
