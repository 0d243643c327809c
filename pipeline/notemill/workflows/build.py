"""Building a corpus: plan, do the pending jobs on workers, publish."""

from __future__ import annotations

import json
import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import chain
from typing import Any

import pyarrow as pa

from notemill import storage
from notemill.corpus import manifest as manifests
from notemill.corpus import schema
from notemill.corpus.shards import parquet_bytes
from notemill.corpus.store import record_of
from notemill.errors import NotemillError, UsageError
from notemill.keys import key_of
from notemill.music import RATE_HZ, frame_count
from notemill.pool import Pool
from notemill.version import __version__
from notemill.workflows.cluster import open_pool
from notemill.workflows.guard import Risk, map_guarded, stop_helpers
from notemill.workflows.jobs import Job, Workshop, reject_unit, run_job
from notemill.workflows.plan import Plan, plan_build
from notemill.workflows.recipe import Recipe, load_recipe

log = logging.getLogger(__name__)
_BATCH_AUDIO_S = 240  # A second or two of work, so that a Dask task's own cost does not show.
_LEAST_BATCHES = 8
_SHOWN_REJECTS = 10


@dataclass(frozen=True)
class BuildResult:
    """What a build did."""

    corpus: str
    build_id: str
    changed: bool  # False if this build was already the current one.
    n_tracks: int
    built_hours: float
    reused_hours: float
    rejected_hours: float  # Of the rejected inputs whose length could be read.
    rejects: dict[str, int]  # Inputs left out, by reason.
    hours_by_split: dict[str, float]


def build(
    recipe: storage.Location | Recipe,
    out: storage.Location,
    *,
    model: storage.Location | None = None,
    workers: int | Pool | None = None,
    scheduler: str | None = None,
) -> BuildResult:
    """Build the corpus `out` from a recipe, or bring it up to date. Only what has changed is done.

    Sources that need a model use `model`, or else the starter model.
    """
    recipe = load_recipe(recipe)
    with open_pool(workers, scheduler) as pool:
        plan = plan_build(recipe, out, pool, model=model)
        run_pending(plan, pool)
        return publish_build(plan)


def run_pending(plan: Plan, pool: Pool) -> None:
    run_jobs(plan.pending, plan.workshop, plan.durations_s, pool)


def run_jobs(jobs: Sequence[Job], workshop: Workshop, inputs_s: Mapping[tuple[str, str], float], pool: Pool) -> None:
    """Leave a receipt for every unit of the jobs. `inputs_s` has each input's length, by source and path."""
    batches = batch_jobs(jobs, min(_BATCH_AUDIO_S, audio_s(jobs) / _LEAST_BATCHES))
    risks = [[risk_of(job, workshop, inputs_s) for job in batch] for batch in batches]
    errors = map_guarded(pool, run_job, risks, workshop, label="Building tracks", weights=list(map(audio_s, batches)))
    stop_helpers(pool)
    for job, error in zip(chain.from_iterable(batches), errors, strict=True):
        if error and error.reason in ("crashed", "timeout"):  # The process did not live to write its own receipts.
            for unit in job.units:
                reject_unit(workshop.store, job, unit, error)


def risk_of(job: Job, workshop: Workshop, inputs_s: Mapping[tuple[str, str], float]) -> Risk:
    made_s = audio_s([job]) * workshop.sources[job.source].clips_per_input()
    return Risk(job.item.path, job, inputs_s[job.source, job.item.path] + made_s)


def audio_s(jobs: Sequence[Job]) -> float:
    return sum(unit.duration_s for job in jobs for unit in job.units)


def batch_jobs(jobs: Sequence[Job], batch_audio_s: float) -> list[list[Job]]:
    """Batches of about so many seconds of audio, longest jobs first so that workers finish together."""
    batches: list[list[Job]] = []
    room_s = 0.0
    for job in sorted(jobs, key=lambda job: -audio_s([job])):
        if room_s <= 0:
            batches.append([])
            room_s = batch_audio_s
        batches[-1].append(job)
        room_s -= audio_s([job])
    return batches


