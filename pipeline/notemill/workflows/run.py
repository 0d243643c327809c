"""From a recipe to a scored model."""

from __future__ import annotations

import logging
from dataclasses import dataclass

from notemill import storage
from notemill.corpus.reader import open_corpus
from notemill.models.store import load_model
from notemill.pool import Pool
from notemill.workflows.bootstrap import Round, corpus_folder, model_folder, run_rounds
from notemill.workflows.build import BuildResult
from notemill.workflows.cluster import open_pool
from notemill.workflows.evaluate import Evaluation, evaluate, scorable_tracks
from notemill.workflows.recipe import Recipe, load_recipe
from notemill.workflows.train import TrainResult, result_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunResult:
    """What a run made. All but `rounds` describe the last round that was kept."""

    build: BuildResult
    training: TrainResult
    evaluation: Evaluation | None  # None if the corpus has no test split.
    rounds: list[Round]


def run(
    recipe: storage.Location | Recipe,
    out: storage.Location,
    *,
    model: storage.Location | None = None,
    workers: int | Pool | None = None,
    scheduler: str | None = None,
) -> RunResult:
    """Build, train, bootstrap and evaluate, leaving `out/corpus`, `out/model` and `out/rounds.json`.

    Round 0 trains without the sources that need a model, unless `model` is given to label them.
    """
    recipe = load_recipe(recipe)
    storage.require_folder(out)
    storage.require_folder(model_folder(out))
    with open_pool(workers, scheduler) as pool:
        rounds, built = run_rounds(recipe, out, pool, model=model)
        trained, corpus = load_model(model_folder(out)), open_corpus(corpus_folder(out))
        evaluation = evaluate(trained, corpus, workers=pool) if scorable_tracks(corpus, "test") else None
    if evaluation is None:
        log.warning('The corpus has no test split, so the model is not scored. Add a source with split = "test".')
    return RunResult(built, result_of(trained, model_folder(out)), evaluation, rounds)
