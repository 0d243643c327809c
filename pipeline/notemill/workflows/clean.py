"""Removing from a corpus what no kept build and no running job needs."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any

from notemill import storage
from notemill.corpus import leases
from notemill.corpus.manifest import current_build_id, manifest_name, read_manifest
from notemill.corpus.reader import open_corpus
from notemill.corpus.store import Store
from notemill.errors import UsageError
from notemill.models.store import current_id, load_model
from notemill.workflows.batches import PLANS
from notemill.workflows.survey import DIGESTS_RECEIPT

_OWN_FOLDERS = ("builds", "receipts", "shards", PLANS)  # In the order in which it is safe to remove.


@dataclass(frozen=True)
class CleanResult:
    """What `clean` removed, or in a dry run would."""

    corpus: str
    kept_builds: list[str]
    removed_builds: list[str]
    n_files: int
    n_bytes: int
    running_builds: int  # Any of these may reuse any file, so while there is one nothing is removed.


def clean(
    corpus: storage.Location,
    *,
    keep: int = 2,
    model: storage.Location | Sequence[storage.Location] = (),
    dry_run: bool = False,
) -> CleanResult:
    """Remove old builds, and the files that only they or interrupted jobs used.

    Kept are the current build and the newest others, `keep` in all; those that are being trained on; and those behind
    the current version of each `model`, and of the folder `model` beside the corpus.
    """
    if keep < 1:
        raise UsageError(f"Cannot keep {keep} builds, as the current one always stays. Give 1 or more.")
    store, models = open_corpus(corpus).store, [model] if isinstance(model, str | os.PathLike) else list(model)
    with nullcontext() if dry_run else leases.holding(store, "clean"):
        live = {name: lease for name, lease in leases.all_leases(store).items() if lease.is_live()}
        files = _files(store)
        builds = _newest_first(store, files)
        if running := sum(lease.purpose == "build" for lease in live.values()):
            return CleanResult(store.root, builds, [], 0, 0, running)
        pinned = {lease.build_id for lease in live.values()} | _behind_models(store, models)
        kept = [build_id for rank, build_id in enumerate(builds) if rank < keep or build_id in pinned]
        needed = _needed(store, kept, files)
        unneeded = [name for name in files if name not in needed]
        if not dry_run:
            # Manifests go first and shards last, so an interruption leaves nothing that names a missing file.
            store.remove([manifest_name(build_id) for build_id in builds if build_id not in kept])
            store.remove(unneeded)
            store.remove([name for name, lease in leases.all_leases(store).items() if not lease.is_live()])
            _remove_empty_folders(store)
    # A table's folder holds hard links to the shards, and each file's bytes count once.
    sizes = {files[name].get("ino", name): files[name]["size"] for name in unneeded}
    shared = {files[name].get("ino", name) for name in needed if name in files}
    n_bytes = sum(size for identity, size in sizes.items() if identity not in shared)
    return CleanResult(store.root, kept, [each for each in builds if each not in kept], len(unneeded), n_bytes, 0)


def _files(store: Store) -> dict[str, dict[str, Any]]:
    """fsspec's details of each file in the folders that notemill fills, by name. Links are not followed."""
    fs, root = storage.filesystem(store.root)
    found = (fs.find(f"{root}/{folder}", detail=True) for folder in _OWN_FOLDERS)
    return {
        path[len(root) + 1 :]: info for listing in found for path, info in listing.items() if not info.get("islink")
    }


def _newest_first(store: Store, files: Collection[str]) -> list[str]:
    """The finished builds, beginning with the current one."""
    fs, root = storage.filesystem(store.root)
    current = current_build_id(store)
    builds = {name.split("/")[1] for name in files if name.startswith("builds/")}
    finished = [build_id for build_id in sorted(builds) if manifest_name(build_id) in files]
    return sorted(
        finished, key=lambda each: (each == current, fs.modified(f"{root}/{manifest_name(each)}")), reverse=True
    )


def _behind_models(store: Store, models: Sequence[storage.Location]) -> set[str | None]:
    """A model's own build is its lineage, and what it labels by nearest neighbours from."""
    beside = f"{store.root.rpartition('/')[0]}/model"
    if not beside.endswith("://model") and current_id(beside) is not None:  # Beside a bucket is someone else's.
        models = [*models, beside]
    return {load_model(model).lineage_.get("build_id") for model in models}


def _needed(store: Store, kept: Sequence[str], files: Iterable[str]) -> set[str]:
    folders = tuple(f"builds/{build_id}/" for build_id in kept)
    needed = {name for name in files if name.startswith(folders) and not name.endswith(".partial")}
    keys = {DIGESTS_RECEIPT}
    for build_id in kept:
        manifest = read_manifest(store, build_id)
        needed.update(manifest.files)
        keys.update(manifest.receipts)
    return needed | {f"receipts/{key}.json" for key in keys}


def _remove_empty_folders(store: Store) -> None:
    if storage.is_remote(store.root):
        return
    for folder in ("builds", PLANS):
        for path, _folders, _names in os.walk(store.location(folder), topdown=False):
            with suppress(OSError):
                os.rmdir(path)
