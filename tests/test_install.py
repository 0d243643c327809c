"""The package as users get it: built from the last commit, and installed away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
UV = shutil.which("uv") or shutil.which("uv", path=ROOT / ".tools" / "bin")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not UV, reason="needs uv, which ./run installs")]


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_a_fresh_install_runs_the_demo(route, tmp_path):
    if route == "git" and not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("NOTEMILL", "PYTHON"))}
    environment["NUMBA_CACHE_DIR"] = str(tmp_path / "numba")

    def call(*command):
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    if route == "wheel":
        call(UV, "build", "--wheel", "--out-dir", "dist", ROOT)
    package = next(tmp_path.glob("dist/*.whl")) if route == "wheel" else f"git+file://{ROOT}"
    call(UV, "venv", "--python", sys.executable, "venv")
    call(UV, "pip", "install", "--python", "venv/bin/python", "--constraints", ROOT / "constraints.txt", package)
    assert "airflow" not in call(UV, "pip", "list", "--python", "venv/bin/python")

    shown = call("venv/bin/notemill", "demo")
    onset_f1 = next(line for line in shown.splitlines() if line.startswith("Onset F1"))
    assert float(onset_f1.split()[-1]) > 70
    assert (tmp_path / "notemill-demo" / "report.html").stat().st_size > 50_000
    (audio, *_) = (tmp_path / "notemill-demo" / "corpus" / "shards" / "audio").iterdir()
    assert Path(call("venv/bin/notemill", "transcribe", audio, "--out", "heard").strip()).stat().st_size > 100
