"""Files by name, on a local disk or any fsspec store."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import fsspec

from notemill.errors import InputError

Location = str | os.PathLike[str]


def is_remote(location: Location) -> bool:
    return "://" in str(location) and not str(location).startswith("file://")


def absolute(location: Location) -> str:
    """A name for the same place that does not depend on the working directory."""
    if is_remote(location):
        return str(location).rstrip("/")
    return os.path.abspath(os.path.expanduser(str(location).removeprefix("file://")))


def filesystem(location: Location) -> tuple[Any, str]:
    """The fsspec filesystem that holds `location`, and its path there."""
    if not is_remote(location):
        return fsspec.filesystem("file"), absolute(location)
    try:
        # Another process may publish at any time, so a remembered listing is a wrong one.
        return fsspec.core.url_to_fs(str(location), use_listings_cache=False)
    except (ImportError, ValueError) as error:
        remedy = "Check the URL's scheme and install its fsspec package; for s3:// that is notemill[s3]"
        raise InputError(location, f"this kind of URL cannot be opened ({error})", remedy) from error


@contextmanager
def open_input(location: Location) -> Iterator[BinaryIO]:
    """Open a user's file for reading, or raise an InputError that says why not."""
    fs, path = filesystem(location)
    try:
        file = fs.open(path, "rb") if is_remote(location) else open(path, "rb")  # noqa: SIM115
    except FileNotFoundError:
        raise InputError(location, "there is no such file", "Check the path", "missing") from None
    except IsADirectoryError:
        raise InputError(location, "this is a folder, not a file", "Name a file inside it") from None
    except PermissionError:
        raise InputError(location, "reading it is not permitted", "Give this user read access") from None
    with file:
        yield file


def read_bytes(location: Location) -> bytes:
    with open_input(location) as file:
        return file.read()


def exists(location: Location) -> bool:
    fs, path = filesystem(location)
    return bool(fs.exists(path))


def write_bytes(location: Location, data: bytes) -> None:
    """Write a file whole or not at all, making its folder if need be."""
    fs, path = filesystem(location)
    if is_remote(location):
        fs.pipe_file(path, data)
        return
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(data)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def require_folder(location: Location) -> None:
    """Refuse, before any long work, an output folder that could not be made or written to."""
    if is_remote(location):
        return
    path = Path(absolute(location))
    nearest = next(folder for folder in (path, *path.parents) if os.path.lexists(folder))
    if not nearest.is_dir():
        raise InputError(nearest, "this is a file, but a folder is needed here", "Choose another place for the output")
    if not os.access(nearest, os.W_OK):
        raise InputError(nearest, "writing here is not permitted", "Choose another place for the output")
