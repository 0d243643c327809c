"""Writing a corpus as plain files for other trainers, in MAESTRO's layout."""

from __future__ import annotations

import csv
import io
import json
import logging
import posixpath
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from notemill import storage
from notemill.corpus import schema
from notemill.corpus.reader import Corpus, open_corpus
from notemill.corpus.track import Track
from notemill.errors import UsageError
from notemill.pool import Pool, in_batches
from notemill.registry import suggestion
from notemill.reporting.card import card_markdown
from notemill.reporting.coverage import SPLITS
from notemill.reporting.wording import ORIGINS, counted, duration
from notemill.sources import sidecar
from notemill.sources.discovery import stem_of
from notemill.workflows.cluster import open_pool, use_corpus
from notemill.workflows.export_files import LABEL_SUFFIXES, exported_name, is_partly_labelled, write_tracks

log = logging.getLogger(__name__)
_MARKER = ".notemill-export"
_FORMATS = {"notes": ("midi", "jams"), "melody": ("f0", "jams")}
_COLUMNS = (
    *("track_id", "piece_id", "source", "origin", "licence", "confidence", "labelled_s", "positive_only", "start_s"),
    *("augmented_from", *(column.name for column, _default in schema.CONDITION_COLUMNS)),
)
_ENDINGS = "|".join(map(re.escape, [".wav", ".flac", sidecar.SUFFIX, *LABEL_SUFFIXES.values()]))
_EXPORTED = re.compile(rf"[\w-]+_[0-9a-f]{{20}}({sidecar.PARTLY_LABELLED})?({_ENDINGS})")
_FORMULA = re.compile(r"^(?=\s*[=+\-@＝＋－＠]|[\t\r\n])|(?<=[;\t\r\n])(?=\s*[=+\-@])")
Names = str | Collection[str] | None


@dataclass(frozen=True)
class ExportResult:
    """What an export wrote."""

    folder: str
    n_tracks: int
    hours: float
    unlabelled_hours: float


def export(
    corpus: storage.Location | Corpus,
    out: storage.Location,
    *,
    format: Names = None,
    audio_format: Literal["wav", "flac"] = "wav",
    split: Names = None,
    source: Names = None,
    origin: Names = None,
    min_confidence: float = 0.0,
    augmented: bool = True,
    workers: int | Pool | None = None,
    scheduler: str | None = None,
) -> ExportResult:
    """Write audio, labels, a metadata table and a data set card to the folder `out`, replacing an earlier export.

    `format` is "midi" or "jams" for notes, and "f0" or "jams" for melody; by default both. It and the filters each
    take one name or several. It runs in this process unless it is given `workers` or a `scheduler`.
    """
    corpus, folder = open_corpus(corpus), storage.absolute(out)
    possible = _FORMATS[corpus.manifest.task]
    chosen = _checked(f"format for a {corpus.manifest.task} corpus", format, possible) or list(possible)
    _checked("audio format", audio_format, ("wav", "flac"))
    if not 0 <= min_confidence <= 1:
        raise UsageError(f"A confidence cannot be {min_confidence}. Give one from 0 to 1.")
    columns = {
        "split": _checked("split", split, SPLITS),
        "source": _checked("source", source, corpus.manifest.recipe["sources"]),
        "origin": _checked("origin", origin, ORIGINS),
    }
    filters: dict[str, object] = {name: ", ".join(values) for name, values in columns.items() if values}
    filters |= {"least confidence": min_confidence} if min_confidence else {}
    corpus = corpus.filter(min_confidence=min_confidence, **{name: each for name, each in columns.items() if each})
    if not augmented:
        corpus, filters = corpus.filter(augmented_from=None), filters | {"augmented": "no"}
    corpus = corpus.filter(track_id={track.track_id for track in corpus if track.row["labelled_s"] > 0})
    if not len(corpus):
        raise UsageError(f"{corpus.store.root}: no labelled track passes these filters. Loosen them.")

    _claim(folder)
    tracks = list(corpus)
    with open_pool(workers, scheduler, default_workers=0) as pool:
        use_corpus(pool, corpus.store, build_id=corpus.manifest.build_id)
        if pool.is_outside and not all(pool.map(storage.exists, [f"{folder}/{_MARKER}"])):
            raise UsageError(f"{folder}: a worker cannot see this folder. Export to an object store or a shared disk.")
        batches = pool.map(write_tracks, in_batches(tracks), folder, chosen, audio_format, label="Exporting")
    rows = [_metadata(track, chosen, audio_format) for track in tracks]
    by_track = (passages for batch in batches for passages in batch)
    gaps = [(row["audio_filename"], *gap) for row, passages in zip(rows, by_track, strict=True) for gap in passages]
    by_column = {name: {str(index): row[name] for index, row in enumerate(rows)} for name in rows[0]}
    contents = {
        "metadata.csv": csv_text(list(rows[0]), (row.values() for row in rows)),
        "metadata.json": json.dumps(by_column),
        "unlabelled.csv": csv_text(["audio_filename", "start_s", "end_s"], gaps),
        "README.md": card_markdown(corpus, formats=chosen, audio_format=audio_format, filters=filters),
    }
    for name, text in contents.items():
        storage.write_bytes(f"{folder}/{name}", text.encode())
    suffixes = [f".{audio_format}", sidecar.SUFFIX, *(LABEL_SUFFIXES[name] for name in chosen)]
    _remove_stale(folder, {exported_name(track) + suffix for track in tracks for suffix in suffixes})

    unlabelled_s = sum(end_s - start_s for _file, start_s, end_s in gaps)
    if n_partly := sum(map(is_partly_labelled, tracks)):
        log.warning(
            "Only partly labelled: %s, with %s unlabelled. That is not silence: see Limits in README.md.",
            *(counted(n_partly, "track"), duration(unlabelled_s)),
        )
    return ExportResult(folder, len(tracks), corpus.hours, unlabelled_s / 3600)


