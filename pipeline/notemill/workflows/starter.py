"""Rebuilding the starter model from composed music: `python -m notemill.workflows.starter WORK_FOLDER`."""

from __future__ import annotations

import argparse
from pathlib import Path

from notemill import storage
from notemill.corpus.reader import open_corpus
from notemill.models.store import STARTER, model_bytes
from notemill.workflows.build import build
from notemill.workflows.cluster import open_pool
from notemill.workflows.etudes import write_etudes
from notemill.workflows.train import fit_model

_RECIPE = Path(__file__).with_name("starter.toml")
_ETUDE_S = 15
_ETUDES = {"keys": 300, "struck": 50, "ensemble": 170, "validation-keys": 24, "validation-ensemble": 12}


def rebuild_starter(work: storage.Location, *, workers: int | None = None) -> None:
    """Compose, build and train in the folder `work`, then replace the model inside the package."""
    for name, count in _ETUDES.items():
        write_etudes(f"{work}/{name}", count, _ETUDE_S, seed=name, ensemble=name.endswith("ensemble"))
    storage.write_bytes(f"{work}/recipe.toml", _RECIPE.read_bytes())
    with open_pool(workers) as pool:
        build(f"{work}/recipe.toml", f"{work}/corpus", workers=pool)
        model = fit_model(open_corpus(f"{work}/corpus"), pool)
    storage.write_bytes(STARTER, model_bytes(model, corpus="composed études", pieces=[]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=rebuild_starter.__doc__)
    parser.add_argument("work")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    rebuild_starter(arguments.work, workers=arguments.workers)
