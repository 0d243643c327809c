"""Tiny projects, and the servers and faults that the tests of unattended running share."""

import contextlib
import ctypes
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil

from notemill.corpus.schema import TABLES
from notemill.dsp.compose import piano_etude
from notemill.formats.midi import midi_bytes
from notemill.keys import rng_of
from notemill.sources.midi import Midi
from notemill.storage import write_bytes

ROOT = Path(__file__).resolve().parents[2]
DASK = [sys.executable, "-m", "dask"]
RECIPE = """
augment = false
[train]
landmarks = 50
max_examples = 5000
penalties = [1.0]
[sources.held_out]
kind = "midi"
path = "validation"
split = "validation"
soundfonts = "TimGM6mb"
[sources.etudes]
kind = "midi"
path = "train"
split = "train"
soundfonts = "TimGM6mb"
"""


def add_piece(folder, name, seconds=4):
    write_bytes(f"{folder}/{name}.mid", midi_bytes(piano_etude(rng_of("operations", name), seconds)))


def make_project(folder, n_pieces=3, seconds=4):
    """A recipe and its MIDI files, in a folder or a bucket. Gives the recipe."""
    for number in range(n_pieces):
        add_piece(f"{folder}/train", f"piece{number}", seconds)
    add_piece(f"{folder}/validation", "held", 8)
    write_bytes(f"{folder}/recipe.toml", RECIPE.encode())
    return f"{folder}/recipe.toml"


def rows(corpus):
    """Every row of every table as plain pandas reads it, in a form that compares with ==."""
    return {table: plain(pd.read_parquet(f"{corpus}/{table}")) for table in TABLES}


def plain(table):
    return sorted(
        repr([cell.tobytes() if hasattr(cell, "tobytes") and cell.dtype != object else cell for cell in row])
        for row in table.itertuples(index=False)
    )


class Treacherous(Midi):
    """Meets real native faults in files whose names ask for them: `crash-job`, `hang-survey` and so on."""

    def survey(self, item):
        self._fault(item, "survey")
        return super().survey(item)

    def excerpts(self, item, windows, context):
        self._fault(item, "job")
        return super().excerpts(item, windows, context)

    def _fault(self, item, step):
        path = Path(item.path)
        if path.stem == f"crash-{step}":
            ctypes.string_at(0)
        if path.stem == f"hang-{step}":
            ctypes.PyDLL(None).sleep(3600)  # It keeps the interpreter's lock.
        for victim, pid in (("worker", os.getppid()), ("helper", os.getpid())):
            if path.stem == f"kill-{victim}" and step == "job" and not path.with_suffix(".done").exists():
                path.with_suffix(".done").touch()
                os.kill(pid, signal.SIGKILL)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def listens(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def wait_for(condition, what, timeout_s=300, pause_s=0.5):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause_s)
    return result


@contextlib.contextmanager
def running(command, log, **options):
    """A process that is ended, with all that it started, when the block ends."""
    with open(log, "ab") as file:
        process = subprocess.Popen(list(map(str, command)), stdout=file, stderr=file, **options)
    try:
        yield process
    finally:
        family = []
        with contextlib.suppress(psutil.NoSuchProcess):
            family = psutil.Process(process.pid).children(recursive=True)
        process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(20)
        for member in [process, *family]:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()


def s3_environment(endpoint):
    """Settings under which botocore asks nothing of any host but `endpoint`."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "FSSPEC_S3_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy-access-key",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
        "AWS_SESSION_TOKEN": "dummy-session-token",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "*",
        "no_proxy": "*",
    }
