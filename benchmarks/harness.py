"""What the benchmarks share: the data folder, the independent scorer, the peers, and CPU time on one core."""

from __future__ import annotations

import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from threadpoolctl import threadpool_limits

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


def data_folder() -> Path:
    if not os.environ.get("NOTEMILL_DATA"):
        sys.exit("Set NOTEMILL_DATA to the benchmark data, with score.py and peers.py in the folder above it.")
    return Path(os.environ["NOTEMILL_DATA"]).resolve()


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


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())
    return f"{os.cpu_count()} cores of an {name}, Python {platform.python_version()}"
