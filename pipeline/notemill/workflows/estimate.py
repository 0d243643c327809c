"""What a build would do, and the time and disk that it would take."""

from __future__ import annotations

import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from notemill import storage
from notemill.corpus.store import Store
from notemill.errors import InputError
from notemill.pool import Pool
from notemill.workflows.build import audio_s, risk_of
from notemill.workflows.cluster import open_pool
from notemill.workflows.guard import map_guarded
from notemill.workflows.jobs import Job, Workshop, run_job
from notemill.workflows.plan import Plan, plan_build
from notemill.workflows.recipe import Recipe, load_recipe

_SAMPLE_JOBS = 5
_SAMPLE_AUDIO_S = 300


@dataclass(frozen=True)
class SourceEstimate:
    """One source's part of a build. The costs are None if every sampled input was rejected."""

    source: str
    inputs_to_build: int
    inputs_up_to_date: int
    hours: float | None  # Of new tracks, variants included.
    cpu_s: float | None
    n_bytes: int | None


@dataclass(frozen=True)
class Estimate:
    """The work that is left. Costs are scaled up from a few inputs of each source, built in a scratch folder."""

    corpus: str
    sources: list[SourceEstimate]
    rejects: dict[str, int]  # Those known before building, by reason.
    hours: float
    cpu_s: float
    n_workers: int
    wall_s: float
    n_bytes: int
    free_bytes: int | None  # None for an object store.


def estimate_build(
    recipe: storage.Location | Recipe,
    out: storage.Location,
    *,
    model: storage.Location | None = None,
    workers: int | Pool | None = None,
    scheduler: str | None = None,
) -> Estimate:
    """Plan a build, and write nothing to `out`."""
    recipe = load_recipe(recipe)
    storage.require_folder(out)
    with open_pool(workers, scheduler) as pool:
        plan = plan_build(recipe, out, pool, model=model, remember=False)
        sources = [_estimate_source(plan, name, pool) for name in plan.workshop.sources]
        n_workers = min(pool.n_threads(), len(plan.pending)) if plan.pending else 1
    cpu_s = sum(each.cpu_s or 0 for each in sources)
    return Estimate(
        corpus=plan.workshop.store.root,
        sources=sources,
        rejects=dict(Counter(row["reason"] for row in plan.rejects).most_common()),
        hours=sum(each.hours or 0 for each in sources),
        cpu_s=cpu_s,
        n_workers=n_workers,
        wall_s=cpu_s / n_workers,
        n_bytes=sum(each.n_bytes or 0 for each in sources),
        free_bytes=_free_bytes(plan.workshop.store.root),
    )


def _estimate_source(plan: Plan, name: str, pool: Pool) -> SourceEstimate:
    pending = [job for job in plan.pending if job.source == name]
    counts = (name, len(pending), sum(job.source == name for job in plan.jobs) - len(pending))
    if not pending:
        return SourceEstimate(*counts, 0.0, 0.0, 0)
    sample = _sample(pending)
    warm_up = replace(sample[0], units=sample[0].units[:2])  # Pays for imports, compiling and loading fonts.
    risks = [risk_of(job, plan.workshop, plan.durations_s) for job in (warm_up, *sample)]
    costs = map_guarded(pool, _cost, [risks], plan.workshop, label=f"Timing a sample of {name}")[1:]
    timed = [(job, cost) for job, cost in zip(sample, costs, strict=True) if not isinstance(cost, InputError)]
    if not timed:
        return SourceEstimate(*counts, None, None, None)
    scale = audio_s(pending) / audio_s([job for job, _ in timed])
    made_s, cpu_s, n_bytes = (scale * sum(column) for column in zip(*(cost for _, cost in timed), strict=True))
    return SourceEstimate(*counts, made_s / 3600, cpu_s, round(n_bytes))


def _sample(jobs: Sequence[Job]) -> list[Job]:
    """A few jobs, of at most the middle length. Their keys are hashes, so the order of those is a fair draw."""
    longest_s = max(sorted(audio_s([job]) for job in jobs)[len(jobs) // 2], _SAMPLE_AUDIO_S)
    sample: list[Job] = []
    for job in sorted(jobs, key=lambda job: job.key):
        if len(sample) < _SAMPLE_JOBS and audio_s(sample) < _SAMPLE_AUDIO_S and audio_s([job]) <= longest_s:
            sample.append(job)
    return sample


def _cost(job: Job, workshop: Workshop) -> tuple[float, float, int] | InputError:
    """The seconds of audio that a job makes, the seconds of CPU that it takes, and the bytes that it stores."""
    with tempfile.TemporaryDirectory(prefix="notemill-") as scratch:
        store, began_s = Store(scratch), time.process_time()
        if error := run_job(job, replace(workshop, store=store)):
            return error
        cpu_s = time.process_time() - began_s
        receipts = store.receipts(unit.key for unit in job.units).values()
        made_s = sum(row["duration_s"] for receipt in receipts for row in receipt["tracks"])
        return made_s, cpu_s, sum(store.shard_sizes().values()) + sum(store.sizes("receipts").values())


def _free_bytes(root: str) -> int | None:
    if storage.is_remote(root):
        return None
    return shutil.disk_usage(next(folder for folder in (Path(root), *Path(root).parents) if folder.exists())).free