def publish_build(plan: Plan, *, current: bool = True) -> BuildResult:
    """Write the tables and the manifest of a plan whose jobs are all done and, if `current`, switch readers to it."""
    store, recipe = plan.workshop.store, plan.recipe
    tracks, rejects, files, built_s = _collect(plan)
    if not tracks:
        raise UsageError(_nothing_usable(plan, rejects))
    sizes = store.shard_sizes()
    for name, record in files.items():
        if sizes.get(name) != record["bytes"]:
            raise NotemillError(f"{store.location(name)}: this file was lost during the build. Run the build again.")
    contents = {
        "tracks": _table_bytes(tracks, schema.TRACKS),
        "rejects": _table_bytes(rejects, schema.REJECTS),
    }
    settings = recipe.model_dump(mode="json")
    build_id = key_of(schema.FORMAT_VERSION, settings, [record_of(data) for data in contents.values()])[:16]
    tables = {table: sorted({row[f"{table}_file"] for row in tracks}) for table in ("notes", "frames")}
    for table, data in contents.items():
        name = f"builds/{build_id}/{table}/{build_id}.parquet"
        store.write(name, data)
        tables[table], files[name] = [name], record_of(data)
    hours = Counter[str]()
    for row in tracks:
        hours[row["split"]] += row["duration_s"] / 3600
    n_frames = sum(frame_count(round(row["duration_s"] * RATE_HZ)) for row in tracks)
    counts = {"tracks": len(tracks), "notes": sum(row["n_notes"] for row in tracks), "frames": n_frames}
    units = [unit for job in plan.jobs for unit in job.units]
    manifest = manifests.Manifest(
        format_version=schema.FORMAT_VERSION,
        build_id=build_id,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        notemill_version=__version__,
        task=recipe.task,
        method=recipe.method,
        features=list(plan.workshop.layout.features),
        frame_labels=recipe.frame_labels,
        recipe=settings,
        counts=counts | {"rejects": len(rejects)},
        hours=sum(hours.values()),
        tables=tables,
        files=files,
        placements=plan.placements,
        receipts=sorted({*plan.survey_keys, *(unit.key for unit in units), *(unit.clips_key for unit in units)}),
    )
    changed = manifests.current_build_id(store) != build_id
    manifests.add_build(store, manifest)
    if current:
        manifests.make_current(store, build_id)
    for message in plan.messages:
        log.warning("%s", message)
    rejected = {(row["source"], row["path"]) for row in rejects}
    return BuildResult(
        corpus=store.root,
        build_id=build_id,
        changed=changed,
        n_tracks=len(tracks),
        built_hours=built_s / 3600,
        reused_hours=max(0.0, round(manifest.hours - built_s / 3600, 9)),
        rejected_hours=sum(plan.durations_s.get(key, 0.0) for key in rejected) / 3600,
        rejects=dict(Counter(row["reason"] for row in rejects).most_common()),
        hours_by_split=dict(hours),
    )


def _collect(plan: Plan) -> tuple[list[dict[str, Any]], list[dict[str, str]], dict[str, Any], float]:
    """From the receipts: the rows of tracks and rejects, the files, and the seconds of audio that are new."""
    receipts = plan.workshop.store.receipts(unit.key for job in plan.jobs for unit in job.units)
    new = {unit.key for job in plan.pending for unit in job.units}
    tracks, rejects, files, built_s = [], list(plan.rejects), {}, 0.0
    for job in plan.jobs:
        settings = plan.recipe.sources[job.source]
        shared = {"kind": settings.kind, "licence": settings.licence, "path": job.item.path, "piece_id": job.piece_id}
        for unit in job.units:
            if (receipt := receipts.get(unit.key)) is None:
                raise NotemillError(f"{job.item.path}: its tracks have not been made. Run the build again.")
            if "reject" in receipt:
                rejects.append(receipt["reject"])
            files.update(receipt["files"])
            for row in receipt["tracks"]:
                conditions = json.loads(row["conditions"])
                named = {column.name: conditions.get(column.name, none) for column, none in schema.CONDITION_COLUMNS}
                tracks.append(row | shared | named)
                built_s += row["duration_s"] * (unit.key in new)
    unique = {(row["source"], row["path"], row["reason"]): row for row in rejects}
    return tracks, [unique[key] for key in sorted(unique)], files, built_s


def _table_bytes(rows: list[dict[str, Any]], columns: pa.Schema) -> bytes:
    """Parquet holds only UTF-8, so the bytes of a file name in some old code page are written as escapes."""

    def storable(value: Any) -> Any:
        if isinstance(value, str) and not value.isascii():
            return value.encode(errors="surrogateescape").decode(errors="backslashreplace")
        return list(map(storable, value)) if isinstance(value, list) else value

    rows = [{name: storable(value) for name, value in row.items()} for row in rows]
    return parquet_bytes(pa.Table.from_pylist(rows, columns))


def _nothing_usable(plan: Plan, rejects: Sequence[dict[str, str]]) -> str:
    lines = [f"  {row['path']}: {row['detail']}" for row in rejects[:_SHOWN_REJECTS]]
    if len(rejects) > _SHOWN_REJECTS:
        lines.append(f"  and {len(rejects) - _SHOWN_REJECTS} more")
    for name, source in plan.workshop.sources.items():
        if not any(row["source"] == name for row in rejects):
            kind, paths = source.settings.kind, ", ".join(source.settings.path)
            lines.append(f"  sources.{name}: no files of kind {kind!r} in {paths}. Check `path`, `kind` and `exclude`.")
    return "\n".join(["Nothing usable was found, so no corpus was written:", *lines])