def csv_text(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    """CSV in which an apostrophe keeps text from becoming a formula, even if the table is split at semicolons."""
    sink = io.StringIO()
    writer = csv.writer(sink)
    writer.writerow(header)
    writer.writerows([_FORMULA.sub("'", cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    return sink.getvalue()


def _checked(what: str, given: Names, known: Collection[str]) -> list[str]:
    names = [given] if isinstance(given, str) else list(dict.fromkeys(given or ()))
    for name in names:
        if name not in known:
            raise UsageError(f"{name!r} is no {what}. {suggestion(name, known)}")
    return names


def _claim(folder: str) -> None:
    storage.require_folder(folder)
    fs, path = storage.filesystem(folder)
    names = [posixpath.basename(entry.rstrip("/")) for entry in fs.ls(path, detail=False)] if fs.exists(path) else []
    if _MARKER not in names and any(not name.startswith(".") for name in names):
        raise UsageError(f"{folder}: this is not an export, and it is not empty. Choose a new or empty folder.")
    storage.write_bytes(f"{folder}/{_MARKER}", b"The next export to this folder replaces this one.\n")


def _remove_stale(folder: str, written: Collection[str]) -> None:
    """Remove an earlier export's tracks, or a glob would find a piece that has since moved to another split."""
    for split in SPLITS:
        fs, path = storage.filesystem(f"{folder}/{split}")
        for entry in fs.ls(path, detail=False) if fs.exists(path) else ():
            if _EXPORTED.fullmatch(name := posixpath.basename(entry)) and f"{split}/{name}" not in written:
                fs.rm_file(entry)


def _metadata(track: Track, formats: Collection[str], audio_format: str) -> dict[str, Any]:
    """MAESTRO's seven columns first. Paths of inputs are left out, since an export is made to be passed on."""
    name, row = exported_name(track), track.row
    labels = {f"{each}_filename": name + LABEL_SUFFIXES[each] for each in formats}
    return {
        "canonical_composer": None,
        "canonical_title": stem_of(row["path"]),
        "split": row["split"],
        "year": None,
        "midi_filename": None,
        "audio_filename": f"{name}.{audio_format}",
        "duration": track.duration_s,
        **labels,
        **{column: row[column] for column in _COLUMNS},
    }
