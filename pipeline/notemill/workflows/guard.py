"""Keeping one bad input from stopping a build."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any, TypeVar

from notemill.errors import InputError, NotemillError

log = logging.getLogger(__name__)
Result = TypeVar("Result")


def rejecting(path: str, work: Callable[..., Result], *arguments: Any) -> Result | InputError:
    """The result of work on one input, or the reason to reject it. Faults of the machine or the recipe still raise."""
    try:
        return work(*arguments)
    except InputError as error:
        return error.with_traceback(None)
    except (NotemillError, OSError, MemoryError, ImportError):
        raise
    except Exception as error:
        log.debug("%s failed", path, exc_info=True)
        cause = f"notemill failed on it ({type(error).__name__}: {error})"
        return InputError(path, cause, "Please report this as a bug, with the file", "failed")
