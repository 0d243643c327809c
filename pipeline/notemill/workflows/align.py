"""Aligning a score's file to a recording's."""

from __future__ import annotations

import posixpath

from notemill import storage
from notemill.dsp.papers.alignment_features import FEATURES
from notemill.dsp.score_alignment.aligner import Alignment, align_score
from notemill.errors import UsageError
from notemill.formats.audio import read_audible
from notemill.formats.midi import MIDI_SUFFIXES, midi_bytes
from notemill.formats.scores import read_score
from notemill.models.base import Transcriber
from notemill.models.store import load_model
from notemill.registry import suggestion
from notemill.sources.discovery import suffix_of

DEFAULT_FEATURES = "onsets"
_SEPARATORS = {".tsv": "\t", ".txt": "\t", ".csv": ","}


def align(
    audio: storage.Location,
    score: storage.Location,
    out: storage.Location | None = None,
    *,
    model: storage.Location | Transcriber | None = None,
    features: str = DEFAULT_FEATURES,
    table: storage.Location | None = None,
) -> Alignment:
    """Move a score's notes onto a recording, and write them to `out`: a MIDI file, or a table if it is named like one.

    `table` names a further table, which has each note's confidence. The wrong score raises InputError.
    """
    if features != DEFAULT_FEATURES and features not in FEATURES:
        known = [DEFAULT_FEATURES, *FEATURES]
        raise UsageError(f"There are no alignment features {features!r}. {suggestion(features, known)}")
    outputs = [file for file in (out, table) if file is not None]
    for file in outputs:
        _check_output(file, inputs=(audio, score))
    listener = load_model(model)
    if listener.task != "notes":
        raise UsageError(f"Model {listener.model_id} hears only a melody. Align with a notes model, or leave it out.")
    notes, samples = read_score(score), read_audible(audio).audio
    alignment = align_score(samples, notes, listener.hear, features=FEATURES.get(features))
    alignment.require_match(audio, score)
    for file in outputs:
        separator = _SEPARATORS.get(suffix_of(str(file)))
        storage.write_bytes(file, _table_bytes(alignment, separator) if separator else midi_bytes(alignment.notes))
    return alignment


def _check_output(file: storage.Location, inputs: tuple[storage.Location, ...]) -> None:
    if storage.absolute(file) in map(storage.absolute, inputs):
        raise UsageError(f"{file}: the result would replace an input. Give it another name.")
    storage.require_folder(posixpath.dirname(storage.absolute(file)))
    if suffix_of(str(file)) not in (*MIDI_SUFFIXES, *_SEPARATORS):
        raise UsageError(
            f"{file}: aligned notes are written as MIDI or as a table. End the name in .mid, .tsv or .csv."
        )


def _table_bytes(alignment: Alignment, separator: str) -> bytes:
    notes = alignment.notes
    header = ("# " if separator == "\t" else "") + separator.join(["onset", "offset", "note", "confidence", "written"])
    line = separator.join(["{:.3f}", "{:.3f}", "{}", "{:.3f}", "{:.3f}"])
    columns = (notes.onset_s, notes.release_s, notes.pitch, notes.confidence, alignment.written_s)
    rows = (line.format(*row) for row in zip(*(column.tolist() for column in columns), strict=True))
    return "".join(f"{row}\n" for row in (header, *rows)).encode()
