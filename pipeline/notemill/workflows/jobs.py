"""The work of a build, as a worker does it: input, clips, variants, shards, and last a receipt."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from typing import TYPE_CHECKING, Any

from notemill.corpus.shards import Layout, as_stored, write_track
from notemill.corpus.store import Store
from notemill.corpus.track import Track
from notemill.dsp.augment import AugmentSettings, Library, augment
from notemill.errors import InputError
from notemill.keys import key_of
from notemill.music import Clip, Split, Task, Window
from notemill.sources.base import Context, Input, Source
from notemill.workflows.guard import rejecting

if TYPE_CHECKING:
    from notemill.models.pseudo import Teacher

_TRACK_ID_LENGTH = 20


@dataclass(frozen=True, slots=True)
class Unit:
    """One window of an input, clean or as one variant. Its receipt lists its tracks, or says why it was rejected."""

    key: str
    clips_key: str  # Of the clean clips alone, whatever is made of them. Its receipt saves rendering them again.
    window: Window
    copy: int  # 0 is the clean one.

    @property
    def duration_s(self) -> float:
        return self.window[1] - self.window[0]


@dataclass(frozen=True, slots=True)
class Job:
    """An input, and the units to make of it."""

    source: str
    item: Input
    key: str
    piece_id: str
    split: Split
    remix: bool
    units: tuple[Unit, ...]


@dataclass(frozen=True)
class Workshop:
    """What all the jobs of a build share."""

    store: Store
    task: Task
    layout: Layout
    sources: dict[str, Source[Any]]
    augment: AugmentSettings
    library: Library
    variants_key: str
    model_file: str | None
    model_id: str | None


def run_job(job: Job, workshop: Workshop) -> InputError | None:
    """Do every unit of a job, and give the error that rejects the rest. It is safe to run again, or twice at once."""
    done: set[str] = set()
    error = rejecting(job.item.path, _run_job, job, workshop, done)
    for unit in job.units:
        if error and unit.key not in done:
            reject_unit(workshop.store, job, unit, error)
    return error


def reject_unit(store: Store, job: Job, unit: Unit, error: InputError) -> None:
    store.write_receipt(unit.key, {"tracks": [], "files": {}, "reject": reject_row(job.source, job.item.path, error)})


def reject_row(source: str, path: str, error: InputError) -> dict[str, str]:
    detail = error.detail if error.path == path else str(error)
    return {"source": source, "path": path, "reason": error.reason, "detail": detail}


def _run_job(job: Job, workshop: Workshop, done: set[str]) -> None:
    by_window = [list(units) for _key, units in groupby(job.units, lambda unit: unit.clips_key)]
    for units, clips in zip(by_window, _clean_clips(job, [units[0] for units in by_window], workshop), strict=True):
        for unit in units:
            receipt = _write_unit(job, unit, clips, workshop)
            if unit.copy == 0:
                workshop.store.write_receipt(unit.clips_key, receipt)
            workshop.store.write_receipt(unit.key, receipt)
            done.add(unit.key)


def _clean_clips(job: Job, units: Sequence[Unit], workshop: Workshop) -> Iterator[list[Clip]]:
    """The clean clips of each unit's window: from the corpus if it has them, and else from the source."""
    store, source = workshop.store, workshop.sources[job.source]
    stored = {
        key: receipt
        for key, receipt in store.receipts(unit.clips_key for unit in units).items()
        if all(store.size(name) == record["bytes"] for name, record in receipt["files"].items())
    }
    windows = [unit.window for unit in units if unit.clips_key not in stored]
    model = _model(workshop.model_file, workshop.model_id) if windows and source.needs_model else None
    made = source.excerpts(job.item, windows, Context(workshop.task, job.key, job.remix, model))
    for unit in units:
        if unit.clips_key in stored:
            yield [Track(row, store).clip() for row in stored[unit.clips_key]["tracks"]]
        else:
            labeller = {"labelled_by": model.model_id} if model else {}
            yield [as_stored(clip.under(**labeller | dict(clip.conditions))) for clip in next(made) if clip.n_frames]


def _write_unit(job: Job, unit: Unit, clips: Sequence[Clip], workshop: Workshop) -> dict[str, Any]:
    rows, files = [], {}
    for index, clean in enumerate(clips):
        clean_id = key_of(unit.clips_key, index)[:_TRACK_ID_LENGTH]
        clip, track_id = clean, clean_id
        if unit.copy:
            clip = as_stored(augment(clean, workshop.augment, workshop.library, clean_id, unit.copy))
            track_id = key_of(clean_id, workshop.variants_key, unit.copy)[:_TRACK_ID_LENGTH]
        row, written = write_track(
            workshop.store, clip, workshop.layout, track_id=track_id, source=job.source, split=job.split
        )
        rows.append(row | {"start_s": unit.window[0], "augmented_from": clean_id if unit.copy else None})
        files.update(written)
    return {"tracks": rows, "files": files}


@lru_cache(maxsize=1)
def _model(file: str | None, _model_id: str | None) -> Teacher:
    # scikit-learn takes a second to import, and most workers need none of it.
    from notemill.models.pseudo import Teacher
    from notemill.models.store import load_model

    return Teacher(load_model(file))
