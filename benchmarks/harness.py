"""What the benchmarks share: the data folder, the independent scorer, the peers, and measures of cost."""

from __future__ import annotations

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import threadpool_limits

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
NOTEMILL = (sys.executable, "-m", "notemill")
TUNED_ON = ("01", "03")  # The chorales of `ensemble` that settings may be chosen on.
BYTES_PER_MAXRSS = 1 if sys.platform == "darwin" else 1024
# A child starts out with its parent's peak memory, so a small process in between does the measuring.
_MEASURE = """
import os, sys
_, status, used = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[2], sys.argv[2:]), 0)
with open(sys.argv[1], "w") as file:
    print(used.ru_utime + used.ru_stime, used.ru_maxrss, file=file)
sys.exit(os.waitstatus_to_exitcode(status))
"""


class Run(NamedTuple):
    status: int
    out: str
    err: str
    cpu_s: float
    peak_bytes: int


def data_folder() -> Path:
    if not os.environ.get("NOTEMILL_DATA"):
        sys.exit("Set NOTEMILL_DATA to the benchmark data, with score.py and peers.py in the folder above it.")
    return Path(os.environ["NOTEMILL_DATA"]).resolve()


def piano_recordings(split: str) -> dict[Path, Path]:
    """Each audio file in a folder of `piano`, with its labels."""
    labels = sorted(file for file in (data_folder() / "piano" / split).iterdir() if file.suffix in (".tsv", ".txt"))
    return {file.with_suffix(".flac" if file.suffix == ".tsv" else ".mp3"): file for file in labels}


def score(kind: str, truth: Path, estimates: Path | str) -> dict[str, float]:
    """score.py's percentages for a folder of estimates."""
    command = [sys.executable, data_folder().parent / "score.py", kind, truth, estimates]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1])


def peer_speed(peer: str, out: Path | str, inputs: Iterable[Path]) -> float:
    """Run a peer on one core. Gives seconds of audio per CPU second, start-up left out."""
    if not os.environ.get("NOTEMILL_PEERS"):
        sys.exit(
            "Set NOTEMILL_PEERS to the Python of an environment that has the peers; peers.py says how to make one."
        )
    # ONNX Runtime starts a thread for each core that it can see, and they spin. Here it sees one.
    command = [os.environ["NOTEMILL_PEERS"], data_folder().parent / "peers.py", peer, out, *inputs]
    core = {max(os.sched_getaffinity(0))}
    done = subprocess.run(
        command,
        check=True,
        capture_output=True,
        text=True,
        env=os.environ | ONE_THREAD,
        preexec_fn=lambda: os.sched_setaffinity(0, core),
    )
    return float(done.stdout.split()[-1].lstrip("."))  # synctoolbox prints its progress as dots.


def cpu_seconds(work: Callable[[], object], *, warm_up: Callable[[], object]) -> float:
    """The CPU time of `work` and the processes that it waits for, on one thread, measured as the peers' is."""
    with threadpool_limits(1):
        warm_up()
        began = time.process_time() + sum(os.times()[2:4])
        work()
        return time.process_time() + sum(os.times()[2:4]) - began


def measured(*command: object, check: bool = True, env: dict[str, str] | None = None) -> Run:
    """Run a command, and give its CPU time and peak memory, start-up included. `env` adds to the environment."""
    with tempfile.NamedTemporaryFile("r") as costs:
        words = [sys.executable, "-c", _MEASURE, costs.name, *map(str, command)]
        done = subprocess.run(words, capture_output=True, text=True, env=os.environ | (env or {}))
        if check and done.returncode:
            sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
        cpu_s, maxrss = costs.read().split()
    return Run(done.returncode, done.stdout, done.stderr, float(cpu_s), int(maxrss) * BYTES_PER_MAXRSS)


def named_parts(*parts: Callable[..., object], usage: str | None) -> list[Callable[..., object]]:
    """The functions that the command line names. If it names none, or one that is unknown, exit with `usage`."""
    by_name = {part.__name__: part for part in parts}
    if len(sys.argv) < 2 or set(sys.argv[1:]) - set(by_name):
        sys.exit(usage)
    return [by_name[name] for name in sys.argv[1:]]


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())
    return f"{os.cpu_count()} cores of an {name}, Python {platform.python_version()}"
