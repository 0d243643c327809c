"""Training a method on a corpus."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from notemill import storage
from notemill.corpus.reader import Corpus, open_corpus
from notemill.models.base import TrainingData, Transcriber
from notemill.models.store import model_bytes, save_model
from notemill.pool import Pool
from notemill.workflows.cluster import open_pool, use_corpus
from notemill.workflows.evaluate import evaluate, scorable_tracks
from notemill.workflows.recipe import make_estimator


@dataclass(frozen=True)
class TrainResult:
    """What a training run made."""

    model: str  # The model's folder.
    model_id: str
    method: str
    task: str
    build_id: str
    train_hours: float
    validation: dict[str, float] | None  # None if the corpus has no validation split.


def train(
    corpus: storage.Location | Corpus,
    out: storage.Location,
    *,
    method: str | None = None,
    parameters: Mapping[str, Any] | None = None,
    workers: int | Pool | None = None,
    scheduler: str | None = None,
) -> TrainResult:
    """Train on a corpus's latest build, tune on its validation split, and save the model in the folder `out`.

    `method` and `parameters` default to the recipe's `method` and `[train]` table.
    """
    corpus = open_corpus(corpus)
    storage.require_folder(out)
    with open_pool(workers, scheduler) as pool:
        model = fit_model(corpus, pool, method=method, parameters=parameters)
    save_model(model, out)
    return result_of(model, out)


def fit_model(
    corpus: Corpus, pool: Pool, *, method: str | None = None, parameters: Mapping[str, Any] | None = None
) -> Transcriber:
    """A fitted model, with its lineage and validation scores, not yet saved."""
    manifest = corpus.manifest
    use_corpus(pool, corpus.store, build_id=manifest.build_id)
    method = method or manifest.method
    from_recipe = manifest.recipe["train"] if method == manifest.method else {}
    model = make_estimator(method, manifest.task, {**from_recipe, **(parameters or {})}, manifest.recipe["seed"])
    data = TrainingData.of(corpus, pool)
    model.fit(data)
    has_validation = bool(scorable_tracks(corpus, "validation"))
    model_bytes(
        model,
        method=method,
        corpus=corpus.store.root,
        build_id=manifest.build_id,
        frame_labels=manifest.frame_labels,
        train_hours=sum(track.duration_s for track in data.train) / 3600,
        pieces=sorted({track.row["piece_id"] for track in data.train}),
        validation=evaluate(model, corpus, split="validation", workers=pool).overall if has_validation else None,
    )
    return model


def result_of(model: Transcriber, folder: storage.Location) -> TrainResult:
    lineage = model.lineage_
    return TrainResult(
        model=storage.absolute(folder),
        model_id=model.model_id,
        method=lineage["method"],
        task=model.task,
        build_id=lineage["build_id"],
        train_hours=lineage["train_hours"],
        validation=lineage["validation"],
    )
