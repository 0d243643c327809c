"""Rebuilding the starter model from composed music: `python -m notemill.workflows.starter WORK_FOLDER`."""

from __future__ import annotations

import argparse
from pathlib import Path

from notemill import storage
from notemill.corpus.reader import open_corpus
from notemill.models.base import TrainingData
from notemill.models.store import STARTER, model_bytes
from notemill.models.tied_svm import TiedSVM
from notemill.workflows.build import build
from notemill.workflows.cluster import open_pool
from notemill.workflows.etudes import write_etudes

_RECIPE = Path(__file__).with_name("starter.toml")
_ETUDE_S = 15
_ETUDES = {"keys": 330, "struck": 50, "ensemble": 170, "held-out/keys": 24, "held-out/ensemble": 12}


def rebuild_starter(work: storage.Location, *, workers: int | None = None) -> None:
    """Compose, build and train in the folder `work`, then replace the model inside the package."""
    work = storage.absolute(work)
    for name, count in _ETUDES.items():
        write_etudes(f"{work}/{name}", count, _ETUDE_S, seed=name, ensemble=name.endswith("ensemble"))
    storage.write_bytes(f"{work}/recipe.toml", _RECIPE.read_bytes())
    with open_pool(workers) as pool:
        build(f"{work}/recipe.toml", f"{work}/corpus", workers=pool)
        # A validation split is never augmented, and a model calibrated on clean renders is too sure of itself.
        # So these études are built as training tracks, and held out here.
        tracks = list(open_corpus(f"{work}/corpus"))
        held_out = [track for track in tracks if track.row["path"].startswith(f"{work}/held-out/")]
        train = [track for track in tracks if track not in held_out]
        validation = [track for track in held_out if track.row["augmented_from"]]
        model = TiedSVM().fit(TrainingData(train, validation, pool))
    train_hours = sum(track.duration_s for track in train) / 3600
    storage.write_bytes(STARTER, model_bytes(model, method="tied-svm", frame_labels="release", train_hours=train_hours))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=rebuild_starter.__doc__)
    parser.add_argument("work")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    rebuild_starter(arguments.work, workers=arguments.workers)
