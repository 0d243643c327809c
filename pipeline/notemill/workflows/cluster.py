"""Starting a local Dask cluster, or joining an outside one."""

from __future__ import annotations

import logging
import sys
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from notemill import storage
from notemill.corpus import leases
from notemill.corpus.store import MARKER, Store
from notemill.errors import NotemillError, UsageError
from notemill.pool import Pool, version_mismatch
from notemill.version import __version__

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)
_CONNECT_TIMEOUT_S = 20
_LOCAL_CONFIG = {
    "distributed.admin.large-graph-warning-threshold": "1GB",
    # Dask's own value makes glibc map and unmap every array, which doubles the time spent in the kernel.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.worker-ttl": None,  # A long native call must not look like a dead worker.
}


@contextmanager
def open_pool(
    workers: int | Pool | None = None, scheduler: str | None = None, *, default_workers: int | None = None
) -> Iterator[Pool]:
    """Workers for a job: those of `scheduler`, or `workers` local ones, or `default_workers`, or one a core.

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
            address = storage.refuse_credentials(scheduler)
            yield Pool(lambda: stack.enter_context(_joined(address)), exits=stack, is_outside=True)
        else:
            n_workers = default_workers if workers is None else workers
            yield Pool(None if n_workers == 0 else lambda: stack.enter_context(_local(n_workers)), exits=stack)


def use_corpus(pool: Pool, store: Store, *, build_id: str | None = None) -> None:
    """Keep `clean` off one build, or with no id off a corpus that is being built, until the pool's job ends."""
    pool.hold(f"{store.root} {build_id}", leases.holding(store, "read" if build_id else "build", build_id=build_id))
    in_doubt = pool.is_outside and not storage.is_remote(store.root)
    if in_doubt and not all(pool.map(storage.exists, [store.location(MARKER)])):
        raise UsageError(
            f"{store.root}: a worker cannot see this folder. Put the corpus in an object store, or on a disk that"
            " every worker has at the same path."
        )


@contextmanager
def _joined(scheduler: str) -> Iterator[Client]:
    """TLS comes from Dask's own settings, under `distributed.comm.tls`."""
    from distributed import Client
    from distributed.comm import get_address_host_port

    try:
        if not scheduler.startswith("inproc://"):
            get_address_host_port(scheduler)
    except ValueError:
        raise UsageError(
            f"{scheduler} is not a scheduler's address. Give tcp://HOST:PORT or tls://HOST:PORT."
        ) from None
    client = Client.__new__(Client)  # One that fails to start must still be closed, or it hangs at exit.
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Mismatched versions")  # The one that matters is an error, below.
            Client.__init__(client, scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        with suppress(Exception):
            client.close()
        check = "the address, and Dask's distributed.comm.tls settings" if "tls" in scheduler else "the address"
        raise NotemillError(f"Could not join a Dask scheduler at {scheduler}. Check {check}. ({error})") from error
    with client, _losses_explained():
        _check_versions(client, scheduler)
        yield client


def _check_versions(client: Client, scheduler: str) -> None:
    def installed() -> str | None:  # It is sent whole, as it must run where there is no notemill.
        import importlib.util

        return importlib.import_module("notemill").__version__ if importlib.util.find_spec("notemill") else None

    versions = {f"The worker at {address}": found for address, found in client.run(installed).items()}
    if not versions:
        log.warning("The scheduler at %s has no workers yet. The job will wait for some.", scheduler)
    versions[f"The scheduler at {scheduler}"] = client.run_on_scheduler(installed)
    for who, found in versions.items():
        if found != __version__:
            raise NotemillError(version_mismatch(who, found, __version__))


@contextmanager
def _losses_explained() -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    again = "then run the command again; finished work is kept"
    try:
        yield
    except KilledWorker as error:
        cause = f"{error.allowed_failures + 1} workers died on one task, perhaps for want of memory"
        raise NotemillError(f"{cause}. Give them more or use fewer, {again}.") from error
    except (CancelledError, ClosedClientError, CommClosedError) as error:
        raise NotemillError(f"The Dask scheduler was lost. Check that it is running, {again}.") from error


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
        _losses_explained(),
    ):
        yield client


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep new workers from running the main module again, which a script with no `__main__` guard cannot survive."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, object] = {name: main.pop(name) for name in ("__spec__", "__file__") if name in main}
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)
