"""A collection's own splits, from a table such as MAESTRO's."""

from __future__ import annotations

import csv
import io
import posixpath
import re
from collections.abc import Sequence
from dataclasses import replace

from notemill.errors import InputError, UsageError
from notemill.formats.audio import AUDIO_SUFFIXES
from notemill.formats.midi import MIDI_SUFFIXES
from notemill.formats.text import read_text
from notemill.music import Split
from notemill.sources.base import Input
from notemill.sources.discovery import folded

SPLIT_NAMES: dict[str, Split] = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("validation", "valid", "val", "dev"), "validation"),
    **dict.fromkeys(("test", "testing"), "test"),
}
_FILE_COLUMNS = ("audio_filename", "midi_filename", "path", "file", "filename", "file_name")
_SEPARATORS = ",;\t|"


def with_listed_splits(found: Sequence[Input | InputError], table: str) -> list[Input | InputError]:
    """Give each input the split of its row. One with no row is rejected, since any guess might be a test piece."""
    splits = read_splits(table)

    def placed(item: Input) -> Input | InputError:
        parts = folded(item.path).split("/")
        endings = ("/".join(parts[first:]) for first in range(len(parts)))
        listed = (splits.get(ending) or splits.get(_without_suffix(ending)) for ending in endings)
        if split := next(filter(None, listed), None):
            return replace(item, split=split)
        cause = f"{posixpath.basename(table)} gives it no split"
        return InputError(item.path, cause, "Add a row for it, or put it in another source", "no_split")

    return [placed(item) if isinstance(item, Input) else item for item in found]


def read_splits(table: str) -> dict[str, Split]:
    """Splits by each file's name as the table gives it, with and without its extension."""
    splits: dict[str, Split] = {}
    for cells in _rows(table):
        if (split := SPLIT_NAMES.get(folded(cells.get("split", "").strip()))) is None:
            continue
        for name in filter(None, (cells.get(column, "").strip() for column in _FILE_COLUMNS)):
            name = posixpath.normpath(folded(name).replace("\\", "/"))
            if splits.get(name, split) != split:
                raise UsageError(f"{table}: {name} is in both {splits[name]} and {split}. Keep one row.")
            splits[name] = split
    bare = {_without_suffix(name): split for name, split in splits.items()}
    for name, split in splits.items():
        if bare.get(_without_suffix(name)) != split:  # a.wav and a.mid differ, so a.flac could be either.
            bare.pop(_without_suffix(name), None)
    return bare | splits


def _without_suffix(name: str) -> str:
    """The "1" of "op.1" is part of the name."""
    return posixpath.splitext(name)[0] if name.endswith(AUDIO_SUFFIXES + MIDI_SUFFIXES) else name


def _rows(table: str) -> list[dict[str, str]]:
    """Each row's cells by column name. Titles above the header are passed over."""
    try:
        lines = read_text(table).split("\n")
        for number, line in enumerate(lines):
            for separator in _SEPARATORS if "split" in folded(line) else ():
                (names,) = csv.reader([line], delimiter=separator, skipinitialspace=True)
                header = [re.sub(r"[\s-]+", "_", folded(name).strip()) for name in names]
                if "split" in header and not set(header).isdisjoint(_FILE_COLUMNS):
                    body = io.StringIO("\n".join(lines[number + 1 :]))
                    return list(csv.DictReader(body, header, restval="", delimiter=separator, skipinitialspace=True))
    except InputError as error:
        raise UsageError(f"splits: {error}") from error
    except csv.Error as error:
        raise UsageError(f"splits: {table}: {error}") from error
    raise UsageError(f"{table}: a table of splits needs a column `split`, and one of {', '.join(_FILE_COLUMNS)}.")
