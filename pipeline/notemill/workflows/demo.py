"""The demo: compose some études, then build, train, evaluate and report."""

from __future__ import annotations

from dataclasses import dataclass

from notemill import storage
from notemill.errors import UsageError
from notemill.pool import Pool
from notemill.workflows.etudes import write_etudes
from notemill.workflows.report import report
from notemill.workflows.run import RunResult, run

_ETUDES = {"train": 16, "validation": 3, "test": 3}
_ETUDE_S = 15
_RECIPE = b"""# The demo's recipe. Copy it, and point its sources at your own MIDI files.

[train]  # A small model, so that the demo is quick. Leave this table out for an accurate one.
landmarks = 300
max_examples = 40000

[sources.etudes]
kind = "midi"
path = "etudes/train"
split = "train"
licence = "CC0-1.0"

[sources.validation]
kind = "midi"
path = "etudes/validation"
split = "validation"
licence = "CC0-1.0"

[sources.test]
kind = "midi"
path = "etudes/test"
split = "test"
licence = "CC0-1.0"
"""


@dataclass(frozen=True)
class DemoResult:
    run: RunResult
    recipe: str
    report: str


def demo(out: storage.Location = "notemill-demo", *, workers: int | Pool | None = None) -> DemoResult:
    """Leave études, their recipe, a corpus, a model and `report.html` in the folder `out`."""
    folder = storage.absolute(out)
    recipe, page = f"{folder}/recipe.toml", f"{folder}/report.html"
    storage.require_folder(folder)
    is_the_demos = storage.exists(recipe) and storage.read_bytes(recipe) == _RECIPE
    names = ("recipe.toml", "report.html", "etudes", "corpus", "model")
    if not is_the_demos and (taken := [name for name in names if storage.exists(f"{folder}/{name}")]):
        raise UsageError(f"{folder}: the demo would replace the {taken[0]} that is here. Give it another folder.")
    storage.write_bytes(recipe, _RECIPE)
    for split, count in _ETUDES.items():
        write_etudes(f"{folder}/etudes/{split}", count, _ETUDE_S, seed=f"demo {split}")
    result = run(recipe, folder, workers=workers)
    report(result.build.corpus, page, model=result.training.model)
    return DemoResult(result, recipe, page)
