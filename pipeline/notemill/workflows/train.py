"""Training a method on a corpus."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from notemill import storage
from notemill.corpus.reader import Corpus, open_corpus
from notemill.corpus.store import MARKER
from notemill.errors import InputError
from notemill.models.base import TrainingData, Transcriber
from notemill.models.store import load_model, make_current, model_bytes, save_model
from notemill.pool import Pool
from notemill.workflows.cluster import open_pool, use_corpus
from notemill.workflows.evaluate import evaluate, scorable_tracks
from notemill.workflows.promotion import Verdict, judge, promote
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
    verdict: Verdict | None = None  # The gate's, if there was one.


def train(
    corpus: storage.Location | Corpus,
    out: storage.Location,
    *,
    method: str | None = None,
    parameters: Mapping[str, Any] | None = None,
    gate: bool = False,
    workers: int | Pool | None = None,
    scheduler: str | None = None,
) -> TrainResult:
    """Train on a corpus's latest build, tune on its validation split, and save the model in the folder `out`.

    `method` overrules the recipe's, and `parameters` keys of its `[train]` table. With `gate`, the new version becomes
    the current one only if it validates no worse than that.
    """
    corpus = open_corpus(corpus)
    parameters = {**_recipes_parameters(corpus, method), **(parameters or {})}
    with open_pool(workers, scheduler) as pool:
        file = train_candidate(corpus, out, pool, method=method, parameters=parameters)
        result = result_of(load_model(file), out)
        if gate:
            return replace(result, verdict=promote(judge(file, pool), pool))
    make_current(out, result.model_id)
    return result


def train_candidate(
    corpus: storage.Location | Corpus,
    out: storage.Location,
    pool: Pool,
    *,
    method: str | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> str:
    """Add a version to the folder `out` without making it the current one, and give its file."""
    corpus = open_corpus(corpus)
    storage.require_folder(out)
    if storage.exists(f"{storage.absolute(out)}/{MARKER}"):  # Both have a latest.txt.
        raise InputError(out, "this is a corpus, which a model would damage", "Give the model a folder of its own")
    return save_model(fit_model(corpus, pool, method=method, parameters=parameters), out, current=False)


def fit_model(
    corpus: Corpus, pool: Pool, *, method: str | None = None, parameters: Mapping[str, Any] | None = None
) -> Transcriber:
    """A fitted model with its lineage and validation scores, not yet saved. `parameters` replace all of `[train]`."""
    manifest = corpus.manifest
    use_corpus(pool, corpus.store, build_id=manifest.build_id)
    method = method or manifest.method
    parameters = _recipes_parameters(corpus, method) if parameters is None else parameters
    model = make_estimator(method, manifest.task, parameters, manifest.recipe["seed"])
    data = TrainingData.of(corpus, pool)
    model.fit(data)
    has_validation = bool(scorable_tracks(corpus, "validation"))
    model_bytes(  # It sets the model's id and lineage.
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


def _recipes_parameters(corpus: Corpus, method: str | None) -> Mapping[str, Any]:
    """The `[train]` table is for the recipe's own method."""
    return corpus.manifest.recipe["train"] if method in (None, corpus.manifest.method) else {}
