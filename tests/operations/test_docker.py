"""docker/, with no Docker engine: the files are checked as text, and the services are run as plain processes."""

import base64
import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest
import soundfile
import yaml

import notemill
from notemill.dsp.compose import piano_etude
from notemill.dsp.synthesis import render_notes
from notemill.keys import rng_of
from notemill.models.store import history
from notemill.music import RATE_HZ
from notemill.workflows.bootstrap import read_rounds
from operations.airflow_api import THRIFTY, Airflow
from operations.kit import RECIPE, ROOT, free_port, listens, make_project, running, wait_for

DOCKER = ROOT / "docker"
COMPOSE = (DOCKER / "compose.yaml").read_text()


def made_env(folder):
    folder.mkdir()
    subprocess.run([DOCKER / "make-env", folder, folder / "env"], check=True, capture_output=True)
    assert (folder / "env").stat().st_mode & 0o077 == 0
    return {name: value.strip('"') for name, value in re.findall(r"(\w+)=(.*)", (folder / "env").read_text())}


def interpolated(variables):
    def value(match):
        return variables.get(match[1], match[3]) if match[2] == "-" else variables[match[1]]

    return re.sub(r"\$\{(\w+):([-?])(.*?)\}", value, COMPOSE)


def test_the_compose_file_is_valid_and_publishes_only_on_loopback(tmp_path):
    text = interpolated(made_env(tmp_path / "data"))
    services = yaml.safe_load(text)["services"]
    assert [port for service in services.values() for port in service.get("ports", ())] == ["127.0.0.1:8080:8080"]
    for name, service in services.items():
        assert set(service.get("depends_on", ())) <= set(services) - {name}
        if name != "postgres":
            assert service["image"] == "notemill:local"
            assert not service["user"].startswith("0:")
    pytest.importorskip("compose_spec").PyCompose.from_json(json.dumps(yaml.safe_load(text)))


def test_no_secret_has_a_default(tmp_path):
    first, second = made_env(tmp_path / "a"), made_env(tmp_path / "b")
    for service in yaml.safe_load(COMPOSE)["services"].values():
        for name, value in service.get("environment", {}).items():
            if value is not None and re.search("PASSWORD|SECRET|KEY|CONN", name):
                (variable,) = re.findall(r"\$\{(\w+):\?", value)
                assert len(first[variable]) >= 24
                assert first[variable] != second[variable]
    assert len(base64.urlsafe_b64decode(first["FERNET_KEY"])) == 32


def test_the_image_copies_what_exists_and_is_not_root():
    text = (DOCKER / "Dockerfile").read_text()
    copied = {name for line in re.findall(r"^COPY (.*) \S+$", text, re.MULTILINE) for name in line.split()}
    assert copied == set(re.findall(r"^!(.*)", (DOCKER / "Dockerfile.dockerignore").read_text(), re.MULTILINE))
    assert [name for name in copied if not (ROOT / name).exists()] == []
    assert re.findall(r"^USER (.*)", text, re.MULTILINE) == ["1000"]
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert set(re.search(r'"\.\[(.*)\]"', text)[1].split(",")) <= set(extras)


