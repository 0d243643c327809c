"""The DAGs, on the Airflow that `./run airflow` starts."""

import json
import os
import sys
from importlib.util import find_spec

import psutil
import pytest

import notemill
from operations.airflow_api import THRIFTY, Airflow
from operations.kit import ROOT, free_port, listens, make_project, rows, running, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not find_spec("airflow"), reason="needs notemill[airflow]")]


def test_a_build_triggers_one_retraining_and_a_quiet_night_none(tmp_path):
    recipe, out, home, port = make_project(tmp_path, 4), tmp_path / "out", tmp_path / "airflow", free_port()
    env = {name: value for name, value in os.environ.items() if not name.startswith(("AIRFLOW", "NOTEMILL"))}
    env |= THRIFTY | {"AIRFLOW_HOME": str(home), "AIRFLOW__API__PORT": str(port), "NOTEMILL_WORKERS": "0"}
    env |= {"NOTEMILL_SCHEDULE": "0 3 29 2 *", "NOTEMILL_RETRIES": "1"}
    with running([sys.executable, ROOT / "scripts/airflow"], tmp_path / "airflow.log", env=env) as launcher:
        wait_for(lambda: listens(port) or launcher.poll() is not None, "Airflow")
        assert launcher.poll() is None, (tmp_path / "airflow.log").read_text()
        password = json.loads((home / "simple_auth_manager_passwords.json.generated").read_text())["admin"]
        airflow = Airflow(port, password, home / "logs")
        assert airflow.ask("api/v2/dags/build_corpus")["timetable_summary"] == "0 3 29 2 *"

        done = airflow.run("build_corpus", recipe=recipe, out=str(out), workers=1, batch_hours=0.004)
        assert done.count("render.build") == 2
        assert airflow.finished("retrain", 0) == ["model.evaluate", "model.promote", "model.train", "outputs"]
        manifest = notemill.open_corpus(out / "corpus").manifest
        (event,) = airflow.events()
        assert (event["build_id"], event["recipe"], event["out"]) == (manifest.build_id, recipe, str(out))
        assert event["counts"] == manifest.counts
        assert notemill.load_model(out / "model").lineage_["build_id"] == manifest.build_id
        notemill.build(recipe, tmp_path / "direct", workers=0)
        assert rows(out / "corpus") == rows(tmp_path / "direct")

        done = airflow.run("build_corpus", recipe=recipe, out=str(out))
        assert not {"render.build", "publish"} & set(done)
        assert len(airflow.events()) == len(airflow.runs("retrain")) == 1

        assert airflow.run("build_corpus", recipe=f"{tmp_path}/typo.toml", out=str(out), expect="failed") == []
        assert not list(home.glob("logs/**/attempt=2.log"))  # A mistake is not tried again.
        for line in (
            "render: 5 inputs",
            f"Build {manifest.build_id}",
            "it is the first",
            "typo.toml: there is no such",
        ):
            assert line in airflow.log_text()

        family = psutil.Process(launcher.pid).children(recursive=True)
        sockets = [each for process in family if process.is_running() for each in process.net_connections()]
        assert {tuple(each.laddr) for each in sockets if each.status == "LISTEN"} == {("127.0.0.1", port)}
    assert launcher.returncode == 0
