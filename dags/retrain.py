"""The Airflow DAG that retrains on each new build, behind a gate."""

from collections.abc import Mapping
from typing import Any

from airflow.sdk import dag, task, task_group
from notemill_tasks import CORPUS, dag_settings, location, log, working


def requests(context: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The params for each `out`. Airflow may hand several events to one run; the last for each `out` counts."""
    params = dict(context["params"])
    events = [event for each in context["triggering_asset_events"].values() for event in each]
    asked = [params | event.extra for event in sorted(events, key=lambda event: event.timestamp)] or [params]
    return {location(each, "out").rstrip("/"): each for each in asked}


@dag(schedule=[CORPUS], **dag_settings())
def retrain() -> None:
    """Train on `out`/corpus. The new version becomes current in `out`/model only if it validates no worse."""

    @task
    def outputs(**context: Any) -> list[str]:
        return list(requests(context))

    @task
    def train(out: str, **context: Any) -> str:
        from notemill.workflows.bootstrap import corpus_folder, model_folder
        from notemill.workflows.recipe import load_recipe
        from notemill.workflows.train import train_candidate

        params = requests(context)[out]
        with working(params) as pool:
            recipe = load_recipe(location(params, "recipe")) if params["recipe"] else None
            method, parameters = (recipe.method, recipe.train) if recipe else (None, None)
            file = train_candidate(corpus_folder(out), model_folder(out), pool, method=method, parameters=parameters)
        log.info("Trained %s", file)
        return file

    @task
    def evaluate(out: str, candidate: Any, **context: Any) -> str:
        from notemill.workflows.promotion import judge, read_verdict

        with working(requests(context)[out]) as pool:
            file = judge(candidate, pool)
        log.info("%s", read_verdict(file))
        return file

    @task
    def promote(out: str, verdict_file: Any, **context: Any) -> None:
        from notemill.workflows import promotion

        with working(requests(context)[out]) as pool:
            verdict = promotion.promote(verdict_file, pool)
        log.info("%s The current version is %s.", verdict, verdict.model_id if verdict.passed else verdict.rival_id)

    @task_group
    def model(out: Any) -> None:
        promote(out, evaluate(out, train(out)))

    model.expand(out=outputs())


retrain()
