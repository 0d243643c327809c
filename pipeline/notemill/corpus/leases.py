"""Leases, by which running jobs and `clean` keep out of each other's way on any store.

Each side writes its own lease and only then looks for the other's, so at least one of them sees the other.
"""

from __future__ import annotations

import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from typing import Literal

import psutil

from notemill.corpus.store import Store
from notemill.errors import NotemillError

log = logging.getLogger(__name__)
FOLDER = "leases"
_LIFE_S = 600
_RENEWAL_S = 60
_POLL_S = 0.5
Purpose = Literal["build", "read", "clean"]


@dataclass(frozen=True)
class Lease:
    purpose: Purpose
    expires: float  # In seconds since 1970.
    build_id: str | None = None  # The build that is being read.
    holder: tuple[str, int] | None = None  # Its machine and process, if one process holds it throughout.

    def is_live(self) -> bool:
        has_died = self.holder is not None and self.holder[0] == _machine() and not psutil.pid_exists(self.holder[1])
        return time.time() < self.expires and not has_died


def all_leases(store: Store) -> dict[str, Lease]:
    """Every lease, live or not, by its file's name."""
    leases = {}
    for name, content in store.read_existing(store.sizes(FOLDER)):
        with suppress(ValueError, TypeError, AttributeError):
            # A later release may record more, and its lease must still be respected.
            known = {key: value for key, value in json.loads(content).items() if key in Lease.__annotations__}
            leases[name] = Lease(**known)
    return leases


def reserve(store: Store, key: str, *, life_s: float) -> None:
    """Take or renew the lease of a build that goes from process to process."""
    _write(store, key, Lease("build", time.time() + life_s))


def release(store: Store, key: str) -> None:
    store.remove([_name(key)])


@contextmanager
def holding(store: Store, purpose: Purpose, *, build_id: str | None = None) -> Iterator[None]:
    """Hold a lease while the block runs. A build first waits for any `clean` that is under way."""
    key, ended = uuid.uuid4().hex, threading.Event()
    lease = Lease(purpose, time.time() + _LIFE_S, build_id, (_machine(), os.getpid()))

    def renew() -> None:
        while not ended.wait(_RENEWAL_S):
            with suppress(OSError, NotemillError):  # There are several more chances before it lapses.
                _write(store, key, replace(lease, expires=time.time() + _LIFE_S))

    try:
        _write(store, key, lease)
    except (OSError, NotemillError):
        if purpose != "read":  # A reader need not have write access.
            raise
        ended.set()
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        if purpose == "build":
            _wait_for_clean(store)
        yield
    finally:
        ended.set()
        renewer.join()
        with suppress(OSError, NotemillError):
            release(store, key)


def _wait_for_clean(store: Store) -> None:
    announced = False
    while any(lease.purpose == "clean" and lease.is_live() for lease in all_leases(store).values()):
        if not announced:
            log.info("Waiting for `notemill clean` to finish with %s", store.root)
        announced = True
        time.sleep(_POLL_S)


def _write(store: Store, key: str, lease: Lease) -> None:
    store.write(_name(key), json.dumps(asdict(lease)).encode())


def _name(key: str) -> str:
    return f"{FOLDER}/{key}.json"


def _machine() -> str:
    """Containers can share a host name, and still not see each other's processes."""
    namespace = "/proc/self/ns/pid"
    return f"{socket.gethostname()} {psutil.boot_time():.0f} {os.path.islink(namespace) and os.readlink(namespace)}"
