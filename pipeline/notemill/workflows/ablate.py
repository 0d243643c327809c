"""Training without each source and each augmentation in turn, to measure what it is worth."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from notemill import storage
from notemill.corpus.manifest import current_build_id
from notemill.corpus.reader import Corpus, open_corpus
from notemill.corpus.track import Track
from notemill.errors import InputError, UsageError
from notemill.keys import key_of
from notemill.models.base import TrainingData
from notemill.models.store import version_file
from notemill.music import Split
from notemill.pool import Pool
from notemill.registry import suggestion
from notemill.reporting.worth import Ablation, Worth, ablation_markdown, ablation_png, paired_interval
from notemill.version import __version__
from notemill.workflows.bootstrap import corpus_folder, model_folder
from notemill.workflows.build import publish_build, run_pending
from notemill.workflows.cluster import open_pool
from notemill.workflows.evaluate import HEADLINES, evaluate, scorable_tracks
from notemill.workflows.plan import plan_build
from notemill.workflows.recipe import Recipe, load_recipe, make_estimator

log = logging.getLogger(__name__)
# Each step's entry in a track's `conditions`, and the key of [augment] that turns it off at 0.
_STEPS = {
    "pitch_shift": ("pitch_shift_semitones", "pitch_shift_semitones"),
    "detune": ("detune_percent", "detune"),
    "key_noise": ("key_noise_db", "key_noise"),
    "room": ("room", "room"),
    "microphone": ("microphone", "microphone"),
    "noise": ("noise", "noise"),
}


@dataclass(frozen=True)
class _Trial:
    name: str
    kind: str
    corpus: Callable[[], Corpus]  # It may need building, so it waits for its turn.
    seed_step: int = 0


def ablate(
    recipe: storage.Location | Recipe,
    out: storage.Location,
    *,
    only: str | Collection[str] | None = None,
    split: Split = "test",
    parameters: Mapping[str, Any] | None = None,
    model: storage.Location | None = None,
    workers: int | Pool | None = None,
    scheduler: str | None = None,
) -> Ablation:
    """Score the recipe whole, and without each part, or each named in `only`. Writes `out/ablation.{md,png,json}`.

    `parameters` overrule the recipe's `[train]` table. Shards in `out/corpus` and finished trainings are reused.
    """
    recipe, folder = load_recipe(recipe), storage.absolute(out)
    parameters = {**recipe.train, **(parameters or {})}
    make_estimator(recipe.method, recipe.task, parameters)
    if split not in ("test", "validation"):
        raise UsageError(f"Models cannot be compared on the split {split!r}. Choose test or validation.")
    wanted = [only] if isinstance(only, str) else list(only or ())
    for name in wanted:
        if name not in (known := [*recipe.sources, "augmentation", *_STEPS, "remixes", "seed"]):
            raise UsageError(f"There is no source or augmentation {name!r}. {suggestion(name, known)}")
    storage.require_folder(folder)
    with open_pool(workers, scheduler) as pool:
        build = partial(_build, folder=folder, pool=pool, model=model or _last_labeller(folder))
        whole = build(recipe)
        if not (scored := scorable_tracks(whole, split)):
            raise UsageError(f'There is no {split} split to score on. Add a source with split = "{split}".')
        trials = [trial for trial in _trials(recipe, whole, build) if not wanted or trial.name in wanted]
        for name in sorted(set(wanted) - {trial.name for trial in trials}):
            log.warning("Skipped %s: leaving it out changes no training track, or leaves none.", name)
        if not trials:
            raise UsageError("There is nothing to leave out. Name a source or an augmentation that training uses.")
        measure = partial(_scores, recipe, parameters, scored=scored, folder=folder, pool=pool)
        log.info("Training 1 of %d: the whole recipe", len(trials) + 1)
        with_all, pieces = measure(whole, 0), [track.row["piece_id"] for track in scored]
        rows = []
        for number, trial in enumerate(trials, start=2):
            log.info("Training %d of %d: %s (%s)", number, len(trials) + 1, trial.name, trial.kind)
            corpus = trial.corpus()
            without = measure(corpus, trial.seed_step)
            losses, hours = with_all - without, corpus.filter(split="train").hours
            interval = paired_interval(losses.tolist(), pieces)
            rows.append(Worth(trial.name, trial.kind, hours, float(without.mean()), float(losses.mean()), interval))
    rows.sort(key=lambda row: (["source", "augmentation", "control"].index(row.kind), -row.worth))
    hours, score = whole.filter(split="train").hours, float(with_all.mean())
    result = Ablation(HEADLINES[recipe.task], split, len(set(pieces)), recipe.method, parameters, hours, score, rows)
    storage.write_bytes(f"{folder}/ablation.json", json.dumps(asdict(result), indent=1).encode())
    storage.write_bytes(f"{folder}/ablation.md", ablation_markdown(result).encode())
    storage.write_bytes(f"{folder}/ablation.png", ablation_png(result))
    return result


def _trials(recipe: Recipe, whole: Corpus, build: Callable[[Recipe], Corpus]) -> Iterator[_Trial]:
    """What there is to leave out. A trial that only drops training tracks needs no build."""
    training = list(whole.filter(split="train"))

    def is_remix(track: Track) -> bool:
        return "remix" in json.loads(track.row["conditions"])

    droppable = [
        *((name, "source", list(whole.filter(split="train", source=name))) for name in recipe.sources),
        ("augmentation", "augmentation", [t for t in training if t.row["augmented_from"] or is_remix(t)]),
        ("remixes", "augmentation", list(filter(is_remix, training))),
    ]
    for name, kind, dropped in droppable:
        ids = {track.track_id for track in dropped}
        if ids and any(t.track_id not in ids and t.row["labelled_s"] and not t.positive_only for t in training):
            yield _Trial(name, kind, partial(whole.filter, track_id={track.track_id for track in whole} - ids))
    for name, (condition, key) in _STEPS.items():
        if any(json.loads(track.row["conditions"]).get(condition) for track in training):
            augment = recipe.augment.model_copy(update={key: type(getattr(recipe.augment, key))(0)})
            yield _Trial(name, "augmentation", partial(build, recipe.model_copy(update={"augment": augment})))
    if "seed" in make_estimator(recipe.method, recipe.task, {}).get_params():
        yield _Trial("seed", "control", lambda: whole, seed_step=1)


def _build(recipe: Recipe, *, folder: str, pool: Pool, model: storage.Location | None) -> Corpus:
    """Builds share one store. Only the first may become current, so the corpus of a `run` stays as it was."""
    plan = plan_build(recipe, corpus_folder(folder), pool, model=model)
    run_pending(plan, pool)
    built = publish_build(plan, current=current_build_id(plan.workshop.store) is None)
    return open_corpus(built.corpus, build_id=built.build_id)


def _last_labeller(folder: str) -> str | None:
    """The model that labelled the corpus of a `run` in this folder, so that its tracks can be reused."""
    with suppress(InputError):
        for model_id in {track.row["labelled_by"] for track in open_corpus(corpus_folder(folder))} - {None}:
            if storage.exists(file := version_file(model_folder(folder), model_id)):
                return file
    return None


def _scores(
    recipe: Recipe,
    parameters: Mapping[str, Any],
    corpus: Corpus,
    seed_step: int,
    *,
    scored: list[Track],
    folder: str,
    pool: Pool,
) -> np.ndarray:
    """The headline score of each scored track, by a model trained on `corpus`. They are kept for the next run."""
    model = make_estimator(recipe.method, recipe.task, parameters, recipe.seed)
    if seed_step:
        model.set_params(seed=model.get_params()["seed"] + seed_step)
    data = TrainingData.of(corpus, pool)
    shards = [
        [(t.row["frames_file"], t.row["notes_file"]) for t in each] for each in (data.train, data.validation, scored)
    ]
    key = key_of(__version__, recipe.method, recipe.task, repr(model.get_params()), shards)
    file = f"{folder}/trials/{key}.json"
    with suppress(InputError, ValueError, KeyError, TypeError):
        kept = json.loads(storage.read_bytes(file))
        return np.array([float(kept[track.track_id]) for track in scored])
    result = evaluate(model.fit(data), corpus, split=scored[0].row["split"], workers=pool)
    scores = {track["track_id"]: track[HEADLINES[recipe.task]] for track in result.tracks}
    storage.write_bytes(file, json.dumps(scores).encode())
    return np.array([scores[track.track_id] for track in scored])
