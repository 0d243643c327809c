"""Small music and recipes for tests."""

import numpy as np
import pandas as pd

from notemill.formats.midi import midi_bytes
from notemill.music import RATE_HZ, Clip, Notes, hz_to_midi, midi_to_hz
from notemill.workflows.etudes import write_etudes

SMALL_FONT = "TimGM6mb"


def sine_clip(onset_s, release_s, pitch, duration_s=2.0):
    times_s = np.arange(round(duration_s * RATE_HZ)) / RATE_HZ
    audio = 0.5 * np.sin(2 * np.pi * midi_to_hz(pitch) * times_s) * ((times_s >= onset_s) & (times_s < release_s))
    return Clip(audio.astype(np.float32), "given", Notes.of(onset_s, release_s, pitch))


def peak_pitch(audio):
    """The MIDI pitch of the strongest partial."""
    n_fft = 1 << 17
    return float(hz_to_midi(np.abs(np.fft.rfft(audio * np.hanning(len(audio)), n_fft)).argmax() * RATE_HZ / n_fft))


def write_midi(path, notes):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(midi_bytes(notes))
    return path


def midi_recipe(folder, count=3, *, duration_s=4, top="augment = false", source='split = "train"'):
    """Études in `folder/midi`, and a recipe for them."""
    write_etudes(folder / "midi", count, duration_s, seed="tests")
    return write_recipe(folder, top=top, source=source)


def write_recipe(folder, *, top="augment = false", source='split = "train"'):
    fonts = "" if "soundfonts" in source else f'soundfonts = "{SMALL_FONT}"'
    (folder / "recipe.toml").write_text(f'{top}\n[sources.m]\nkind = "midi"\npath = "midi"\n{fonts}\n{source}\n')
    return folder / "recipe.toml"


def table(corpus, name):
    """A table as plain pandas reads it."""
    return pd.read_parquet(corpus / name)


def comparable(corpus, name):
    """A table in a fixed order, with its lists as bytes."""
    rows = table(corpus, name).map(lambda cell: str(cell.tolist()) if isinstance(cell, np.ndarray) else cell)
    return rows.sort_values(list(rows.columns)).reset_index(drop=True)
