"""Finding SoundFonts by name or path."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path

from notemill import storage
from notemill.errors import NotemillError, UsageError
from notemill.keys import file_digest
from notemill.registry import suggestion

SOUNDFONT_SUFFIXES = (".sf2", ".sf3")
_PREFERRED = ("FluidR3_GM", "TimGM6mb")
_SYSTEM_FOLDERS = (
    "~/.local/share/soundfonts",
    "~/Library/Audio/Sounds/Banks",
    "/usr/share/sounds/sf2",
    "/usr/share/sounds/sf3",
    "/usr/share/soundfonts",
    "/usr/local/share/soundfonts",
    "/opt/homebrew/share/soundfonts",
    f"{sys.prefix}/share/soundfonts",
)


def installed() -> dict[str, str]:
    """The SoundFonts on this machine, by name. pretty_midi ships one, so there is always TimGM6mb."""
    folders = [*filter(None, os.environ.get("NOTEMILL_SOUNDFONTS", "").split(os.pathsep)), *_SYSTEM_FOLDERS]
    package = importlib.util.find_spec("pretty_midi")
    if package and package.origin:
        folders.append(str(Path(package.origin).parent))
    fonts: dict[str, str] = {}
    for folder in folders:
        for file in sorted(Path(folder).expanduser().glob("*")):
            if file.suffix.lower() in SOUNDFONT_SUFFIXES and file.is_file():
                fonts.setdefault(file.stem, str(file))
    return fonts


def default_name() -> str:
    fonts = installed()
    return next((name for name in _PREFERRED if name in fonts), _PREFERRED[-1])


def locate(name: str) -> str:
    """The path or URL of a SoundFont given by name, path or URL."""
    if "/" in name:
        if not storage.exists(name):
            raise UsageError(f"There is no SoundFont at {name}. Check the path.")
        return name
    fonts = installed()
    for known, path in fonts.items():
        if name.lower() in (known.lower(), Path(path).name.lower()):
            return path
    raise UsageError(
        f"No SoundFont named {name!r} is installed. {suggestion(name, fonts)}"
        " To add one, give its path, or put its folder in $NOTEMILL_SOUNDFONTS."
    )


def digest(name: str) -> str:
    location = locate(name)
    fs, path = storage.filesystem(location)
    return _digest(location, fs.ukey(path))


def local_file(name: str, expected_digest: str | None = None) -> str:
    """A file that FluidSynth can open. A worker's copy must be the one that the build was planned with."""
    location, found = locate(name), digest(name)
    if expected_digest not in (None, found):
        raise NotemillError(f"{location} differs from the client's SoundFont {name!r}. Install the same file on both.")
    if not storage.is_remote(location):
        return location
    return cached_file(f"{found}{Path(location).suffix}", lambda: storage.read_bytes(location))


def cached_file(name: str, make: Callable[[], bytes]) -> str:
    """A file in this user's cache folder, made if it is not there. Its name must stand for its contents."""
    file = _cache_folder() / name
    if not file.exists():
        storage.write_bytes(file, make())
    return str(file)


@cache
def _cache_folder() -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "notemill"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else Path(tempfile.mkdtemp(prefix="notemill-"))


@lru_cache(maxsize=64)
def _digest(location: str, _version: str) -> str:
    return file_digest(location)
