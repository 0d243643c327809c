"""A build's manifest, and the one step that makes a build the current one."""

from __future__ import annotations

import json
import os
import shutil
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from notemill import storage
from notemill.corpus.schema import FORMAT_VERSION, TABLES
from notemill.corpus.store import MARKER, Store
from notemill.errors import NotemillError, UsageError
from notemill.music import Task

POINTER = "latest.txt"
_LINK = "current"


class StoredFile(BaseModel):
    bytes: int
    sha256: str


class Manifest(BaseModel):
    """What one build of a corpus consists of."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    format_version: int
    """The version of the corpus format."""
    build_id: str
    """A hash of the build's tables and settings. Equal ids mean equal rows."""
    created: str
    """When the build was last published, in ISO 8601."""
    notemill_version: str
    task: Task
    method: str
    """The method that `train` uses unless it is given another."""
    features: list[str]
    """The feature sets that are columns of `frames`."""
    frame_labels: Literal["release", "offset"]
    """Whether frames are labelled up to the key release or the pedalled offset."""
    recipe: dict[str, Any]
    """The recipe, with its defaults filled in."""
    counts: dict[str, int]
    """The number of rows in each table."""
    hours: float
    tables: dict[str, list[str]]
    """The Parquet files of each table, relative to the corpus."""
    files: dict[str, StoredFile]
    """The size and checksum of every file in the build, audio included."""
    placements: dict[str, tuple[str, str]]
    """Each input's content hash, with its piece and split. The next build keeps them."""
    receipts: list[str]
    """The keys of the work that the build rests on."""


def current_build_id(store: Store) -> str | None:
    link = store.location(_LINK)
    if not storage.is_remote(store.root) and os.path.islink(link):
        return os.path.basename(os.readlink(link))
    if not storage.exists(store.location(POINTER)):
        return None
    if not storage.exists(store.location(MARKER)) and storage.exists(store.location("versions")):
        return None  # A model's folder has a pointer of the same name.
    return store.read(POINTER).decode().strip()


def manifest_name(build_id: str) -> str:
    return f"builds/{build_id}/manifest.json"


def read_manifest(store: Store, build_id: str) -> Manifest:
    location = store.location(manifest_name(build_id))
    try:
        content = json.loads(store.read(manifest_name(build_id)))
        if content["format_version"] > FORMAT_VERSION:
            raise UsageError(
                f"{location}: this corpus has format version {content['format_version']}, and this notemill reads up"
                f" to {FORMAT_VERSION}. Upgrade notemill."
            )
        return Manifest.model_validate(content)
    except (ValueError, KeyError, TypeError, ValidationError) as error:
        raise NotemillError(f"{location}: the manifest is damaged. Build the corpus again.") from error


def add_build(store: Store, manifest: Manifest) -> None:
    """Record a build whose files are all stored. Doing it again mends its links."""
    if not storage.is_remote(store.root):
        _link_tables(Path(store.root), manifest)
    store.write(manifest_name(manifest.build_id), manifest.model_dump_json().encode())


def make_current(store: Store, build_id: str) -> None:
    """Make a recorded build the one that readers see."""
    if not storage.is_remote(store.root):
        root = Path(store.root)
        for table in TABLES:
            _replace_link(root / table, f"{_LINK}/{table}")
        _replace_link(root / _LINK, f"builds/{build_id}")  # The four tables change together, here.
    store.write(POINTER, build_id.encode())


def _link_tables(root: Path, manifest: Manifest) -> None:
    """Give each table a folder that holds exactly the build's files, as hard links, for readers with no notemill."""
    for table, names in manifest.tables.items():
        folder = root / "builds" / manifest.build_id / table
        folder.mkdir(parents=True, exist_ok=True)
        wanted = {name.rpartition("/")[2]: f"{root}/{name}" for name in names}
        for stray in set(os.listdir(folder)) - set(wanted):
            if not stray.startswith("."):
                (folder / stray).unlink(missing_ok=True)
        for name, shard in wanted.items():
            view = f"{folder}/{name}"
            if not (os.path.exists(view) and os.path.samefile(shard, view)):
                partial = storage.partial_path(folder)
                try:
                    os.link(shard, partial)
                except OSError:  # Some file systems have no hard links.
                    shutil.copyfile(shard, partial)
                partial.replace(view)
                partial.unlink(missing_ok=True)  # A rename onto another link of the same file leaves both.


def _replace_link(link: Path, target: str) -> None:
    if link.is_symlink() and os.readlink(link) == target:
        return
    if link.is_dir() and not link.is_symlink():  # The corpus was copied by a tool that follows links.
        shutil.rmtree(link)
    partial = storage.partial_path(link.parent)
    partial.symlink_to(target)
    partial.replace(link)
