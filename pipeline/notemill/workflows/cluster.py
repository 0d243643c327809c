"""Starting a local Dask cluster, or joining an outside one."""

from __future__ import annotations

import logging
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from notemill.errors import NotemillError, UsageError
from notemill.pool import Pool

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_TIMEOUT_S = 20
_LOCAL_CONFIG = {
    "distributed.admin.large-graph-warning-threshold": "1GB",
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.worker-ttl": None,  # A long native call must not look like a dead worker.
}


@contextmanager
def open_pool(workers: int | Pool | None = None, scheduler: str | None = None) -> Iterator[Pool]:
    """Workers for a job: those of `scheduler`, or `workers` local ones (by default one a core).

    With 0 the job runs in this process. A Pool is passed through, so that several jobs can share a cluster.
    """
    if isinstance(workers, Pool):
        yield workers
        return
    if workers is not None and scheduler:
        raise UsageError("Give either a number of workers or a scheduler, not both.")
    if workers is not None and workers < 0:
        raise UsageError(f"The number of workers cannot be {workers}. Give 1 or more, or 0 to use no cluster.")
    with ExitStack() as stack:
        if scheduler:
            yield Pool(lambda: stack.enter_context(_joined(scheduler)))
        else:
            yield Pool() if workers == 0 else Pool(lambda: stack.enter_context(_local(workers)))


@contextmanager
def _joined(scheduler: str) -> Iterator[Client]:
    from distributed import Client

    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise NotemillError(f"No Dask scheduler answers at {scheduler}. Check the address. ({error})") from error
    with client:
        yield client


@contextmanager
def _local(n_workers: int | None) -> Iterator[Client]:
    import dask
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    with (
        tempfile.TemporaryDirectory(prefix="notemill-dask-", ignore_cleanup_errors=True) as scratch,
        dask.config.set(_LOCAL_CONFIG),
        _main_module_hidden(),
        LocalCluster(
            n_workers=n_workers or CPU_COUNT,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            memory_limit=0,
            local_directory=scratch,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep new workers from running the main module again, which a script with no `__main__` guard cannot survive."""
    main = vars(sys.modules["__main__"])
    hidden = {name: main.pop(name) for name in ("__spec__", "__file__") if name in main}
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)
