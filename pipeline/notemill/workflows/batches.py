"""A build cut into steps that may run in different processes, on different machines, and more than once.

The steps share a folder of JSON files, `CORPUS/plans/ID`, so all that a scheduler passes between them is paths.
"""

from __future__ import annotations

import json
import logging
import uuid
from collections import defaultdict
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from functools import cache
from typing import Any

from pydantic import TypeAdapter

from notemill import storage
from notemill.corpus import leases
from notemill.corpus.manifest import current_build_id, read_manifest
from notemill.corpus.shards import Layout
from notemill.corpus.store import Store
from notemill.errors import UsageError
from notemill.pool import Pool, version_mismatch
from notemill.sources.discovery import stem_of
from notemill.version import __version__
from notemill.workflows.build import BuildResult, audio_s, batch_jobs, publish_build, run_jobs
from notemill.workflows.cluster import use_corpus
from notemill.workflows.jobs import Job, Workshop
from notemill.workflows.plan import Plan, pending_jobs
from notemill.workflows.recipe import Recipe, parse_recipe

log = logging.getLogger(__name__)
PLANS = "plans"
_MAX_BATCHES = 256  # For each stage. Airflow maps a task over at most 1,024 items.
_LONGEST_GAP_S = 12 * 3600  # Between one step and the next, before `clean` takes the build for abandoned.
_Lengths = list[tuple[tuple[str, str], float]]


@dataclass(frozen=True)
class _Batch:
    jobs: list[Job]
    inputs_s: _Lengths


def save_plan(plan: Plan, *, batch_hours: float) -> tuple[str, dict[str, list[str]]]:
    """Store a plan. Gives its folder, and the files of its pending batches by stage."""
    store, plan_id = plan.workshop.store, uuid.uuid4().hex
    _remove_finished(store)
    leases.reserve(store, plan_id, life_s=_LONGEST_GAP_S)
    folder = store.location(f"{PLANS}/{plan_id}")
    _write(f"{folder}/workshop.json", _workshop_json(plan.workshop, plan.recipe))
    rest = {name: getattr(plan, name) for name in ("rejects", "placements", "survey_keys", "messages")}
    jobs = {"all": _batch_json(plan.jobs, plan, every_input=True), "pending": _batch_json(plan.pending, plan)}
    _write(f"{folder}/plan.json", rest | jobs | {"replaces": current_build_id(store)})
    by_stage = defaultdict(list)
    for job in plan.pending:
        by_stage[plan.workshop.sources[job.source].stage].append(job)
    files: dict[str, list[str]] = defaultdict(list)
    for stage, pending in by_stage.items():
        batch_s = max(batch_hours * 3600, audio_s(pending) / (_MAX_BATCHES - 1))
        for number, batch in enumerate(batch_jobs(pending, batch_s)):
            files[stage].append(f"{folder}/{stage}-{number}.json")
            _write(files[stage][-1], _batch_json(batch, plan))
        hours = audio_s(pending) / 3600
        log.info("Stage %s: %d inputs, %.2f h of audio; batches: %d", stage, len(pending), hours, len(files[stage]))
    log.info("%d inputs are up to date, and %d are rejected", len(plan.jobs) - len(plan.pending), len(plan.rejects))
    return folder, dict(files)


def run_batch(file: str, pool: Pool) -> None:
    """Do what is left of a batch."""
    folder = file.rpartition("/")[0]
    workshop, _recipe = _resume(folder, pool)
    batch = _adapter().validate_python(_read(file))
    jobs = pending_jobs(batch.jobs, workshop.store, size_of=workshop.store.size)
    log.info("Building %d of the batch's %d inputs: %.2f h", len(jobs), len(batch.jobs), audio_s(jobs) / 3600)
    run_jobs(jobs, workshop, dict(batch.inputs_s), pool)
    _reserve(folder)


