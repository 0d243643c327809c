"""A small folder of mixed files, as a new user might have, and what `init` and `run` make of it."""

import functools
import os

import numpy as np
import pyarrow as pa
import soundfile

import notemill
from helpers import SMALL_FONT, write_midi
from notemill.corpus import schema
from notemill.corpus.manifest import Manifest
from notemill.corpus.reader import Corpus
from notemill.corpus.shards import Layout, as_stored, parquet_bytes, write_track
from notemill.corpus.store import Store
from notemill.dsp.compose import piano_etude
from notemill.dsp.synthesis import render_notes
from notemill.keys import rng_of
from notemill.music import RATE_HZ, Notes

SMALL_MODEL = "\n[train]\nlandmarks = 40\nmax_examples = 3000\npenalties = [1.0]\n"


def etude(name, duration_s=8):
    return piano_etude(rng_of("show", name), duration_s)


def tune(name, n_notes=14):
    pitches = 62 + rng_of("show", name).integers(-6, 8, n_notes)
    onsets_s = 0.2 + 0.45 * np.arange(n_notes)
    return Notes.of(onsets_s, onsets_s + 0.35, pitches, program=73)


def write_audio(path, audio):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio, RATE_HZ)
    return path


def write_recording(path, notes):
    return write_audio(path, render_notes(notes, SMALL_FONT))


def write_table(path, notes):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, np.c_[notes.onset_s, notes.release_s, notes.pitch], "%g", "\t")


def with_rubato(notes):
    return notes.retimed(lambda times_s: 1.2 * times_s + 0.8 * np.sin(times_s / 2))


def write_mixed_folder(music):
    for number in range(5):
        write_midi(music / f"midi/piece {number}.mid", etude(number))
    (music / "midi/broken.mid").write_bytes(b"not music")
    for name in ("take1", "take2", "take3"):
        write_recording(music / f"recordings/{name}.wav", etude(name))
        write_table(music / f"recordings/{name}.tsv", etude(name))
    write_recording(music / "recordings/concert.flac", with_rubato(etude("concert", 16)))
    write_midi(music / "recordings/concert.mid", etude("concert", 16))
    write_recording(music / "radio/broadcast.flac", etude("broadcast"))
    (music / "cover.jpg").write_bytes(b"\xff\xd8\xff")
    return music


def mixed_run(tmp_path_factory):
    """A folder with music/, recipe.toml and out/. It is made once in each test process: do not write to it."""
    return _mixed_run(tmp_path_factory.getbasetemp() / "mixed")


@functools.cache
def _mixed_run(folder):
    music = write_mixed_folder(folder / "music")
    (folder / "recipe.toml").write_text(notemill.init(music) + SMALL_MODEL)
    notemill.run(folder / "recipe.toml", folder / "out", workers=0)
    return folder


def corpus_of(folder, clips, *, task="notes", rejects=(), **columns):
    """A corpus of these very clips, with no recipe behind it. `columns` give a value for each track."""
    store, rows = Store(os.fspath(folder)), []
    for number, clip in enumerate(clips):
        named = {"source": "mine", "split": "train", "path": f"/music/{number}.wav", "piece_id": f"piece{number}"}
        named |= {name: values[number] for name, values in columns.items()}
        ids = {"track_id": f"{number:020x}", "source": named["source"], "split": named["split"]}
        row, _files = write_track(store, as_stored(clip), Layout((), pedal=False), **ids)
        defaults = {column.name: default for column, default in schema.CONDITION_COLUMNS}
        rows.append(dict.fromkeys(schema.TRACKS.names) | defaults | {"start_s": 0.0} | row | named)
    store.write("rejects.parquet", parquet_bytes(pa.Table.from_pylist(list(rejects), schema.REJECTS)))
    manifest = Manifest.model_construct(
        build_id="0" * 16,
        created="2020-01-01",
        notemill_version=notemill.__version__,
        task=task,
        frame_labels="release",
        recipe={"sources": dict.fromkeys(row["source"] for row in rows)},
        counts={"notes": sum(row["n_notes"] for row in rows), "rejects": len(rejects)},
        tables={"rejects": ["rejects.parquet"]},
    )
    return Corpus(store, manifest, tuple(rows))
