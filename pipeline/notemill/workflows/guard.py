"""Keeping one bad input from stopping a build, whether it raises, crashes or hangs."""

from __future__ import annotations

import logging
import math
import os
import pickle
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

import cloudpickle

from notemill import storage
from notemill.errors import InputError, NotemillError, UsageError
from notemill.pool import Pool
from notemill.workflows import helper

log = logging.getLogger(__name__)
Result = TypeVar("Result")
# The machine or the moment may be to blame for these, so every build tries such an input again.
PASSING_REASONS = frozenset({"crashed", "timeout", "missing", "failed"})
_TIMEOUT_S = 900
_AUDIO_S_PER_TIMEOUT = 180


class Risk(NamedTuple):
    """Work on one input."""

    path: str
    argument: Any
    audio_s: float = 0.0  # More audio earns more time.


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


def map_guarded(
    pool: Pool,
    work: Callable[..., Result],
    batches: Sequence[Sequence[Risk]],
    *shared: Any,
    label: str,
    weights: Sequence[float] | None = None,
) -> list[Result | InputError]:
    """`work(risk.argument, *shared)` for each risk in turn, or the reason to reject its input."""
    call = partial(_call, work, shared)
    if not pool.isolates:
        results = pool.map(lambda batch: list(map(call, batch)), batches, label=label, weights=weights)
        return [result for batch in results for result in batch]
    if batches:
        _ = pool.client  # Connected first, so that it is closed after the helpers are.
        pool.hold("helpers", _stopping_helpers(pool))
    timeout_s = _timeout_s()
    sealed = [
        [(risk.path, cloudpickle.dumps(risk), timeout_s * (1 + risk.audio_s / _AUDIO_S_PER_TIMEOUT)) for risk in batch]
        for batch in batches
    ]
    replies = pool.map(_in_helper, sealed, cloudpickle.dumps(call), pool.is_outside, label=label, weights=weights)
    outcomes = [pickle.loads(reply) for batch in replies for reply in batch]
    for outcome in outcomes:
        is_missing = isinstance(outcome, InputError) and outcome.reason == "missing"
        if pool.is_outside and is_missing and storage.exists(outcome.path):
            raise UsageError(
                f"{outcome.path}: a worker cannot see this file. Put the inputs in an object store, or on a disk that"
                " every worker has at the same path."
            )
    return outcomes


def stop_helpers(pool: Pool) -> None:
    pool.on_each_worker(helper.stop_idle)


@contextmanager
def _stopping_helpers(pool: Pool) -> Iterator[None]:
    try:
        yield
    finally:
        stop_helpers(pool)


def _timeout_s() -> float:
    text = os.environ.get("NOTEMILL_FILE_TIMEOUT_S") or str(_TIMEOUT_S)
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise UsageError(f"NOTEMILL_FILE_TIMEOUT_S is {text!r}. Set it to a number of seconds above 0.")


def _call(work: Callable[..., Result], shared: tuple[Any, ...], risk: Risk) -> Result | InputError:
    return rejecting(risk.path, work, risk.argument, *shared)


def _in_helper(batch: Sequence[tuple[str, bytes, float]], work: bytes, is_outside: bool) -> list[bytes]:
    try:
        with helper.borrowed() as process:
            return [_attempt(process, work, *each) for each in batch]
    except NotemillError as error:
        if is_outside:
            raise NotemillError(f"On the worker at {socket.gethostname()}: {error}") from error
        raise


def _attempt(process: helper.Helper, work: bytes, path: str, risk: bytes, limit_s: float) -> bytes:
    """A first crash may be the doing of an earlier input, or of someone's `kill`, so it takes two to blame this one."""
    for _ in range(2):
        try:
            return process.call(work, risk, limit_s)
        except helper.HelperDied as died:
            if died.timed_out:
                remedy = "Convert or exclude the file, or raise $NOTEMILL_FILE_TIMEOUT_S"
                return pickle.dumps(InputError(path, f"work on it did not end in {limit_s:.0f} s", remedy, "timeout"))
            cause = f"it crashed the process that worked on it, twice ({died.cause})"
    remedy = "Convert or exclude the file; if it is very long, give the workers more memory"
    return pickle.dumps(InputError(path, cause, remedy, "crashed"))