def load_plan(folder: str, pool: Pool) -> tuple[Plan, str | None]:
    """A stored plan, and the id of the build that was current when it was made."""
    workshop, recipe = _resume(folder, pool)
    saved = _read(f"{folder}/plan.json")
    whole, pending = (_adapter().validate_python(saved[name]) for name in ("all", "pending"))
    plan = Plan(
        recipe=recipe,
        workshop=workshop,
        jobs=whole.jobs,
        pending=pending.jobs,
        rejects=saved["rejects"],
        placements={digest: (piece, split) for digest, (piece, split) in saved["placements"].items()},
        survey_keys=saved["survey_keys"],
        durations_s=dict(whole.inputs_s),
        messages=tuple(saved["messages"]),
    )
    return plan, saved["replaces"]


def publish_plan(folder: str, pool: Pool) -> tuple[BuildResult, dict[str, int]]:
    """Publish a stored plan whose batches are done. Also gives the number of rows in each table.

    `changed` compares with the build that was current at planning, so a second try answers as the first would have.
    """
    plan, replaces = load_plan(folder, pool)
    built = publish_build(plan)
    counts = read_manifest(plan.workshop.store, built.build_id).counts
    release_plan(folder)
    return replace(built, changed=built.build_id != replaces), counts


def release_plan(folder: str) -> None:
    """Say that no more steps will follow. The files stay until the next plan or `clean`, in case one is retried."""
    leases.release(*_store_and_id(folder))


def _store_and_id(folder: str) -> tuple[Store, str]:
    root, _plans, plan_id = folder.rsplit("/", 2)
    return Store(root), plan_id


def _reserve(folder: str) -> None:
    leases.reserve(*_store_and_id(folder), life_s=_LONGEST_GAP_S)


def _remove_finished(store: Store) -> None:
    fs, root = storage.filesystem(store.location(PLANS))
    stored = fs.ls(root, detail=False) if fs.exists(root) else []  # Listed first: a plan's lease is older than it is.
    live = {stem_of(name) for name, lease in leases.all_leases(store).items() if lease.is_live()}
    for path in stored:
        plan_id = path.removeprefix(root).strip("/")
        if plan_id and plan_id not in live:
            with suppress(FileNotFoundError):
                fs.rm(path, recursive=True)


def _workshop_json(workshop: Workshop, recipe: Recipe) -> dict[str, Any]:
    plain = {field.name: getattr(workshop, field.name) for field in fields(workshop)}
    # What a source learnt in `discover`, such as the checksums of its SoundFonts.
    states = {name: {k: v for k, v in vars(each).items() if k != "settings"} for name, each in workshop.sources.items()}
    return {
        "notemill_version": __version__,
        "recipe": recipe.model_dump(mode="json"),
        "sources": states,
        "layout": vars(workshop.layout),
        "plain": {name: plain[name] for name in plain if name not in ("store", "sources", "layout", "augment")},
    }


def _resume(folder: str, pool: Pool) -> tuple[Workshop, Recipe]:
    store, _plan_id = _store_and_id(folder)
    saved = _read(f"{folder}/workshop.json")
    if saved["notemill_version"] != __version__:
        raise UsageError(version_mismatch("This step's machine", __version__, saved["notemill_version"]))
    use_corpus(pool, store)
    _reserve(folder)
    recipe = parse_recipe(saved["recipe"], folder=None)
    sources = {name: recipe.source(name) for name in saved["sources"]}
    for name, state in saved["sources"].items():
        vars(sources[name]).update(state)
    layout = Layout(**saved["layout"])
    return Workshop(store=store, sources=sources, layout=layout, augment=recipe.augment, **saved["plain"]), recipe


@cache
def _adapter() -> TypeAdapter[_Batch]:
    return TypeAdapter(_Batch)


def _batch_json(jobs: list[Job], plan: Plan, *, every_input: bool = False) -> Any:
    inputs = plan.durations_s if every_input else [(job.source, job.item.path) for job in jobs]
    return asdict(_Batch(jobs, [(key, plan.durations_s[key]) for key in inputs]))


def _write(file: str, content: Any) -> None:
    storage.write_bytes(file, json.dumps(content).encode())


def _read(file: str) -> Any:
    if not storage.exists(file):
        raise UsageError(
            f"{file}: this plan has been cleaned away, or this machine cannot see it. Start the build again, with"
            " the corpus in a place that every step can reach."
        )
    return json.loads(storage.read_bytes(file))
