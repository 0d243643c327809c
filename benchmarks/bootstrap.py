"""The table in docs/bootstrap.md: what pseudo-labels and aligned scores add to rendered MIDI.

Usage: python benchmarks/bootstrap.py WORK_DIR [SYSTEM...] [--validation]

Models are kept in WORK_DIR, so an interrupted run goes on where it stopped. With --validation the test split is not
scored: choose settings that way.
"""

import argparse
import time
from pathlib import Path
from typing import Any, NamedTuple

from harness import data_folder

import notemill
from notemill.workflows.recipe import Recipe, parse_recipe

PIANO = data_folder() / "piano"
RENDERED = {"kind": "midi", "path": "midi", "split": "train", "max_hours": 0.5, "takes": 1}
SCORED = {"kind": "scored", "path": "scored"}
HELD_OUT = {split: {"kind": "recorded", "path": split, "split": split} for split in ("validation", "test")}
TRAIN = {"landmarks": 300, "max_examples": 150_000, "penalties": [0.5]}
COLUMNS = ("onset_f1", "frame_f1", "e_tot", "e_subs", "e_miss", "e_fa")


class System(NamedTuple):
    sources: dict[str, Any]
    teacher: str | None = "rendered"  # The system whose model labels its sources.


def unlabeled(**keys: Any) -> dict[str, Any]:
    return {"rendered": RENDERED, "unlabeled": {"kind": "unlabeled", "path": "unlabeled", **keys}}


SYSTEMS = {
    "rendered": System({"rendered": RENDERED}, teacher=None),
    "knn": System(unlabeled(labeller="knn")),
    "margin": System(unlabeled(labeller="margin")),
    "hmm": System(unlabeled()),
    "scored": System({"rendered": RENDERED, "scored": SCORED}),
    "both": System(unlabeled() | {"scored": SCORED}),
}


def recipe_of(system: System) -> Recipe:
    table = {"train": TRAIN, "sources": system.sources | HELD_OUT}
    return parse_recipe(table, folder=str(PIANO))


def trained(name: str, work: Path) -> Path:
    system, model = SYSTEMS[name], work / name
    if not model.exists():
        teacher = trained(system.teacher, work) if system.teacher else None
        notemill.build(recipe_of(system), work / "corpus", model=teacher, workers=0)
        notemill.train(work / "corpus", model, workers=0)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("systems", nargs="*", default=list(SYSTEMS))
    parser.add_argument("--validation", action="store_true")
    args = parser.parse_args()
    print("system", "validation onset_f1", *(() if args.validation else COLUMNS), "cpu_s", sep=" | ")
    for name in args.systems:
        began = time.process_time()
        model = notemill.load_model(trained(name, args.work))
        figures = [model.lineage_["validation"]["onset_f1"]]
        if not args.validation:
            scores = notemill.evaluate(model, args.work / "corpus").overall
            figures += [scores[column] for column in COLUMNS]
        print(name, *(f"{100 * x:.1f}" for x in figures), round(time.process_time() - began), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
