"""Finding the files that a recipe's paths name."""

from __future__ import annotations

import fnmatch
import logging
import os
import posixpath
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import lru_cache
from itertools import starmap

from fsspec.utils import glob_translate

from notemill import storage
from notemill.corpus.store import MARKER
from notemill.errors import InputError
from notemill.sources.base import SourceSettings

log = logging.getLogger(__name__)
_GLOB = re.compile(r"[*?\[]")


def source_files(settings: SourceSettings, suffixes: Collection[str] | None) -> list[str]:
    """A source's files of the given kinds, after `include` and `exclude`."""
    found = find_files(settings.path, suffixes)
    selected = [path for path in found if is_selected(path, settings)]
    if settings.exclude:
        _warn_of_idle_excludes(sorted(set(found) - set(selected)), settings)
    return selected


def find_files(paths: Sequence[str], suffixes: Collection[str] | None) -> list[str]:
    """The files under each file, folder or glob, sorted. A file named outright is taken whatever its suffix."""
    found: set[str] = set()
    for path in paths:
        fs, inner = storage.filesystem(path)
        if fs.isfile(inner):
            found.add(path)
            continue
        folder, pattern = _split_glob(path)
        matches = _matcher(pattern) if pattern else lambda _name: True
        found.update(
            file
            for file in walk(folder)
            if (suffixes is None or suffix_of(file) in suffixes) and matches(file[len(folder) :].lstrip("/"))
        )
    return sorted(found)


def is_selected(path: str, settings: SourceSettings) -> bool:
    """Whether a file or folder passes a source's `include` and `exclude`."""
    if not settings.include and not settings.exclude:
        return True
    names = _names_of(path, settings)

    def matches(globs: list[str]) -> bool:
        return _any_glob(tuple(globs))(names, folded(path))

    return (not settings.include or matches(settings.include)) and not matches(settings.exclude)


def walk(folder: str) -> Iterator[str]:
    """Every file below a folder, but for hidden ones, archive debris and notemill's own corpora."""
    if storage.is_remote(folder):
        fs, inner = storage.filesystem(folder)
        names = [name[len(inner) :].lstrip("/") for name in fs.find(inner)]
        corpora = tuple(name.removesuffix(MARKER) for name in names if posixpath.basename(name) == MARKER)
        visible = (name for name in names if name and not any(map(_is_hidden, name.split("/"))))
        yield from (f"{folder}/{name}" for name in visible if not name.startswith(corpora) and not name.endswith("/"))
        return
    seen: set[str] = set()
    for parent, folders, files in os.walk(folder, followlinks=True, onerror=_refuse_folder):
        real = os.path.realpath(parent)
        if real in seen or MARKER in files:  # A link may lead back to a folder above it.
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not _is_hidden(name))
        yield from (os.path.join(parent, name) for name in files if not _is_hidden(name))


class Neighbours:
    """Finds the file that goes with another, whatever its letter case or Unicode form. Each folder is listed once."""

    def __init__(self) -> None:
        self._folders: dict[str, dict[str, str]] = {}

    def find(self, location: str) -> str | None:
        folder, _, name = location.rpartition("/")
        if folder not in self._folders:
            fs, inner = storage.filesystem(folder or "/")
            listing = fs.ls(inner, detail=False) if fs.isdir(inner) else []
            names = sorted(posixpath.basename(entry.rstrip("/")) for entry in listing)
            self._folders[folder] = {folded(name): name for name in names} | {name: name for name in names}
        found = self._folders[folder].get(name) or self._folders[folder].get(folded(name))
        return f"{folder}/{found}" if found else None

    def with_suffixes(self, path: str, suffixes: Sequence[str]) -> list[str]:
        """The files named like `path`, but with one of `suffixes`, in the order of those."""
        found = (self.find(posixpath.splitext(path)[0] + suffix) for suffix in suffixes)
        return [location for location in found if location and location != path]


def suffix_of(path: str) -> str:
    return posixpath.splitext(path)[1].lower()


def stem_of(path: str) -> str:
    return posixpath.splitext(posixpath.basename(path))[0]


def folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _names_of(path: str, settings: SourceSettings) -> set[str]:
    """What a glob may match: each run of the path's parts, with and without its extension."""
    # Only the part below the source's own folder counts, so that a glob cannot hit the folders above it.
    roots = [root for root in map(_fixed_part, settings.path) if path.startswith(f"{root}/")]
    below = path[len(min(roots, key=len).rpartition("/")[0]) :] if roots else posixpath.basename(path)
    parts = folded(below).strip("/").split("/")
    names = {"/".join(parts[i:j]) for i in range(len(parts)) for j in range(i + 1, len(parts) + 1)}
    if roots:
        names.discard(parts[0])
    return names | {posixpath.splitext(name)[0] for name in names}


def _warn_of_idle_excludes(left_out: Sequence[str], settings: SourceSettings) -> None:
    """A misspelt `exclude` would let a file that was meant to be held out into training."""
    files = [(_names_of(path, settings), folded(path)) for path in left_out]
    for glob in settings.exclude:
        if not any(starmap(_any_glob((glob,)), files)):
            log.warning("exclude = %r matches no file in %s. Check its spelling.", glob, ", ".join(settings.path))


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def _refuse_folder(error: OSError) -> None:
    raise InputError(error.filename, f"this folder cannot be listed ({error.strerror})", "Give this user access")


@lru_cache(maxsize=256)
def _fixed_part(path: str) -> str:
    try:
        return _split_glob(path)[0].rstrip("/")
    except InputError:
        return path


def _split_glob(path: str) -> tuple[str, str]:
    """The deepest folder that exists, and the glob below it. So brackets in a real name are not a pattern."""
    folder = path
    while True:
        fs, inner = storage.filesystem(folder)
        if fs.isdir(inner):
            return folder, path[len(folder) :].lstrip("/")
        if not _GLOB.search(folder):
            raise InputError(folder, "there is no such file or folder", "Check the recipe's path", "missing")
        folder = folder.rpartition("/")[0] or "/"


def _matcher(pattern: str) -> Callable[[str], bool]:
    """Matches a file that the glob names, or that lies in a folder that it names."""
    regex = re.compile(glob_translate(folded(pattern)))

    def matches(name: str) -> bool:
        parts = folded(name).split("/")
        return any(regex.match("/".join(parts[: depth + 1])) for depth in range(len(parts)))

    return matches


@lru_cache(maxsize=64)
def _any_glob(globs: tuple[str, ...]) -> Callable[[set[str], str], bool]:
    """A test of a file's names and whole path. Only a glob that is itself a whole path is tried on the latter."""
    expanded = [folded(os.path.expanduser(os.path.expandvars(glob))).rstrip("/") for glob in globs]
    whole = [glob for glob in expanded if glob.startswith("/") or "://" in glob]
    literal = {glob.lstrip("/").removeprefix("./").removeprefix("**/") for glob in expanded}
    by_name = re.compile("|".join(fnmatch.translate(glob) for glob in literal if _GLOB.search(glob)) or "(?!)")
    by_path = re.compile("|".join(fnmatch.translate(glob + end) for glob in whole for end in ("", "/*")) or "(?!)")
    return lambda names, path: bool(
        not literal.isdisjoint(names) or any(map(by_name.match, names)) or by_path.match(path)
    )
