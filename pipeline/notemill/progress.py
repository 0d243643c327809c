"""How long jobs report their progress. Nothing is shown unless a display is installed."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

log = logging.getLogger(__name__)
_LOG_INTERVAL_S = 15
Advance = Callable[[float], None]
Display = Callable[[str, float], AbstractContextManager[Advance]]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


def stage(label: str | None, total: float) -> AbstractContextManager[Advance]:
    """Open a bar of `total` steps, and give the function that advances it. With no label there is no bar."""
    display = _display.get()
    return display(label, total) if display and label and total else nullcontext(lambda _steps: None)


@contextmanager
def shown_by(display: Display) -> Iterator[None]:
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


@contextmanager
def logged(label: str, total: float) -> Iterator[Advance]:
    """The display for a log file: a line at the start, and one now and then."""
    began = last = time.monotonic()
    done = 0.0

    def advance(steps: float) -> None:
        nonlocal done, last
        done += steps
        if (now := time.monotonic()) - last > _LOG_INTERVAL_S and 0 < done < total:
            last, left_s = now, round((now - began) * (total - done) / done)
            log.info("%s: %.0f%%, %d:%02d left", label, 100 * done / total, *divmod(left_s, 60))

    log.info("%s", label)
    yield advance
