"""A folder's files as they are sorted into sources."""

from __future__ import annotations

import posixpath
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from notemill import storage
from notemill.errors import InputError
from notemill.music import Split, Task
from notemill.sources.discovery import folded, suffix_of, walk
from notemill.sources.split_table import SPLIT_NAMES

NOTES: tuple[Task, ...] = ("notes",)
MELODY: tuple[Task, ...] = ("melody",)
EITHER = NOTES + MELODY
_MOST_SOURCES = 6  # of one kind
Item = TypeVar("Item")
Key = TypeVar("Key")


@dataclass(frozen=True)
class Draft:
    """A source for the recipe."""

    name: str
    kind: str
    files: Sequence[str]  # Exactly those that its `path` must find: audio, or for rendering MIDI.
    about: str
    tasks: tuple[Task, ...]  # Those that it can serve. With none, it is only offered in a comment.
    keys: Mapping[str, Any] = field(default_factory=dict)
    suggests: Task | None = None

    @property
    def n_inputs(self) -> int:
        by_folder = self.kind == "isolated" or (self.kind == "stems" and self.keys.get("lead") not in ("left", "right"))
        return len(set(map(posixpath.dirname, self.files))) if by_folder else len(self.files)


@dataclass
class Folder:
    root: str
    files: list[str]
    loose: set[str]  # Those that nothing has claimed yet.
    drafts: list[Draft] = field(default_factory=list)
    unplaced: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))  # By cause.

    @classmethod
    def read(cls, location: storage.Location) -> Folder:
        root = storage.absolute(location)
        fs, path = storage.filesystem(root)
        if not fs.isdir(path):
            cause = "this is a file, not a folder" if fs.exists(path) else "there is no such folder"
            raise InputError(location, cause, "Name the folder that holds your music", "missing")
        files = sorted(file for file in walk(root) if suffix_of(file) != ".toml")  # The recipe may be saved here.
        folder = cls(root, files, set(files))
        folder.leave([file for file in files if file.encode(errors="ignore").decode() != file], "the name is not UTF-8")
        return folder

    def waiting(self, suffixes: Collection[str]) -> list[str]:
        return [file for file in self.files if file in self.loose and suffix_of(file) in suffixes]

    def add(self, draft: Draft, *, also: Iterable[str] = ()) -> None:
        """Place a draft's files, and `also` those that go with them."""
        if draft.files:
            self.drafts.append(draft)
        self.loose.difference_update(draft.files, also)

    def leave(self, files: Iterable[str], cause: str) -> None:
        for file in sorted(self.loose.intersection(files)):
            self.unplaced[cause].append(file)
            self.loose.remove(file)

    def inside(self, folder: str) -> list[str]:
        return [file for file in self.files if file.startswith(f"{folder}/")]

    def relative(self, path: str) -> str:
        return path[len(self.root) :].lstrip("/")

    def where(self, files: Sequence[str]) -> str:
        return self.relative(files[0] if len(files) == 1 else common_folder(files)) or "the top folder"

    def sources(
        self, files: Iterable[str], key_of: Callable[[str], Key | None]
    ) -> Iterator[tuple[str, Split | None, Key, list[str]]]:
        """A name, a split, a key and its files. Each top folder is a source, unless those are many or hold one file."""
        for key, alike in grouped(files, key_of).items():
            by_branch = grouped(alike, self.branch)
            if len(by_branch) > _MOST_SOURCES or len(by_branch) == len(alike) > 1:
                by_branch = grouped(alike, lambda file: ("", self.branch(file)[1]))
            yield from ((name, split, key, members) for (name, split), members in by_branch.items())

    def branch(self, path: str) -> tuple[str, Split | None]:
        """The name of its top folder, and the split that a folder above it names."""
        names = self.relative(path).split("/")[:-1]
        split = next(filter(None, (SPLIT_NAMES.get(folded(name)) for name in reversed(names))), None)
        return (names[0] if names else ""), split


def grouped(files: Iterable[str], key_of: Callable[[str], Key | None]) -> dict[Key, list[str]]:
    """Files by key, less those whose key is None."""
    groups = defaultdict(list)
    for file in files:
        if (key := key_of(file)) is not None:
            groups[key].append(file)
    return groups


def common_folder(files: Sequence[str]) -> str:
    """It works on URLs, whose double slash `commonpath` would fold."""
    return posixpath.commonprefix(list(files)).rpartition("/")[0]


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """A sample from all across a list."""
    return [items[index * len(items) // most] for index in range(most)] if len(items) > most else list(items)