@contextlib.contextmanager
def postgres(settings, port, log):
    found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), *filter(None, [shutil.which("initdb")])]
    if not found:
        pytest.skip("needs PostgreSQL's server: apt-get install postgresql")
    tools, user = Path(found[0]).parent, {"user": "nobody"} if os.geteuid() == 0 else {}  # It refuses to be root.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(settings["POSTGRES_PASSWORD"])
        if user:
            shutil.chown(folder, "nobody")
        login = ["--username", settings["POSTGRES_USER"]]
        initdb = [tools / "initdb", "data", *login, "--pwfile=password", "--auth=scram-sha-256", "-E", "UTF8", "-N"]
        subprocess.run(initdb, check=True, capture_output=True, cwd=folder, **user)
        server = [tools / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", port, "-k", folder, "-F"]
        with running(server, log, cwd=folder, **user):
            createdb = [tools / "createdb", "-h", "127.0.0.1", "-p", str(port), *login, settings["POSTGRES_DB"]]
            env = os.environ | {"PGPASSWORD": settings["POSTGRES_PASSWORD"]}
            wait_for(lambda: not subprocess.run(createdb, env=env, capture_output=True).returncode, "PostgreSQL")
            yield


@pytest.fixture
def topology(tmp_path):
    """Each service's own command and environment, with host names, ports and the image's folders mapped to ours."""
    for package in ("psycopg2", "asyncpg"):
        pytest.importorskip(package)
    data, home = tmp_path / "data", tmp_path / "airflow"
    variables, ports = made_env(data), {port: free_port() for port in ("5432", "8080", "8786")}
    text = interpolated(variables | {"DATA_FOLDER": "."})
    text = re.sub(r"\b(5432|8080|8786)\b", lambda match: str(ports[match[0]]), text)
    text = re.sub(r"(?<=[/@])(postgres|airflow-api|dask-scheduler)(?=:\d)|0\.0\.0\.0", "127.0.0.1", text)
    services = yaml.safe_load(text.replace("/data/", f"{data}/").replace("/opt/notemill", str(DOCKER)))["services"]
    home.mkdir()
    image = {name: value for name, value in os.environ.items() if not name.startswith(("AIRFLOW", "NOTEMILL", "AWS"))}
    image |= {"AIRFLOW_HOME": str(home), "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "dags")}
    image["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), image["PATH"]])

    with contextlib.ExitStack() as stack:

        def start(name, *more):
            own = {key: value for key, value in services[name].get("environment", {}).items() if value is not None}
            command = [*services[name]["command"], *more]
            return stack.enter_context(running(command, tmp_path / f"{name}.log", env=image | own | THRIFTY, cwd=data))

        stack.enter_context(postgres(services["postgres"]["environment"], ports["5432"], tmp_path / "postgres.log"))
        start("dask-scheduler")
        assert start("airflow-init").wait() == 0, (tmp_path / "airflow-init.log").read_text()
        for _ in range(services["dask-worker"]["deploy"]["replicas"]):
            start("dask-worker", "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0")
        start("airflow-api")
        start("airflow-dag-processor")
        wait_for(lambda: listens(ports["8080"]), "the API server")
        probe = services["airflow-api"]["healthcheck"]["test"][1:]
        subprocess.run(probe, check=True, env=image | {"no_proxy": "*"})
        start("airflow-scheduler")
        yield Airflow(ports["8080"], variables["ADMIN_PASSWORD"], home / "logs"), data


@pytest.mark.slow
def test_the_services_build_retrain_and_bootstrap(topology):
    airflow, data = topology
    make_project(data, 6)
    airflow.run("build_corpus")
    airflow.finished("retrain", 0)
    first = notemill.load_model(data / "out/model").model_id

    for number in range(2):
        audio = render_notes(piano_etude(rng_of("unlabeled", number), 10))
        soundfile.write(data / f"concert{number}.flac", 0.5 * audio / abs(audio).max(), RATE_HZ)
    more = '[sources.concerts]\nkind = "unlabeled"\npath = "*.flac"\nmax_share = 1.0\n'
    more += "min_margin = 0.0\n[bootstrap]\nrounds = 2\n"  # So small a model is sure of little.
    (data / "recipe.toml").write_text(RECIPE + more)
    done = airflow.run("bootstrap")
    assert {"pseudo_labels.build", "train_and_judge"} <= set(done)
    assert "render.build" not in done
    rounds = read_rounds(data / "out")
    assert (rounds[0].model_id, rounds[1].labelled_by) == (first, first)
    assert rounds[1].train_hours["pseudo"] > 0
    assert rounds[1].kept == (rounds[1].validation > rounds[1].to_beat) == ("next_round" in done)
    if rounds[1].kept:
        assert airflow.runs("bootstrap")[1]["conf"]["round"] == 2
    best = rounds[1] if rounds[1].kept else rounds[0]
    assert [change["model_id"] for change in history(data / "out/model")][rounds[1].kept] == best.model_id
    assert len(airflow.events()) == 1
