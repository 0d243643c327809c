"""Planning a build: which units the recipe calls for, and which of them are still to do."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from notemill import storage
from notemill.corpus.manifest import current_build_id, read_manifest
from notemill.corpus.schema import FORMAT_VERSION
from notemill.corpus.shards import Layout
from notemill.corpus.store import Store
from notemill.dsp.augment import LIBRARY_KEYS
from notemill.errors import InputError, NotemillError, UsageError
from notemill.formats.audio import AUDIO_SUFFIXES
from notemill.keys import file_digest, key_of
from notemill.models.store import load_model, model_file
from notemill.music import Split
from notemill.pool import Pool
from notemill.sources.base import Input, Source
from notemill.sources.discovery import find_files
from notemill.sources.split_table import with_listed_splits
from notemill.workflows.cluster import use_corpus
from notemill.workflows.guard import PASSING_REASONS
from notemill.workflows.jobs import Job, Unit, Workshop, reject_row
from notemill.workflows.recipe import Recipe
from notemill.workflows.sampling import choose_windows
from notemill.workflows.splits import Candidate, assign_splits
from notemill.workflows.survey import Surveyed, digest_files, survey_inputs

log = logging.getLogger(__name__)
_AUGMENT_VERSION = 2  # Raise it when the same settings give other variants.


@dataclass(frozen=True)
class Plan:
    recipe: Recipe
    workshop: Workshop
    jobs: list[Job]  # All that the build consists of.
    pending: list[Job]  # The same, cut down to the units that are not yet done.
    rejects: list[dict[str, str]]
    placements: dict[str, tuple[str, str]]
    survey_keys: list[str]
    durations_s: dict[tuple[str, str], float]  # By source and path.
    messages: tuple[str, ...]  # Pieces that have moved between splits.


@dataclass(frozen=True, eq=False)
class _Placed:
    surveyed: Surveyed
    piece_id: str
    split: Split


def plan_build(
    recipe: Recipe,
    out: storage.Location,
    pool: Pool,
    *,
    model: storage.Location | None = None,
    skip: Collection[str] = (),
    remember: bool = True,
) -> Plan:
    """Plan a build of every source but those in `skip`. Unless `remember`, nothing is written."""
    store = Store(storage.absolute(out))
    sources = {name: recipe.source(name) for name in recipe.sources if name not in skip}
    inputs, rejects = _discover(sources)
    library_files = _library_files(recipe)
    model_path, model_id = _labeller(sources, model)
    previous = _previous_placements(store, recipe)
    if remember:
        store.claim()
        use_corpus(pool, store)

    files = [file for _name, item in inputs for file in item.files.values()]
    files += [file for group in library_files.values() for file in group]
    outcomes = digest_files(files, store, pool, remember=remember)
    digests = {file: digest for file, digest in outcomes.items() if isinstance(digest, str)}
    readable = []
    for name, item in inputs:
        errors = [error for file in item.files.values() if isinstance(error := outcomes[file], InputError)]
        if errors:
            rejects.append(reject_row(name, item.path, errors[0]))
        else:
            readable.append((name, item))

    surveyed = []
    results = survey_inputs(sources, readable, digests, store, pool, remember=remember)
    for (name, item), result in zip(readable, results, strict=True):
        if isinstance(result, InputError):
            rejects.append(reject_row(name, item.path, result))
        else:
            surveyed.append(result)
    placed, placements, messages = _place(recipe, sources, surveyed, previous, rejects)

    library = {
        key: sorted(((file, digests.get(file) or file_digest(file)) for file in group), key=lambda pair: pair[1])
        for key, group in library_files.items()
    }
    variants_key = key_of(
        _AUGMENT_VERSION,
        recipe.augment.model_dump(exclude={"copies", *LIBRARY_KEYS}),
        {key: [(file.rpartition("/")[2], digest) for file, digest in group] for key, group in library.items()},
    )
    layout = Layout(recipe.feature_sets(), pedal=recipe.frame_labels == "offset")
    workshop = Workshop(
        store, recipe.task, layout, sources, recipe.augment, library, variants_key, model_path, model_id
    )
    jobs = [job for name in sources for job in _jobs(recipe, workshop, name, placed, digests)]
    keys = [each.key for each in surveyed]
    durations_s = {(each.source, each.item.path): each.duration_s for each in surveyed}
    return Plan(recipe, workshop, jobs, pending_jobs(jobs, store), rejects, placements, keys, durations_s, messages)


def pending_jobs(jobs: Sequence[Job], store: Store, *, size_of: Callable[[str], int | None] | None = None) -> list[Job]:
    """The jobs, cut down to the units that have no receipt or have lost a file. `size_of` saves listing the shards."""
    size_of = size_of or store.shard_sizes().get
    receipts = store.receipts(unit.key for job in jobs for unit in job.units)

    def is_done(job: Job, unit: Unit) -> bool:
        if (receipt := receipts.get(unit.key)) is None:
            return False
        if "reject" in receipt:  # Its message names the file, so a renamed one is tried again.
            return receipt["reject"]["path"] == job.item.path and receipt["reject"]["reason"] not in PASSING_REASONS
        return all(size_of(name) == record["bytes"] for name, record in receipt["files"].items())

    remaining = (replace(job, units=tuple(unit for unit in job.units if not is_done(job, unit))) for job in jobs)
    return [job for job in remaining if job.units]


def _discover(sources: Mapping[str, Source[Any]]) -> tuple[list[tuple[str, Input]], list[dict[str, str]]]:
    inputs, rejects = [], []
    for name, source in sources.items():
        try:
            found = source.discover()
        except InputError as error:
            raise UsageError(f"sources.{name}.path: {error}") from error
        if source.settings.splits:
            found = with_listed_splits(found, source.settings.splits)
        if not found:
            kind, paths = source.settings.kind, ", ".join(source.settings.path)
            log.warning("sources.%s: found no files of kind %r in %s.", name, kind, paths)
        inputs += [(name, item) for item in found if isinstance(item, Input)]
        rejects += [reject_row(name, error.path, error) for error in found if isinstance(error, InputError)]
    return inputs, rejects


def _library_files(recipe: Recipe) -> dict[str, list[str]]:
    files = {}
    for key in LIBRARY_KEYS:
        if recipe.augment.copies and (paths := getattr(recipe.augment, key)):
            try:
                files[key] = find_files(paths, AUDIO_SUFFIXES)
            except InputError as error:
                raise UsageError(f"augment.{key}: {error}") from error
            if not files[key]:
                raise UsageError(f"augment.{key}: there is no audio in {', '.join(paths)}. Check the path.")
    return files


def _labeller(sources: Mapping[str, Source[Any]], model: storage.Location | None) -> tuple[str | None, str | None]:
    """The model's file, fixed now in case it is retrained meanwhile, and its id. Workers have their own starter."""
    if model is None and not any(source.needs_model for source in sources.values()):
        return None, None
    file = None if model is None else model_file(model)
    return file, load_model(file).model_id


