"""Dask clusters that notemill did not start."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import uuid
from pathlib import Path

import dask
import distributed  # noqa: F401 (Its defaults must be loaded before a test sets and unsets others.)
import pytest

import notemill
from notemill.dsp.soundfonts import locate
from notemill.workflows import cluster
from operations.kit import DASK, RECIPE, free_port, make_project, rows, running, s3_environment, wait_for

pytestmark = pytest.mark.slow


def scheduler_command(host, port):
    return [*DASK, "scheduler", "--host", host, "--port", port, "--no-dashboard", "--dashboard-address", f"{host}:0"]


def worker_command(address, host):
    options = ["--nthreads", 1, "--no-nanny", "--no-dashboard", "--dashboard-address", f"{host}:0"]
    return [*DASK, "worker", address, "--host", host, *options]


def wait_for_workers(log, count):
    wait_for(lambda: log.read_text().count("Starting worker compute stream") >= count, "the workers")


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    """A scheduler and a worker that insist on TLS. Gives the address, Dask's settings, and the scheduler's log."""
    if not shutil.which("openssl"):
        pytest.skip("needs openssl, to make a certificate")
    folder, port = tmp_path_factory.mktemp("tls"), free_port()
    key, cert, log = str(folder / "key.pem"), str(folder / "cert.pem"), folder / "scheduler.log"
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test", "-days", "2"]
    subprocess.run([*request, "-keyout", key, "-out", cert], check=True, capture_output=True)
    settings = {"distributed.comm.require-encryption": True, "distributed.comm.tls.ca-file": cert}
    for role in ("scheduler", "worker", "client"):
        settings |= {f"distributed.comm.tls.{role}.key": key, f"distributed.comm.tls.{role}.cert": cert}
    env = os.environ | {f"DASK_{k.upper().replace('.', '__').replace('-', '_')}": str(v) for k, v in settings.items()}
    address = f"tls://127.0.0.1:{port}"
    with (
        running([*scheduler_command("127.0.0.1", port), "--protocol", "tls"], log, env=env),
        running([*worker_command(address, "127.0.0.1"), "--protocol", "tls"], folder / "worker.log", env=env),
    ):
        wait_for_workers(log, 1)
        yield address, settings, env, log


def test_tls_comes_from_dasks_settings(tls, tmp_path, monkeypatch):
    address, settings, *_ = tls
    recipe = make_project(tmp_path, 1)
    with dask.config.set(settings):
        notemill.build(recipe, tmp_path / "corpus", scheduler=address)
    notemill.build(recipe, tmp_path / "direct", workers=0)
    assert rows(tmp_path / "corpus") == rows(tmp_path / "direct")
    monkeypatch.setattr(cluster, "_CONNECT_TIMEOUT_S", 1)
    with pytest.raises(notemill.NotemillError, match=r"Could not join.*distributed\.comm\.tls"):
        notemill.build(recipe, tmp_path / "corpus", scheduler=address)


def test_a_worker_that_lacks_the_soundfont_fails_the_build(tls, tmp_path, monkeypatch):
    address, settings, *_ = tls
    recipe = make_project(tmp_path, 1)
    shutil.copy(locate("TimGM6mb"), tmp_path / "ClientOnly.sf2")
    monkeypatch.setenv("NOTEMILL_SOUNDFONTS", str(tmp_path))
    Path(recipe).write_text(RECIPE.replace("TimGM6mb", "ClientOnly"))
    expected = r"On the worker at \S+: No SoundFont named 'ClientOnly' is installed"
    with dask.config.set(settings), pytest.raises(notemill.NotemillError, match=expected):
        notemill.build(recipe, tmp_path / "corpus", scheduler=address)
    assert notemill.build(recipe, tmp_path / "corpus", workers=0).rejects == {}


def test_a_worker_of_another_version_is_named(tls, tmp_path):
    address, settings, env, log = tls
    (tmp_path / "old/notemill").mkdir(parents=True)
    (tmp_path / "old/notemill/__init__.py").write_text('__version__ = "0.0.1"')
    command = [*worker_command(address, "127.0.0.1"), "--protocol", "tls"]
    with running(command, tmp_path / "log", env=env | {"PYTHONPATH": str(tmp_path / "old")}):
        wait_for_workers(log, 2)
        expected = rf"The worker at tls://\S+ has notemill 0.0.1, but the client has {notemill.__version__}"
        with dask.config.set(settings), pytest.raises(notemill.NotemillError, match=expected):
            notemill.build(make_project(tmp_path, 1), tmp_path / "corpus", scheduler=address)


HUB, WORKER_HOSTS = "10.77.0.1", ("10.77.0.2", "10.77.0.3")


@pytest.fixture
def network():
    """Three network namespaces on a bridge. The bridge is in the first, so the machine's own network is untouched."""

    def ip(words):
        subprocess.run(["ip", *words.split()], check=True, capture_output=True)

    hub, *others = names = [f"notemill-{uuid.uuid4().hex[:8]}" for _ in range(3)]
    with contextlib.ExitStack() as stack:
        for name in names:
            try:
                ip(f"netns add {name}")
            except (OSError, subprocess.CalledProcessError):
                pytest.skip("network namespaces need root on Linux, and iproute2")
            stack.callback(ip, f"netns delete {name}")
            ip(f"-n {name} link set lo up")
        ip(f"-n {hub} link add name hub type bridge")
        ip(f"-n {hub} address add {HUB}/24 dev hub")
        ip(f"-n {hub} link set hub up")
        for number, (name, host) in enumerate(zip(others, WORKER_HOSTS, strict=True)):
            ip(f"-n {hub} link add port{number} type veth peer name eth0 netns {name}")
            ip(f"-n {hub} link set port{number} master hub up")
            ip(f"-n {name} address add {host}/24 dev eth0")
            ip(f"-n {name} link set eth0 up")
        yield [["ip", "netns", "exec", name] for name in names]


