"""Are a build's files all there, unchanged, and of the published schemas?"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from io import BufferedReader
from typing import cast

import pyarrow as pa
import pyarrow.parquet as pq

from notemill import storage
from notemill.corpus.manifest import Manifest, StoredFile
from notemill.corpus.schema import table_schemas
from notemill.corpus.store import Store
from notemill.pool import Pool

BUILD_AGAIN = "Run `notemill build` again with the same recipe; only what is lost is made anew"
DELETE_AND_BUILD = "Delete this file and run `notemill build` again with the same recipe"


@dataclass(frozen=True, slots=True)
class Finding:
    """Something wrong with a corpus."""

    kind: str  # missing, truncated, checksum, stray, manifest, schema, leak, shifted_labels or wrong_labels
    path: str
    problem: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.path}: {self.problem}. {self.remedy}."


@dataclass(frozen=True)
class AsSeen(Store):
    """A store that reads a table's files as pandas would: from the table's folder, if they were replaced there."""

    replaced: dict[str, str] = field(default_factory=dict)

    def location(self, name: str) -> str:
        return super().location(self.replaced.get(name, name))


def check_files(store: Store, manifest: Manifest, pool: Pool) -> tuple[list[Finding], AsSeen]:
    """The findings, and the store through which to check the files' contents."""
    findings, replaced = _check_table_folders(store, manifest)
    schemas = table_schemas(manifest.features)
    schema_of = {name: schemas[table] for table, names in manifest.tables.items() for name in names}
    copies = [*((name, name) for name in manifest.files), *replaced.items()]
    files = [(store.location(copy), manifest.files[name], schema_of.get(name)) for name, copy in copies]
    for found in pool.map(_check_file, files, label="Checking files", weights=[each[1].bytes for each in files]):
        findings += found
    return findings, AsSeen(store.root, replaced)


def _check_table_folders(store: Store, manifest: Manifest) -> tuple[list[Finding], dict[str, str]]:
    """Compare `CORPUS/TABLE` with the manifest. Also gives the files there that are not links to their shards."""
    findings: list[Finding] = []
    replaced: dict[str, str] = {}
    if storage.is_remote(store.root):
        return findings, replaced
    for table, names in manifest.tables.items():
        folder = store.location(table)
        if not os.path.isdir(folder):
            findings.append(Finding("missing", folder, f"the {table} table is gone", BUILD_AGAIN))
            continue
        shards = {name.rpartition("/")[2]: name for name in names}
        present = {entry for entry in os.listdir(folder) if not entry.startswith((".", "_"))}  # Readers skip those.
        for entry in sorted(present - set(shards)):
            problem = f"this is no part of the build, but readers of the {table} table would take it in"
            findings.append(Finding("stray", f"{folder}/{entry}", problem, "Move it out of the corpus"))
        for entry, name in shards.items():
            view, shard = f"{folder}/{entry}", store.location(name)
            if os.path.realpath(view) == os.path.realpath(shard):  # The small tables have no second name.
                continue
            if entry not in present:
                findings.append(Finding("missing", view, f"the {table} table has lost this file", BUILD_AGAIN))
            elif not (os.path.exists(shard) and os.path.exists(view) and os.path.samefile(shard, view)):
                replaced[name] = f"{table}/{entry}"
    return findings, replaced


def _check_file(file: tuple[str, StoredFile, pa.Schema | None]) -> list[Finding]:
    location, record, schema = file
    if not storage.exists(location):
        return [Finding("missing", location, "the corpus has lost this file", BUILD_AGAIN)]
    with storage.open_input(location) as content:
        digest, size = hashlib.file_digest(cast(BufferedReader, content), "sha256"), content.tell()
        try:
            differences = [] if schema is None else list(_differences(pq.read_schema(content), schema))
            is_whole = schema is not None
        except (pa.ArrowException, OSError):
            differences, is_whole = [], False

    findings = []
    if size < record.bytes and not is_whole:
        problem = f"this file is truncated: it has {size:,} of its {record.bytes:,} bytes"
        findings.append(Finding("truncated", location, problem, BUILD_AGAIN))
    elif digest.hexdigest() != record.sha256:
        problem = "this file has changed since it was built: its checksum is not the manifest's"
        findings.append(Finding("checksum", location, problem, DELETE_AND_BUILD))
    if differences:
        problem = f"its schema is not the published one: {'; '.join(differences)}"
        findings.append(Finding("schema", location, problem, DELETE_AND_BUILD))
    return findings


def _differences(found: pa.Schema, published: pa.Schema) -> Iterator[str]:
    types = dict(zip(found.names, found.types, strict=True))
    for column in published:
        kind = types.pop(column.name, None)
        if kind is None:
            yield f"column {column.name} is missing"
        elif kind != column.type:
            yield f"column {column.name} is {kind}, not {column.type}"
    yield from (f"column {name} is unknown" for name in types)