def _previous_placements(store: Store, recipe: Recipe) -> Mapping[str, tuple[str, str]]:
    """Where the last build put each input. New shares or a new seed ask for a new draw."""
    if (build_id := current_build_id(store)) is None:
        return {}
    try:
        manifest = read_manifest(store, build_id)
    except UsageError:
        raise
    except NotemillError:
        log.warning("The last build's manifest cannot be read, so pieces may move between splits.")
        return {}
    changed = [
        key for key in ("seed", "validation_share", "test_share") if manifest.recipe[key] != getattr(recipe, key)
    ]
    if changed and any(source.split is None for source in recipe.sources.values()):
        log.warning("The recipe's %s has changed, so pieces are dealt to the splits afresh.", changed[0])
    return {} if changed else manifest.placements


def _place(
    recipe: Recipe,
    sources: Mapping[str, Source[Any]],
    surveyed: Sequence[Surveyed],
    previous: Mapping[str, tuple[str, str]],
    rejects: list[dict[str, str]],
) -> tuple[list[_Placed], dict[str, tuple[str, str]], tuple[str, ...]]:
    """Give each input its piece and split. Those that would leak join `rejects`."""
    candidates = [
        Candidate(
            source=each.source,
            path=each.item.path,
            digest=each.digest,
            split=sources[each.source].settings.split or each.item.split,
            train_only=sources[each.source].train_only,
            fingerprint=each.fingerprint,
            audio_signature=each.audio_signature,
            group=each.item.group and f"{each.source}/{each.item.group}",
        )
        for each in surveyed
    ]
    shares = (recipe.validation_share, recipe.test_share)
    assignment = assign_splits(candidates, previous, seed=recipe.seed, shares=shares)
    placed = []
    for each, placement in zip(surveyed, assignment.placements, strict=True):
        if placement.leak:
            rejects.append(reject_row(each.source, each.item.path, placement.leak))
        else:
            placed.append(_Placed(each, placement.piece_id, cast(Split, placement.split)))
    placements = {each.digest: (p.piece_id, p.split) for each, p in zip(surveyed, assignment.placements, strict=True)}
    return placed, placements, tuple(assignment.messages)


