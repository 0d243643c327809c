"""Airflow's REST API, as an operator would use it."""

import json
import urllib.request

from operations.kit import listens, wait_for

# Quick to start, and never busy while it waits.
THRIFTY = {
    "AIRFLOW__CORE__PARALLELISM": "2",
    "AIRFLOW__CORE__DAGBAG_IMPORT_TIMEOUT": "300",
    "AIRFLOW__DAG_PROCESSOR__DAG_FILE_PROCESSOR_TIMEOUT": "300",
    "AIRFLOW__DAG_PROCESSOR__MIN_FILE_PROCESS_INTERVAL": "3600",
    "NOTEMILL_SCHEDULE": "none",
    "NOTEMILL_RETRIES": "0",
}


class Airflow:
    def __init__(self, port, password, logs):
        self.port, self.logs, self.token = port, logs, ""
        wait_for(lambda: listens(port), "the API server")
        self.token = self.ask("auth/token", username="admin", password=password)["access_token"]
        wait_for(lambda: self.ask("api/v2/dags")["total_entries"] == 3 or self._no_import_errors(), "the DAGs")

    def _no_import_errors(self):
        assert self.ask("api/v2/importErrors")["import_errors"] == []

    def ask(self, path, **body):
        headers = {"Content-Type": "application/json", "Authorization": f"Bearer {self.token}"}
        data = json.dumps(body).encode() if body else None
        request = urllib.request.Request(f"http://127.0.0.1:{self.port}/{path}", data, headers)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=120) as response:
            return json.load(response)

    def runs(self, dag):
        return self.ask(f"api/v2/dags/{dag}/dagRuns?order_by=id")["dag_runs"]

    def events(self):
        return [event["extra"] for event in self.ask("api/v2/assets/events")["asset_events"]]

    def run(self, dag, *, expect="success", **params):
        number = len(self.runs(dag))
        self.ask(f"api/v2/dags/{dag}/dagRuns", logical_date=None, conf=params)
        return self.finished(dag, number, expect=expect)

    def finished(self, dag, number, *, expect="success"):
        """Wait for a DAG's run to end as expected, and give the names of the tasks that succeeded."""

        def ended():
            return [run for run in self.runs(dag)[number : number + 1] if run["state"] in ("success", "failed")]

        (run,) = wait_for(ended, f"run {number} of {dag}", timeout_s=900, pause_s=2)
        assert run["state"] == expect, self.log_text()[-6000:]
        tasks = self.ask(f"api/v2/dags/{dag}/dagRuns/{run['dag_run_id']}/taskInstances")["task_instances"]
        return sorted(task["task_id"] for task in tasks if task["state"] == "success")

    def log_text(self):
        files = sorted(self.logs.glob("dag_id=*/**/*.log"), key=lambda file: file.stat().st_mtime)
        return "".join(file.read_text() for file in files)
