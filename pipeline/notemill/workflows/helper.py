"""A process that does risky work for another, so that a crash or a hang in a native library costs only that process.

A helper is kept from one input to the next, with its imports, compiled code and SoundFonts. Work and results cross
as pickles, which the Dask worker in the middle never opens: so it imports nothing that its helper does.
"""

from __future__ import annotations

import math
import os
import pickle
import resource
import signal
import subprocess
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, cast

from notemill.errors import NotemillError

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_idle: list[Helper] = []


class HelperDied(Exception):
    def __init__(self, status: int) -> None:
        super().__init__(status)
        self.timed_out = status == -signal.SIGALRM
        self.cause = (signal.strsignal(-status) or "a signal").lower() if status < 0 else f"exit status {status}"


class Helper:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._work: bytes | None = None

    def call(self, work: bytes, argument: bytes, limit_s: float) -> bytes:
        """The pickle of `work(argument)`, where both are pickles. Raises what that raises, or else HelperDied."""
        if self._process is not None and self._process.poll() is not None:  # It died while it was idle.
            self.stop()
        if work != self._work:
            try:
                self._ask(work, None)
            except HelperDied as died:  # No input is to blame for this.
                raise NotemillError(f"A helper process could not start ({died.cause}). See the log above.") from None
            self._work = work
        return self._ask(argument, limit_s)

    def stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            with suppress(OSError):
                self._process.communicate()
        self._process = self._work = None

    def _ask(self, content: bytes, limit_s: float | None) -> bytes:
        self._process = process = self._process or subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as helper; helper.serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_ONE_THREAD | dict(os.environ) | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
        try:
            _send(cast(IO[bytes], process.stdin), (content, limit_s))
            error, result = pickle.load(cast(IO[bytes], process.stdout))
        except (BrokenPipeError, EOFError, pickle.UnpicklingError):
            status = process.wait()
            self.stop()
            raise HelperDied(status) from None
        if error is not None:
            raise error
        return cast(bytes, result)


@contextmanager
def borrowed() -> Iterator[Helper]:
    """A helper for this thread alone."""
    try:
        helper = _idle.pop()
    except IndexError:
        helper = Helper()
    try:
        yield helper
    except BaseException:
        helper.stop()
        raise
    _idle.append(helper)


def stop_idle() -> None:
    """Give back the memory of the helpers that are not in use."""
    with suppress(IndexError):
        while True:
            _idle.pop().stop()


def serve() -> None:
    """The helper's side. It ends when the other side does."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # What a library prints must not be taken for a reply.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    for fatal in (signal.SIGINT, signal.SIGALRM):
        signal.signal(fatal, signal.SIG_DFL)
    with suppress(EOFError, BrokenPipeError):
        while True:
            content, limit_s = pickle.load(requests)
            # The kernel enforces this, so it works on code that never lets go of the interpreter.
            signal.alarm(min(math.ceil(limit_s or 0), 2**31 - 1))
            try:
                if limit_s is None:
                    work, reply = pickle.loads(content), (None, b"")
                else:
                    reply = (None, pickle.dumps(work(pickle.loads(content))))
            except Exception as error:
                signal.alarm(0)
                _send(replies, (_portable(error), b""))
            else:
                signal.alarm(0)
                _send(replies, reply)
    os._exit(0)


def _portable(error: Exception) -> Exception:
    error.add_note("".join(["In the helper process:\n", *traceback.format_tb(error.__traceback__)]))
    try:
        return cast(Exception, pickle.loads(pickle.dumps(error)))
    except Exception:
        return NotemillError(f"{type(error).__name__}: {error}")


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()
