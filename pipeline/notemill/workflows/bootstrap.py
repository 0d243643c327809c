"""Bootstrap rounds: label with the best model so far, rebuild what changed, retrain, and keep what validates better.

A round is three steps, which may run in different processes and be retried: `plan_round`, the plan's pending jobs,
and `finish_round`. They share only the folder `out`, which holds `corpus`, `model` and `rounds.json`.
"""

from __future__ import annotations

import json
import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass

from notemill import storage
from notemill.corpus import manifest as manifests
from notemill.corpus.reader import Corpus, open_corpus
from notemill.errors import InputError
from notemill.models.store import load_model, make_current, save_model, version_file
from notemill.pool import Pool
from notemill.workflows.build import BuildResult, publish_build, run_pending
from notemill.workflows.evaluate import HEADLINES, evaluate, scorable_tracks
from notemill.workflows.plan import Plan, plan_build
from notemill.workflows.recipe import Recipe
from notemill.workflows.train import fit_model

log = logging.getLogger(__name__)
ROUNDS_FILE = "rounds.json"


@dataclass(frozen=True)
class Round:
    """One build, and the model trained on it. Scores are the task's headline on the validation split, from 0 to 1."""

    number: int
    kept: bool
    build_id: str
    model_id: str
    labelled_by: str | None  # The model that labelled the sources that need one; None if they were left out.
    validation: float | None  # None if there is no validation split.
    to_beat: float | None  # The best model before it, on the same tracks; None in round 0.
    train_hours: dict[str, float]  # Labelled hours before augmentation, by origin.


def corpus_folder(out: storage.Location) -> str:
    return f"{storage.absolute(out)}/corpus"


def model_folder(out: storage.Location) -> str:
    return f"{storage.absolute(out)}/model"


def read_rounds(out: storage.Location) -> list[Round]:
    """The rounds of the latest run in `out`; none if there has been no run."""
    file = f"{storage.absolute(out)}/{ROUNDS_FILE}"
    try:
        return [Round(**row) for row in json.loads(storage.read_bytes(file))] if storage.exists(file) else []
    except (ValueError, TypeError) as error:
        raise InputError(file, "this is not a list of bootstrap rounds", "Delete it") from error


def run_rounds(
    recipe: Recipe, out: storage.Location, pool: Pool, *, model: storage.Location | None = None
) -> tuple[list[Round], BuildResult]:
    """Every round from 0, and the build of the last that was kept."""
    done: list[tuple[Round, BuildResult]] = []
    while plan := plan_round(recipe, out, len(done), pool, model=model):
        run_pending(plan, pool)
        done.append(finish_round(plan, out, len(done), pool))
    return [each for each, _ in done], next(built for each, built in reversed(done) if each.kept)


def adopt_current(out: storage.Location) -> Round | None:
    """Record the model that `out` already holds as round 0, so that rounds can start at 1. None if it holds none."""
    try:
        model, corpus = load_model(model_folder(out)), open_corpus(corpus_folder(out))
    except InputError as error:
        if error.reason != "missing":
            raise
        return None
    score = evaluate(model, corpus, split="validation").headline if scorable_tracks(corpus, "validation") else None
    adopted = Round(0, True, corpus.manifest.build_id, model.model_id, _labeller(corpus), score, None, _hours(corpus))
    _write_rounds(out, [adopted])
    return adopted


def plan_round(
    recipe: Recipe, out: storage.Location, number: int, pool: Pool, *, model: storage.Location | None = None
) -> Plan | None:
    """The build for a round, or None if the rounds before it were the last.

    Round 0 leaves out the sources that need a model, unless `model` is given to label them or nothing else can be
    trained on; then the starter model does.
    """
    needy = [name for name in recipe.sources if recipe.source(name).needs_model]
    if number == 0:
        if needy and model is None and len(needy) < len(recipe.sources):
            plan = plan_build(recipe, corpus_folder(out), pool, skip=needy)
            if any(job.split == "train" for job in plan.jobs):
                return plan
        return plan_build(recipe, corpus_folder(out), pool, model=model)
    earlier = read_rounds(out)[:number]
    if not needy or len(earlier) < number or not earlier[-1].kept:
        return None
    best = earlier[-1]
    if best.validation is None or number > recipe.bootstrap.rounds:
        if number == 1 and best.labelled_by is None:
            cause = (
                "a round needs a validation split to judge it" if recipe.bootstrap.rounds else "bootstrap.rounds is 0"
            )
            log.warning("Left out %s: %s. With --model, that model labels them at once.", ", ".join(needy), cause)
        return None
    log.info("Round %d: labelling %s with model %s", number, ", ".join(needy), best.model_id)
    return plan_build(recipe, corpus_folder(out), pool, model=version_file(model_folder(out), best.model_id))


def finish_round(plan: Plan, out: storage.Location, number: int, pool: Pool) -> tuple[Round, BuildResult]:
    """Train on a round's finished jobs. Only if the round is kept do its corpus and model become the current ones."""
    earlier = read_rounds(out)[:number] if number else []
    # With nothing to fall back on, the corpus is worth having even if training fails.
    built = publish_build(plan, current=manifests.current_build_id(plan.workshop.store) is None)
    corpus = open_corpus(corpus_folder(out), build_id=built.build_id)
    model = fit_model(corpus, pool)
    scores = model.lineage_["validation"]
    score, to_beat = scores[HEADLINES[model.task]] if scores else None, None
    if earlier and score is not None:
        # New sources can change which pieces are held out, so the old score may be of other tracks.
        best = version_file(model_folder(out), earlier[-1].model_id)
        to_beat = evaluate(best, corpus, split="validation", workers=pool).headline
    gained = score is not None and to_beat is not None and score > to_beat + plan.recipe.bootstrap.min_gain
    kept = gained or not earlier
    this = Round(number, kept, built.build_id, model.model_id, _labeller(corpus), score, to_beat, _hours(corpus))
    if kept:
        model.lineage_["round"] = number
        save_model(model, model_folder(out), current=False)
    # A retry may judge otherwise than the attempt before it, so the pointers are set in either case.
    current = this if kept else earlier[-1]
    manifests.make_current(corpus.store, current.build_id)
    make_current(model_folder(out), current.model_id)
    _write_rounds(out, [*earlier, this])
    if not kept and built.rejects:
        log.warning("Round %d is not kept. Its rejects are in builds/%s of the corpus.", number, built.build_id)
    return this, built


def _write_rounds(out: storage.Location, rounds: Sequence[Round]) -> None:
    text = json.dumps([asdict(each) for each in rounds], indent=1)
    storage.write_bytes(f"{storage.absolute(out)}/{ROUNDS_FILE}", text.encode())


def _labeller(corpus: Corpus) -> str | None:
    return next((track.row["labelled_by"] for track in corpus if track.row["labelled_by"]), None)


def _hours(corpus: Corpus) -> dict[str, float]:
    hours: dict[str, float] = {}
    for track in corpus.filter(split="train", augmented_from=None):
        hours[track.row["origin"]] = hours.get(track.row["origin"], 0.0) + track.row["labelled_s"] / 3600
    return hours
