"""Folders of composed études."""

from __future__ import annotations

from notemill import storage
from notemill.dsp.compose import ensemble_etude, piano_etude
from notemill.formats.midi import midi_bytes
from notemill.keys import rng_of


def write_etudes(folder: storage.Location, count: int, duration_s: float, *, seed: str, ensemble: bool = False) -> None:
    """Write `count` MIDI files. The same arguments give the same bytes."""
    compose = ensemble_etude if ensemble else piano_etude
    for number in range(1, count + 1):
        notes = compose(rng_of(seed, number), duration_s)
        storage.write_bytes(f"{folder}/etude-{number:03}.mid", midi_bytes(notes))
