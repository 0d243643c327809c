"""The demo: compose some études, then build, train, evaluate and report."""

from __future__ import annotations

from dataclasses import dataclass

from notemill import storage
from notemill.corpus.reader import open_corpus
from notemill.errors import UsageError
from notemill.models.store import load_model
from notemill.pool import Pool
from notemill.workflows.build import BuildResult, build
from notemill.workflows.cluster import open_pool
from notemill.workflows.etudes import write_etudes
from notemill.workflows.evaluate import Evaluation
from notemill.workflows.report import scores_for_page, write_page
from notemill.workflows.train import TrainResult, train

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
    """What the demo made. `recipe` and `report` name its files."""

    build: BuildResult
    training: TrainResult
    evaluation: Evaluation
    recipe: str
    report: str


def demo(out: storage.Location = "notemill-demo", *, workers: int | Pool = 2) -> DemoResult:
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
    with open_pool(workers) as pool:
        built = build(recipe, f"{folder}/corpus", workers=pool)
        trained = train(built.corpus, f"{folder}/model", workers=pool)
        corpus = open_corpus(built.corpus)
        evaluation, scores = scores_for_page(load_model(trained.model), corpus, "test", pool)
    write_page(corpus, page, scores)
    return DemoResult(built, trained, evaluation, recipe, page)
