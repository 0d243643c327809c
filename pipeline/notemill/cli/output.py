"""Results go to standard output; progress and warnings go to standard error."""

from __future__ import annotations

import dataclasses
import io
import json
import logging
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from notemill import progress

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: str) -> str:
    """Text with control characters escaped, so that a file's name cannot command the terminal."""
    return _CONTROLS.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def say(text: str = "") -> None:
    print(printable(text))


def fail(message: str) -> None:
    print(f"notemill: {printable(message)}", file=sys.stderr)


def print_json(value: Any) -> None:
    def plain(item: Any) -> Any:
        is_result = dataclasses.is_dataclass(item) and not isinstance(item, type)
        return dataclasses.asdict(item) if is_result else item.tolist()  # The rest are NumPy's.

    print(json.dumps(value, indent=2, default=plain))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, text_columns: int = 1) -> None:
    """Aligned columns: the first `text_columns` to the left, and the rest, which hold numbers, to the right."""
    lines = [[printable(cell) for cell in line] for line in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (cell.ljust(widths[i]) if i < text_columns else cell.rjust(widths[i]) for i, cell in enumerate(line))
        print("  ".join(cells).rstrip())


@contextmanager
def on_terminal(*, quiet: bool) -> Iterator[None]:
    """Show notemill's log messages and progress while the block runs."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every terminal's encoding has every letter.
    logger, handler = logging.getLogger("notemill"), _Messages()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with nullcontext() if quiet else progress.shown_by(_Bars() if sys.stderr.isatty() else progress.logged):
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + printable(record.getMessage()), file=sys.stderr)


class _Bars:
    """Progress bars with the time left. Stages that are open at once share one live display."""

    def __init__(self) -> None:
        self._live: Any = None

    @contextmanager
    def __call__(self, label: str, total: float) -> Iterator[progress.Advance]:
        from rich import progress as bars
        from rich.console import Console

        outermost = self._live is None
        if outermost:
            self._live = bars.Progress(
                bars.TextColumn("{task.description:<34}", markup=False),
                bars.BarColumn(),
                bars.TaskProgressColumn(),
                bars.TimeRemainingColumn(elapsed_when_finished=True),
                console=Console(stderr=True),
                redirect_stdout=False,
                speed_estimate_period=300,
            )
            self._live.start()
        live, task = self._live, self._live.add_task(printable(label), total=total)
        try:
            yield lambda steps: live.advance(task, steps)
            live.update(task, completed=total)
        finally:
            if outermost:
                live.stop()
                self._live = None
