"""The Airflow DAG that labels with the best model so far, rebuilds and retrains, a round for each run."""

from typing import Any

from airflow.providers.standard.operators.trigger_dagrun import TriggerDagRunOperator
from airflow.sdk import Param, dag, task
from airflow.sdk.exceptions import AirflowSkipException
from notemill_tasks import batch_hours_param, dag_settings, location, log, shared_out, stages, working

_ROUND = Param(1, type="integer", minimum=1, description="Leave this at 1. A round that is kept starts the next.")


@dag(schedule=None, **dag_settings(round=_ROUND, batch_hours=batch_hours_param()))
def bootstrap() -> None:
    """One round: its corpus and model become the current ones in `out` only if validation improves."""

    @task
    def baseline(**context: Any) -> None:
        """Start from the model in `out`. If there is none, train one without the sources that need a model."""
        from notemill.workflows.bootstrap import adopt_current, finish_round, plan_round
        from notemill.workflows.build import run_pending
        from notemill.workflows.recipe import load_recipe

        params = context["params"]
        if params["round"] > 1:
            return
        with working(params) as pool:
            recipe, out = load_recipe(location(params, "recipe")), location(params, "out")
            first = adopt_current(out)
            if first is None and (plan := plan_round(recipe, out, 0, pool)):
                run_pending(plan, pool)
                first, _built = finish_round(plan, out, 0, pool)
        log.info("Starting from %s", first)

    @task(multiple_outputs=False)
    def plan(**context: Any) -> dict[str, Any]:
        from notemill.workflows.bootstrap import plan_round
        from notemill.workflows.recipe import load_recipe

        params = context["params"]
        with working(params) as pool:
            recipe, out = load_recipe(location(params, "recipe")), location(params, "out")
            if planned := plan_round(recipe, out, params["round"], pool):
                return shared_out(planned, params)
        raise AirflowSkipException(
            "There is no round to run. One needs a source that a model labels, a validation split, a number within"
            " bootstrap.rounds, and the round before it kept."
        )

    @task(trigger_rule="none_failed_min_one_success", multiple_outputs=False)
    def train_and_judge(planned: dict[str, Any], **context: Any) -> dict[str, Any]:
        """Gives the params of the next round, if there is to be one."""
        from notemill.workflows.batches import load_plan, release_plan
        from notemill.workflows.bootstrap import finish_round

        params = dict(context["params"])
        with working(params) as pool:
            loaded, _replaces = load_plan(planned["folder"], pool)
            this, _built = finish_round(loaded, location(params, "out"), params["round"], pool)
            release_plan(planned["folder"])
        log.info("Round %d is %s: %s", this.number, "kept" if this.kept else "not kept", this)
        goes_on = this.kept and this.number < loaded.recipe.bootstrap.rounds
        return params | {"round": this.number + 1} if goes_on else {}

    @task.short_circuit
    def goes_on(next_params: dict[str, Any]) -> bool:
        return bool(next_params)

    planned: Any = plan()
    next_params: Any = train_and_judge(planned)
    baseline() >> planned
    stages(planned) >> next_params
    goes_on(next_params) >> TriggerDagRunOperator(task_id="next_round", trigger_dag_id="bootstrap", conf=next_params)


bootstrap()
