"""Files by name, on a local disk or any fsspec store."""

from __future__ import annotations

import errno
import os
import re
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import fsspec

from notemill.errors import InputError, NotemillError, UsageError

Location = str | os.PathLike[str]
# On top of the retries that a store's own client makes.
RETRY_PAUSES_S: tuple[float, ...] = (0.5, 2, 8)
_SECRETS = re.compile(
    r"(?<=://)[^/@:\s]*:(?!\d+/|:|//)[^@\s]*(?=@)"  # user:password@
    r"|(?:(?<=http://)|(?<=https://))[^/@\s]+(?=@)"  # token@
    r"|(?<=\?)\S*?(?:sig|signature|token|key|secret|password|credential)=\S*",
    re.IGNORECASE,
)


def redacted(text: str) -> str:
    """Text without the credentials of any URL in it."""
    return _SECRETS.sub("***", text)


def refuse_credentials(url: str) -> str:
    """URLs are kept in manifests, tables and logs, so one that holds a secret is never used."""
    if _SECRETS.search(url):
        raise UsageError(
            f"{redacted(url)}: a URL must not hold credentials. Give them in the environment, as with"
            " AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    return url


def is_remote(location: Location) -> bool:
    return "://" in str(location) and not str(location).startswith("file://")


def absolute(location: Location) -> str:
    """A name for the same place that does not depend on the working directory."""
    if is_remote(location):
        return refuse_credentials(str(location)).rstrip("/")
    return os.path.abspath(os.path.expanduser(str(location).removeprefix("file://")))


def filesystem(location: Location) -> tuple[Any, str]:
    """The fsspec filesystem that holds `location`, and its path there."""
    if not is_remote(location):
        return fsspec.filesystem("file"), absolute(location)
    try:
        # Another process may publish at any time, so a remembered listing is a wrong one.
        fs, path = fsspec.core.url_to_fs(refuse_credentials(str(location)), use_listings_cache=False)
    except (ImportError, ValueError) as error:
        remedy = "Check the URL's scheme and install its fsspec package; for s3:// that is notemill[s3]"
        raise InputError(location, f"this kind of URL cannot be opened ({error})", remedy) from error
    return _Remote(fs, str(location)), path


class _Remote:
    """A remote filesystem that tries again, and never lets a failure pass for a missing or a bad file."""

    def __init__(self, fs: Any, location: str) -> None:
        self._fs, self._location = fs, location

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._fs, name)
        return partial(self._persist, found) if callable(found) else found

    # fsspec's own versions of these three answer False to any error.
    def exists(self, path: str) -> bool:
        return self._kind(path) is not None

    def isfile(self, path: str) -> bool:
        return self._kind(path) == "file"

    def isdir(self, path: str) -> bool:
        return self._kind(path) == "directory" or (self._location.startswith("http") and self._fs.isdir(path))

    def _kind(self, path: str) -> str | None:
        try:
            return str(self.info(path)["type"])
        except FileNotFoundError:
            return None

    def _persist(self, method: Any, *arguments: Any, **options: Any) -> Any:
        pauses_s = list(RETRY_PAUSES_S)
        while True:
            try:
                return method(*arguments, **options)
            except (FileNotFoundError, IsADirectoryError, NotADirectoryError, NotImplementedError):
                raise
            except Exception as error:
                if isinstance(error, PermissionError) or not pauses_s:
                    raise NotemillError(
                        f"{self._location}: the store failed ({redacted(str(error)) or type(error).__name__}). Check"
                        " its address and the credentials in the environment, then run the command again."
                    ) from None
            time.sleep(pauses_s.pop(0))


@contextmanager
def open_input(location: Location) -> Iterator[BinaryIO]:
    """Open a user's file for reading, or raise an InputError that says why not."""
    fs, path = filesystem(location)
    with ExitStack() as stack:
        try:
            if is_remote(location):  # Fetched first, or a decoder would take a broken connection for a broken file.
                copy = f"{stack.enter_context(tempfile.TemporaryDirectory(prefix='notemill-'))}/input"
                fs.get_file(path, copy)
                path = copy
            file = stack.enter_context(open(path, "rb"))
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(location, "there is no such file", "Check the path", "missing") from None
        except IsADirectoryError:
            raise InputError(location, "this is a folder, not a file", "Name a file inside it") from None
        except PermissionError:
            raise InputError(location, "reading it is not permitted", "Give this user read access") from None
        except OSError as error:
            if error.errno not in (errno.ELOOP, errno.ENAMETOOLONG):
                raise  # A failing or full disk is not the input's fault.
            raise InputError(location, f"it leads to no file ({error.strerror})", "Check the path", "missing") from None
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
        try:
            fs.pipe_file(path, data)
        except FileNotFoundError:
            raise UsageError(f"{location}: there is no such bucket or folder. Make it, or check the URL.") from None
        return
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    unfinished = partial_path(target.parent)
    try:
        unfinished.write_bytes(data)
        unfinished.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from None
    finally:
        unfinished.unlink(missing_ok=True)


def partial_path(folder: Path) -> Path:
    """A hidden name of its own for a file that is renamed into place once it is whole."""
    return folder / f".{uuid.uuid4().hex}.partial"


def require_folder(location: Location) -> None:
    """Refuse, before any long work, an output folder that could not be made or written to."""
    if is_remote(absolute(location)):
        return
    path = Path(absolute(location))
    nearest = next(folder for folder in (path, *path.parents) if os.path.lexists(folder))
    if not nearest.is_dir():
        raise InputError(nearest, "this is a file, but a folder is needed here", "Choose another place for the output")
    if not os.access(nearest, os.W_OK):
        raise InputError(nearest, "writing here is not permitted", "Choose another place for the output")
