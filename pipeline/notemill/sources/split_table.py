"""A collection's own splits, from a table such as MAESTRO's."""

from __future__ import annotations

import csv
import io
import posixpath
from collections.abc import Sequence
from dataclasses import replace

from notemill.errors import InputError, UsageError
from notemill.formats.text import read_text
from notemill.music import Split
from notemill.sources.base import Input
from notemill.sources.discovery import folded

SPLIT_NAMES: dict[str, Split] = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("validation", "valid", "val", "dev"), "validation"),
    **dict.fromkeys(("test", "testing"), "test"),
}
_FILE_COLUMNS = ("audio_filename", "midi_filename", "path", "file", "filename")


def with_listed_splits(found: Sequence[Input | InputError], table: str) -> list[Input | InputError]:
    """Give each input the split of its row. One with no row is rejected, since any guess might be a test piece."""
    splits = read_splits(table)

    def placed(item: Input) -> Input | InputError:
        parts = folded(item.path).split("/")
        endings = ("/".join(parts[first:]) for first in range(len(parts)))
        listed = (splits.get(ending) or splits.get(posixpath.splitext(ending)[0]) for ending in endings)
        if split := next(filter(None, listed), None):
            return replace(item, split=split)
        cause = f"{posixpath.basename(table)} gives it no split"
        return InputError(item.path, cause, "Add a row for it, or put it in another source", "no_split")

    return [placed(item) if isinstance(item, Input) else item for item in found]


def read_splits(table: str) -> dict[str, Split]:
    """Splits by each file's name as the table gives it, with and without its extension."""
    try:
        text = read_text(table)
        delimiter = max(",;\t", key=text.partition("\n")[0].count)
        header, *rows = list(csv.reader(io.StringIO(text), delimiter=delimiter)) or [[]]
    except (InputError, csv.Error) as error:
        raise UsageError(f"splits: {error if isinstance(error, InputError) else f'{table}: {error}'}") from error
    header = [folded(name.strip()) for name in header]
    if "split" not in header or set(header).isdisjoint(_FILE_COLUMNS):
        raise UsageError(f"{table}: a table of splits needs a column `split`, and one of {', '.join(_FILE_COLUMNS)}.")
    splits: dict[str, Split] = {}
    for cells in (dict(zip(header, row, strict=False)) for row in rows):
        if (split := SPLIT_NAMES.get(folded(cells.get("split", "").strip()))) is None:
            continue
        for name in filter(None, (cells.get(column, "").strip() for column in _FILE_COLUMNS)):
            name = posixpath.normpath(folded(name).replace("\\", "/"))
            if splits.get(name, split) != split:
                raise UsageError(f"{table}: {name} is in both {splits[name]} and {split}. Keep one row.")
            splits[name] = split
    return {posixpath.splitext(name)[0]: split for name, split in splits.items()} | splits