CLIENT = """
import json, os, sys, distributed, notemill
from operations.kit import make_project
address, folder = sys.argv[1:]

def seen(dask_worker):
    spaces = [os.readlink(f"/proc/self/ns/{kind}") for kind in ("net", "mnt")]
    return spaces, os.path.exists(f"{folder}/client"), dask_worker.state.executed_count

recipe, mistakes = make_project("s3://music", 4), []
built = notemill.build(recipe, "s3://music/out/corpus", scheduler=address)
trained = notemill.train("s3://music/out/corpus", "s3://music/out/model", scheduler=address)
notemill.build(recipe, f"{folder}/direct", workers=0)
for mistake in [(recipe, f"{folder}/client/corpus"), (make_project(f"{folder}/client"), "s3://music/other")]:
    try:
        notemill.build(*mistake, scheduler=address)
    except notemill.UsageError as error:
        mistakes.append(str(error))
with distributed.Client(address) as client:
    workers = list(client.run(seen).values())
notemill.save_model(notemill.load_model(trained.model), f"{folder}/model")
print(json.dumps([built.build_id, workers, mistakes]))
"""


def test_workers_that_share_no_network_and_no_folder(network, tmp_path):
    pytest.importorskip("moto")
    (in_hub, *in_own), address, log = network, f"tcp://{HUB}:8786", tmp_path / "scheduler.log"
    env = {name: value for name, value in os.environ.items() if not name.startswith("AWS")}
    env |= s3_environment(f"http://{HUB}:9000")
    (tmp_path / "client").mkdir()
    with contextlib.ExitStack() as stack:
        s3 = [*in_hub, sys.executable, Path(__file__).with_name("s3_server.py"), HUB, 9000]
        stack.enter_context(running(s3, tmp_path / "s3.log", env=env))
        stack.enter_context(running([*in_hub, *scheduler_command(HUB, 8786)], log, env=env))
        for inside, host in zip(in_own, WORKER_HOSTS, strict=True):
            # An empty disk of its own hides the test's folder, and is its home, scratch and working folder.
            alone = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs own "$0" && cd "$0" && exec "$@"', tmp_path]
            own = env | {"HOME": str(tmp_path), "TMPDIR": str(tmp_path)}
            stack.enter_context(running([*inside, *alone, *worker_command(address, host)], tmp_path / host, env=own))
        wait_for_workers(log, 2)
        wait_for(lambda: subprocess.check_output([*in_hub, "ss", "-Hltn", "sport = :9000"]), "the S3 server")
        client = [*in_hub, sys.executable, "-c", CLIENT, address, tmp_path]
        output = subprocess.check_output(client, env=env | {"PYTHONPATH": str(Path(__file__).parents[1])}, timeout=900)
    build_id, workers, mistakes = json.loads(output)
    assert build_id == notemill.open_corpus(tmp_path / "direct").manifest.build_id  # A hash of every row.
    assert notemill.evaluate(tmp_path / "model", tmp_path / "direct", split="train").headline > 0.5
    assert len({space for spaces, _, _ in workers for space in spaces}) == 4
    assert all(n_tasks > 10 and not sees_client for _, sees_client, n_tasks in workers)
    assert ["a worker cannot see this" in mistake for mistake in mistakes] == [True, True]


@pytest.mark.parametrize(("scheme", "status"), [("foo", 2), ("tcp", 1), ("tls", 1)])
def test_a_wrong_address_gets_one_line(tmp_path, scheme, status):
    program = "import sys; from notemill.cli.main import main; from notemill.workflows import cluster"
    program += "; cluster._CONNECT_TIMEOUT_S = 1; sys.exit(main())"
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"{scheme}://127.0.0.1:{deaf.getsockname()[1]}"
        command = ["build", make_project(tmp_path, 1), "--out", tmp_path / "corpus", "--scheduler", address]
        done = subprocess.run([sys.executable, "-c", program, *command], capture_output=True, text=True)
    assert done.returncode == status
    assert [address in line for line in done.stderr.splitlines()] == [True], done.stderr
