"""What the three DAGs share: settings from the environment, params, and the stages that map over batches.

Airflow parses DAG files often, so notemill's heavy modules are imported only inside tasks.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from airflow.sdk import Asset, Param, TaskGroup, task
from airflow.sdk.exceptions import AirflowFailException

from notemill import UsageError, progress

if TYPE_CHECKING:
    from notemill.pool import Pool
    from notemill.workflows.plan import Plan

log = logging.getLogger("notemill.airflow")
CORPUS = Asset("notemill_corpus")
# A source's `stage`, and its name in the graph.
STAGES = {
    "render": "render",
    "recordings": "recordings",
    "stems": "stems",
    "scores": "scores",
    "pseudo": "pseudo_labels",
}


def setting(name: str, default: str = "") -> str:
    return os.environ.get(f"NOTEMILL_{name}") or default


def dag_settings(**own_params: Param) -> dict[str, Any]:
    """The arguments of every DAG here."""

    def text(name: str, meaning: str) -> Param:
        return Param(setting(name) or None, type=["null", "string"], description=meaning)

    workers = int(setting("WORKERS")) if setting("WORKERS") else None
    return {
        "params": {
            "recipe": text("RECIPE", "The recipe's absolute path or URL."),
            "out": text("OUT", "The absolute path or URL of the folder that holds `corpus` and `model`."),
            "scheduler": text("SCHEDULER", "The address of a Dask cluster. Left empty, each task works where it runs."),
            "workers": Param(
                workers,
                type=["null", "integer"],
                minimum=0,
                description="With no scheduler: the local Dask workers that plan and train. Left empty, one a core.",
            ),
            **own_params,
        },
        "default_args": {
            "retries": int(setting("RETRIES", "2")),
            "retry_delay": timedelta(minutes=1),
            "retry_exponential_backoff": True,
            "execution_timeout": timedelta(hours=float(setting("TASK_TIMEOUT_HOURS", "12"))),
        },
        "max_active_runs": 1,
        "catchup": False,
        "tags": ["notemill"],
    }


def batch_hours_param() -> Param:
    meaning = "Hours of audio for each mapped task. A stage has at most 256 tasks, so large builds get more."
    return Param(float(setting("BATCH_HOURS", "2")), type="number", exclusiveMinimum=0, description=meaning)


def location(params: Mapping[str, Any], name: str) -> str:
    """A param that names a place. Tasks have no working directory in common, so it must be absolute."""
    given = params[name] or ""
    if not given.startswith(("/", "~")) and "://" not in given:
        raise AirflowFailException(
            f"The param `{name}` is {given!r}. Give an absolute path or a URL, there or in $NOTEMILL_{name.upper()}."
        )
    return str(given)


@contextmanager
def working(params: Mapping[str, Any], *, in_place: bool = False) -> Iterator[Pool]:
    """The workers for a task. With no scheduler, one that is `in_place` starts no cluster of its own."""
    from notemill.workflows.cluster import open_pool

    os.environ.setdefault("DASK_LOGGING__DISTRIBUTED", "warning")  # Its comings and goings would bury our messages.
    scheduler = params["scheduler"] or None
    workers = None if scheduler else 0 if in_place else params["workers"]
    try:
        with progress.shown_by(progress.logged), open_pool(workers, scheduler) as pool:
            pool.isolates = True  # Even with no cluster, a file that crashes must not end the task.
            yield pool
    except UsageError as error:
        raise AirflowFailException(str(error)) from None  # A mistake does not pass, so it is not tried again.


def shared_out(plan: Plan, params: Mapping[str, Any]) -> dict[str, Any]:
    """Store a plan, and give the paths of its folder and of each stage's batches."""
    from notemill.workflows.batches import save_plan

    folder, batches = save_plan(plan, batch_hours=params["batch_hours"])
    if unknown := set(batches) - set(STAGES):
        raise AirflowFailException(f"These DAGs have no stage {unknown}. Update them to match notemill.")
    return {"folder": folder, "batches": batches}


def stages(planned: Any) -> list[TaskGroup]:
    """A group for each stage. One with nothing to do is skipped, which the next task's trigger rule must allow."""

    @task(multiple_outputs=False)
    def batches(planned: dict[str, Any], stage: str) -> list[str]:
        return list(planned["batches"].get(stage, []))

    @task
    def build(file: str, **context: Any) -> None:
        from notemill.workflows.batches import run_batch

        with working(context["params"], in_place=True) as pool:  # Airflow runs batches side by side.
            run_batch(file, pool)

    groups = []
    for stage, name in STAGES.items():
        with TaskGroup(name) as group:
            build.expand(file=batches(planned, stage))
        groups.append(group)
    return groups
