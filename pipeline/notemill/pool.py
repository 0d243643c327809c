"""Functions mapped over Dask workers, or run in this process when there is no cluster."""

from __future__ import annotations

import math
import socket
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

from notemill import progress
from notemill.errors import NotemillError
from notemill.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future

Item = TypeVar("Item")
Result = TypeVar("Result")
_MAX_BATCHES = 64
_MAX_BATCH_SIZE = 200


class Pool:
    """Runs `function(item, *shared)` for each item. Results keep the items' order, whatever the number of workers.

    `connect` gives a Dask client, and is not called until there is work. What the pool holds is let go with `exits`.
    """

    def __init__(
        self,
        connect: Callable[[], Client] | None = None,
        *,
        exits: ExitStack | None = None,
        is_outside: bool = False,
    ) -> None:
        self._connect, self._exits = connect, exits
        self._held: set[str] = set()
        self.is_outside = is_outside  # Its workers may have other disks and software than this process.
        self.isolates = connect is not None  # Inputs are opened in helper processes, which may crash at no cost.

    def hold(self, name: str, resource: AbstractContextManager[Any]) -> None:
        """Enter `resource`, once for each name, until the pool's job ends."""
        if self._exits is not None and name not in self._held:
            self._held.add(name)
            self._exits.enter_context(resource)

    def on_each_worker(self, function: Callable[[], None]) -> None:
        """Tidy up on every worker that answers."""
        if self._connect is None:
            function()
        elif (client := vars(self).get("client")) and client.status == "running":
            with suppress(OSError):
                client.run(function, on_error="ignore")

    @cached_property
    def client(self) -> Client | None:
        return self._connect() if self._connect else None

    def map(
        self,
        function: Callable[..., Result],
        items: Sequence[Any],
        *shared: Any,
        label: str | None = None,
        weights: Sequence[float] | None = None,
    ) -> list[Result]:
        """Every result. `label` names a progress bar, and `weights` say how much of it each item is."""
        return list(self._results(function, items, shared, label, weights, ahead=len(items)))

    def sum(
        self, function: Callable[..., Iterable[Any]], items: Sequence[Any], *shared: Any, label: str | None = None
    ) -> list[Any]:
        """Add up the tuples that `function` returns, place by place, holding only a few at a time."""
        totals: list[Any] = []
        for terms in self._results(function, items, shared, label, None, ahead=self.n_threads() + 1):
            totals = [total + term for total, term in zip(totals, terms, strict=True)] if totals else list(terms)
        return totals

    def keep(
        self, function: Callable[..., Any], items: Sequence[Any], *shared: Any, label: str | None = None
    ) -> list[Any]:
        """Leave the results on the workers, and give handles that serve as the items of later calls.

        Dask makes a result again if the worker that holds it dies.
        """
        if not items or self.client is None:
            return self.map(function, items, *shared, label=label)
        from distributed import as_completed

        handles = [self._submit(self.client, function, item, shared) for item in items]
        with progress.stage(label, len(handles)) as advance:
            for handle in as_completed(handles, loop=self.client.loop):
                if handle.status == "error":
                    handle.result()
                advance(1)
        return handles

    def n_threads(self) -> int:
        return max(1, sum(self.client.nthreads().values())) if self.client else 1

    def _results(
        self,
        function: Callable[..., Result],
        items: Sequence[Any],
        shared: tuple[Any, ...],
        label: str | None,
        weights: Sequence[float] | None,
        ahead: int,
    ) -> Iterator[Result]:
        weights = [1.0] * len(items) if weights is None else weights
        client = self.client if items else None
        waiting = deque(items)
        running: deque[Future] = deque()
        with progress.stage(label, sum(weights)) as advance:
            for weight in weights:
                while client and waiting and len(running) < ahead:
                    running.append(self._submit(client, function, waiting.popleft(), shared))
                yield running.popleft().result() if client else function(waiting.popleft(), *shared)
                advance(weight)

    @staticmethod
    def _submit(client: Client, function: Callable[..., Any], item: Any, shared: tuple[Any, ...]) -> Future:
        from dask.utils import funcname
        from distributed import Future

        # Dask would search plain arguments for keys of its own, so they travel inside the callable.
        call = _Call(function, shared)
        options = {"key": f"{funcname(function)}-{uuid.uuid4().hex}", "pure": False}
        if isinstance(item, Future):
            return client.submit(call, item, **options)
        return client.submit(partial(call, item), **options)


def in_batches(items: Sequence[Item]) -> list[Sequence[Item]]:
    """Batches small enough to share out evenly, and large enough that scheduling them costs little."""
    size = min(max(1, math.ceil(len(items) / _MAX_BATCHES)), _MAX_BATCH_SIZE)
    return [items[first : first + size] for first in range(0, len(items), size)]


def version_mismatch(who: str, theirs: str | None, clients: str) -> str:
    has = f"notemill {theirs}" if theirs else "no notemill"
    return f"{who} has {has}, but the client has {clients}. Install the same version on both."


class _Call:
    def __init__(self, function: Callable[..., Any], shared: tuple[Any, ...]) -> None:
        self.function, self.shared, self.version = function, shared, __version__

    def __call__(self, item: Any) -> Any:
        if self.version != __version__:  # It has joined since the cluster was checked.
            raise NotemillError(version_mismatch(f"A worker at {socket.gethostname()}", __version__, self.version))
        return self.function(item, *self.shared)
