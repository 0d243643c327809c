"""The files of a corpus: immutable shards named by their checksums, and the receipts of finished work."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypedDict

from notemill import storage
from notemill.errors import NotemillError, UsageError
from notemill.keys import KEY_LENGTH

MARKER = "notemill-corpus.txt"
SHARD_FOLDERS = {"audio": ".flac", "notes": ".parquet", "frames": ".parquet"}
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
                with os.scandir(path) as entries:
                    return {f"{folder}/{e.name}": e.stat().st_size for e in entries if not e.name.startswith(".")}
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
        fs, folder = storage.filesystem(self.location("receipts"))
        paths = {f"{folder}/{key}.json": key for key in keys}
        if getattr(fs, "async_impl", False):
            contents = fs.cat_ranges(list(paths), None, None, on_error="return")
        else:
            contents = (_read_or_error(fs, path) for path in paths)
        found = {}
        for key, content in zip(paths.values(), contents, strict=True):
            if isinstance(content, FileNotFoundError):
                continue
            if isinstance(content, Exception):
                raise content
            try:
                found[key] = json.loads(content)
            except ValueError:
                continue
        return found


def _read_or_error(fs: Any, path: str) -> bytes | FileNotFoundError:
    try:
        return bytes(fs.cat_file(path))
    except FileNotFoundError as error:
        return error