def _budget_s(sources: Mapping[str, Source[Any]], name: str, placed: Sequence[_Placed]) -> float | None:
    """The most seconds of input that a source may use, by its `max_hours` and its share of the training hours."""

    def cap_s(source: Source[Any]) -> float:
        return (source.settings.max_hours or math.inf) * 3600

    budget_s, share = cap_s(sources[name]), sources[name].max_share()
    if share is not None and share < 1:
        train_s = dict.fromkeys(sources, 0.0)
        for each in placed:
            train_s[each.surveyed.source] += each.surveyed.duration_s * (each.split == "train")
        others = [(key, source) for key, source in sources.items() if source.max_share() is None]
        others_s = sum(min(train_s[key] * source.clips_per_input(), cap_s(source)) for key, source in others)
        budget_s = min(budget_s, others_s * share / (1 - share)) if others_s else budget_s
    return None if math.isinf(budget_s) else budget_s / sources[name].clips_per_input()


def _jobs(
    recipe: Recipe, workshop: Workshop, name: str, everything: Sequence[_Placed], digests: Mapping[str, str]
) -> Iterator[Job]:
    source = workshop.sources[name]
    settings, layout = source.settings, workshop.layout
    placed = [each for each in everything if each.surveyed.source == name]
    identity = key_of(name, settings.kind, source.version, source.identity(), recipe.task, recipe.seed)
    budget_s = _budget_s(workshop.sources, name, everything)
    sampling_keys = [key_of(recipe.seed, name, each.surveyed.digest) for each in placed]
    chosen = choose_windows(sampling_keys, [each.surveyed.duration_s for each in placed], budget_s)
    training = [each.surveyed.item for each in placed if each.split == "train"]
    n_seen: Counter[str] = Counter()
    for each, windows in zip(placed, chosen, strict=True):
        item, digest = each.surveyed.item, each.surveyed.digest
        n_copies = recipe.copies(name) if each.split == "train" else 0
        remix = source.remixes and n_copies > 0
        companions = source.companions(item, training) if remix else {}
        n_seen[digest] += 1  # Identical files stay separate tracks.
        model_id = workshop.model_id if source.needs_model else None
        others = {role: digests[file] for role, file in companions.items()}
        key = key_of(identity, digest, n_seen[digest], remix, others, model_id)
        units = []
        for window in windows:
            clips_key = key_of("clips", key, window)
            for copy in range(n_copies + 1):
                variant = (copy, workshop.variants_key) if copy else None
                unit_key = key_of(FORMAT_VERSION, clips_key, variant, each.split, layout.features, layout.pedal)
                units.append(Unit(unit_key, clips_key, window, copy))
        if units:
            item = replace(item, files={**item.files, **companions})
            yield Job(name, item, key, each.piece_id, each.split, remix, tuple(units))
