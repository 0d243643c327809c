"""Find the table in a text file: its separator, its rows, and the lines above it."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from typing import SupportsIndex

import numpy as np

from notemill.errors import InputError
from notemill.formats import cells, limits
from notemill.music import Array
from notemill.storage import Location

SEPARATORS = ("\t", ";", "|", ",", " ")

# A backslash starts the frequency range that Audacity writes under a label.
_COMMENT_MARKS = ("#", '"#', "%", "//", "\\")
_SPREADSHEET_ERROR = re.compile(r'"?#(N/A|[A-Z/0]+[!?]|#+[,;\t] *\d)')
_TRAILING_COMMENT = re.compile(r"\s#\s.*")
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "’": "'", "“": '"', "”": '"', "\u200b": None, "\u200e": None})
_SAMPLE_LINES = 200
_MAX_LINE_CHARACTERS = 100_000
_MAX_COLUMNS = 64


@dataclass(frozen=True, slots=True)
class Table:
    path: Location
    separator: str
    preamble: list[str]  # titles, comments and the header, if any
    columns: list[list[str]]
    line_numbers: list[int]
    repairs: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.line_numbers)

    def fault(self, row: SupportsIndex, cause: str, remedy: str = "Correct or delete that line") -> InputError:
        return InputError(self.path, f"line {self.line_numbers[row]}: {cause}", remedy, "bad_labels")

    def numbers(self, column: int, *, what: str, optional: bool = False) -> Array:
        """A column's values; with `optional`, NaN where one is left out."""
        texts = self.columns[column]
        try:
            values = np.array(texts, dtype=np.float64)
            if np.isfinite(values).all():
                return values
        except ValueError:
            self._require_one_decimal_mark(texts)
        values = np.array([cells.number(text) for text in texts], dtype=np.float64)
        for row in np.flatnonzero(np.isnan(values)):
            if not (optional and texts[row].lower() in cells.MISSING):
                cause = f"{texts[row][:40]!r} is not a number" if texts[row] else "a value is missing"
                raise self.fault(row, f"{cause} (column {column + 1}, {what})")
        return values

    def _require_one_decimal_mark(self, texts: list[str]) -> None:
        """Beside "0.5", "1,234" may be a thousand times what it seems, and so may "1.234" beside "0,5"."""
        marks = Counter(mark[1] for text in texts if (mark := re.search(r"([.,])\d*$", text)))
        if len(marks) < 2:
            return
        doubtful = re.compile(rf"[1-9]\d{{0,2}}[{min(marks, key=marks.__getitem__)}]\d{{3}}")
        for row, text in enumerate(texts):
            if doubtful.fullmatch(text):
                cause = f"{text!r} is ambiguous, as the column mixes decimal points and commas"
                raise self.fault(row, cause, "Use one decimal mark and no thousands separator")


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without padding or quotes."""
    if '"' not in line and "'" not in line:
        return line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]
    if separator == " ":
        line = " ".join(line.split())
    parts = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().removeprefix("=").strip("\"' ") for cell in parts]


def parse_table(path: Location, text: str) -> Table:
    """Split `text` into columns of cells. A line inside the table that holds digits is never dropped."""
    if text.count("\n") > limits.MAX_TEXT_LINES:
        cause = f"it has more lines than the limit of {limits.MAX_TEXT_LINES:,}"
        raise InputError(path, cause, "Split it into shorter files", "too_large")
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    lines = text.split("\n")
    if max(map(len, lines)) > _MAX_LINE_CHARACTERS:
        cause = f"a line has over {_MAX_LINE_CHARACTERS:,} characters, so this is not a table of labels"
        raise InputError(path, cause, "Give each note or frame its own line", "bad_labels")
    content = [
        (number, _TRAILING_COMMENT.sub("", line) if "#" in line else line)
        for number, line in enumerate(lines, 1)
        if not _is_blank_or_comment(line)
    ]
    sample = [line for _, line in content[:: len(content) // _SAMPLE_LINES + 1]]
    separator = max(SEPARATORS, key=lambda separator: _fit(sample, separator))
    shapes = _shapes(sample, separator)
    if separator == "\t" and len(shapes) > 1 and len(by_spaces := _shapes(sample, " ")) == 1:
        separator, shapes = " ", by_spaces  # Tabs were doubled here and there to line the columns up.
    if not shapes:
        return Table(path, separator, [line for line in lines if line.strip()], [], [])
    usual = max(reversed(shapes), key=shapes.__getitem__)
    first = _first_row([line for _, line in content], separator, usual)
    preamble = [line for line in lines[: content[first][0] - 1] if line.strip()]

    rows, line_numbers, n_skipped = [], [], 0
    has_digit, headings = re.compile(r"\d").search, {line.strip() for line in preamble}
    for number, line in content[first:]:
        if has_digit(line) and line.strip() not in headings:
            rows.append(split(line, separator)[:_MAX_COLUMNS])
            line_numbers.append(number)
        else:
            n_skipped += 1
    columns = [[row[at] if at < len(row) else "" for row in rows] for at in range(max(map(len, rows), default=0))]
    repairs = (f"skipped {n_skipped} line(s) of text inside the table",) if n_skipped else ()
    return Table(path, separator, preamble, columns, line_numbers, repairs)


def _is_blank_or_comment(line: str) -> bool:
    start = line.lstrip(" \t,;|")
    return not start.strip(' \t,;|"') or (start.startswith(_COMMENT_MARKS) and not _SPREADSHEET_ERROR.match(start))


def _value_columns(row: list[str]) -> frozenset[int]:
    return frozenset(at for at, cell in enumerate(row[:_MAX_COLUMNS]) if cells.is_value(cell))


def _shapes(lines: list[str], separator: str) -> Counter[frozenset[int]]:
    """Which columns hold values, counted over the lines that have at least two."""
    return Counter(shape for line in lines if len(shape := _value_columns(split(line, separator))) >= 2)


def _fit(lines: list[str], separator: str) -> float:
    """How well a separator cuts lines into values: the share of cells that are values, summed over lines."""
    rows = ([cell for cell in split(line, separator)[:_MAX_COLUMNS] if cell] for line in lines)
    counts = ((len(_value_columns(row)), len(row)) for row in rows)
    return sum(n_values / n_cells for n_values, n_cells in counts if n_values >= 2)


def _first_row(lines: list[str], separator: str, usual: frozenset[int]) -> int:
    """Where the rows start. A damaged first row counts, so that it is reported and not taken for a title."""

    def resembles_row(line: str) -> bool:
        row = split(line, separator) + [""] * _MAX_COLUMNS
        n_values = len(_value_columns(row) & usual)
        n_words = sum(row[at].lower() not in cells.MISSING and not re.search(r"\d", row[at]) for at in usual)
        return n_values >= 2 or (n_values == 1 and not n_words)

    first = next(at for at, line in enumerate(lines) if _value_columns(split(line, separator)) >= usual)
    while first and resembles_row(lines[first - 1]):
        first -= 1
    # pandas heads unnamed columns with their numbers.
    names = [cell for cell in split(lines[first], separator) if cell]
    return first + (names == [str(at) for at in range(len(names))] and first + 1 < len(lines))
