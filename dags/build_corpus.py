"""The Airflow DAG that brings a corpus up to date."""

from typing import Any

from airflow.sdk import Param, dag, task
from airflow.sdk.exceptions import AirflowSkipException
from notemill_tasks import CORPUS, batch_hours_param, dag_settings, location, log, setting, shared_out, stages, working

_SCHEDULE = setting("SCHEDULE", "@daily")
_MODEL = Param(
    setting("MODEL") or None,
    type=["null", "string"],
    description="The model for sources that need one. Left empty, the starter model.",
)


@dag(
    schedule=None if _SCHEDULE.lower() == "none" else _SCHEDULE,
    **dag_settings(model=_MODEL, batch_hours=batch_hours_param()),
)
def build_corpus() -> None:
    """Build what has changed in `recipe` into `out`/corpus. A new build emits one event, which starts `retrain`."""

    @task(multiple_outputs=False)
    def plan(**context: Any) -> dict[str, Any]:
        params = context["params"]
        if context["dag_run"].run_type == "scheduled" and not (params["recipe"] or params["out"]):
            raise AirflowSkipException("Set NOTEMILL_RECIPE and NOTEMILL_OUT to give scheduled runs something to do.")
        from notemill.workflows.bootstrap import corpus_folder
        from notemill.workflows.plan import plan_build
        from notemill.workflows.recipe import load_recipe

        with working(params) as pool:
            recipe, corpus = load_recipe(location(params, "recipe")), corpus_folder(location(params, "out"))
            model = location(params, "model") if params["model"] else None
            return shared_out(plan_build(recipe, corpus, pool, model=model), params)

    # The outlet is here, as a mapped task would emit an event for each batch. A skipped task emits none.
    @task(outlets=[CORPUS], trigger_rule="none_failed_min_one_success")
    def publish(planned: dict[str, Any], **context: Any) -> None:
        from notemill.workflows.batches import publish_plan

        params = context["params"]
        with working(params, in_place=True) as pool:
            built, counts = publish_plan(planned["folder"], pool)
        log.info(
            "Build %s of %s: %.3f h built, %.3f h reused; rows %s; rejects %s",
            *(built.build_id, built.corpus, built.built_hours, built.reused_hours, counts, built.rejects),
        )
        if not built.changed:
            raise AirflowSkipException("Nothing is new, so there is nothing to retrain on.")
        context["outlet_events"][CORPUS].extra = {
            "build_id": built.build_id,
            "counts": counts,
            "hours": sum(built.hours_by_split.values()),
            **{name: params[name] for name in ("recipe", "out", "scheduler", "workers")},
        }

    planned: Any = plan()
    stages(planned) >> publish(planned)


build_corpus()
