"""How long jobs report their progress. Nothing is shown unless a display is installed."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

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
