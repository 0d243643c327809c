"""The files of a corpus: immutable shards named by their checksums, and the receipts of finished work."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict

from notemill import storage
from notemill.errors import NotemillError, UsageError
from notemill.keys import KEY_LENGTH

MARKER = "notemill-corpus.txt"
SHARD_FOLDERS = {"audio": ".flac", "notes": ".parquet", "frames": ".parquet"}
_WORTH_A_LISTING = 200
_READS_AT_ONCE = 1000
_MARKER_TEXT = (
    b"A notemill corpus. Read its tables (tracks, notes, frames, rejects), and leave the files as they are.\n"
)


class FileRecord(TypedDict):
    bytes: int
    sha256: str


def record_of(data: bytes) -> FileRecord:
    return {"bytes": len(data), "sha256": hashlib.sha256(data).hexdigest()}


@dataclass(frozen=True)
class Store:
    """A corpus folder, local or remote. Names are relative to `root`."""

    root: str

    def location(self, name: str) -> str:
        return f"{self.root}/{name}"

    def claim(self) -> None:
        """Mark the folder as a corpus, unless it holds something else."""
        storage.require_folder(self.root)
        if storage.exists(self.location(MARKER)):
            return
        fs, path = storage.filesystem(self.root)
        names = [entry.rstrip("/").rpartition("/")[2] for entry in fs.ls(path, detail=False)] if fs.exists(path) else []
        if MARKER not in names and any(not name.startswith(".") for name in names):
            raise UsageError(f"{self.root}: this is not a corpus, and it is not empty. Choose a new or empty folder.")
        if not storage.is_remote(self.root):
            _require_links(Path(path))
        self.write(MARKER, _MARKER_TEXT)

    def read(self, name: str) -> bytes:
        fs, path = storage.filesystem(self.location(name))
        try:
            return bytes(fs.cat_file(path))
        except FileNotFoundError:
            raise NotemillError(f"{self.location(name)}: the corpus has lost this file. Build it again.") from None

    def write(self, name: str, data: bytes) -> None:
        storage.write_bytes(self.location(name), data)

    def add_shard(self, folder: str, data: bytes) -> tuple[str, FileRecord]:
        """Store bytes under their own checksum. Builds that overlap can then only write the same thing."""
        record = record_of(data)
        name = f"shards/{folder}/{record['sha256'][:KEY_LENGTH]}{SHARD_FOLDERS[folder]}"
        if self.size(name) != len(data):
            self.write(name, data)
        return name, record

    def size(self, name: str) -> int | None:
        fs, path = storage.filesystem(self.location(name))
        try:
            return int(fs.size(path))
        except FileNotFoundError:
            return None

    def sizes(self, folder: str) -> dict[str, int]:
        """The size in bytes of each file directly inside a folder, by name."""
        fs, path = storage.filesystem(self.location(folder))
        try:
            if not storage.is_remote(self.root):
                return dict(_local_sizes(path, folder))
            listing = fs.ls(path, detail=True)
        except FileNotFoundError:
            return {}
        return {f"{folder}/{e['name'].rpartition('/')[2]}": e["size"] for e in listing if e["type"] == "file"}

    def shard_sizes(self) -> dict[str, int]:
        return {name: size for folder in SHARD_FOLDERS for name, size in self.sizes(f"shards/{folder}").items()}

    def write_receipt(self, key: str, receipt: Any) -> None:
        self.write(f"receipts/{key}.json", json.dumps(receipt).encode())

    def receipts(self, keys: Iterable[str]) -> dict[str, Any]:
        """The receipts that exist among `keys`. A damaged one counts as work not done."""
        return dict(self.each_receipt(keys))

    def each_receipt(self, keys: Iterable[str]) -> Iterator[tuple[str, Any]]:
        """As `receipts`, holding only a few at a time."""
        names = {f"receipts/{key}.json": key for key in keys}
        wanted = list(names)
        if storage.is_remote(self.root) and len(wanted) > _WORTH_A_LISTING:
            listed = self.sizes("receipts")  # A request lists a thousand names, and would ask after only one.
            wanted = [name for name in wanted if name in listed]
        for name, content in self.read_existing(wanted):
            with suppress(ValueError):
                yield names[name], json.loads(content)

    def read_existing(self, names: Iterable[str]) -> Iterator[tuple[str, bytes]]:
        """The name and bytes of each of the files that exists."""
        fs, root = storage.filesystem(self.root)
        read = fs.cat_file if storage.is_remote(self.root) else _read_local
        names = list(names)
        for first in range(0, len(names), _READS_AT_ONCE):
            some = names[first : first + _READS_AT_ONCE]
            paths = [f"{root}/{name}" for name in some]
            fetched = fs.cat_ranges(paths, None, None, on_error="return") if fs.async_impl else [None] * len(some)
            for name, path, content in zip(some, paths, fetched, strict=True):
                if not isinstance(content, FileNotFoundError):
                    with suppress(FileNotFoundError):
                        yield name, content if isinstance(content, bytes) else bytes(read(path))

    def remove(self, names: Collection[str]) -> None:
        """Delete files. One that is already gone is no error."""
        fs, root = storage.filesystem(self.root)
        paths = [f"{root}/{name}" for name in names]
        if paths and fs.async_impl:
            with suppress(FileNotFoundError):
                fs.rm(paths)
                return
        for path in paths:
            with suppress(FileNotFoundError):
                fs.rm_file(path)


def _require_links(root: Path) -> None:
    """A build is published with symbolic links. A disk that has none is refused before the work, not after it."""
    root.mkdir(parents=True, exist_ok=True)
    link = storage.partial_path(root)
    try:
        link.symlink_to(MARKER)
    except OSError as error:
        raise UsageError(
            f"{root}: a corpus needs symbolic links, and none can be made here ({error.strerror}). Choose another"
            " disk: FAT, exFAT and some network shares have no links."
        ) from None
    link.unlink()


def _local_sizes(path: str, folder: str) -> Iterator[tuple[str, int]]:
    with os.scandir(path) as entries:
        for entry in entries:
            if not entry.name.startswith("."):
                with suppress(FileNotFoundError):  # Another process has just removed it.
                    yield f"{folder}/{entry.name}", entry.stat().st_size


def _read_local(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.read()
