"""Scoring a model on a corpus."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from notemill import storage
from notemill.corpus.reader import Corpus, open_corpus
from notemill.corpus.track import Track
from notemill.errors import UsageError
from notemill.models.base import Transcriber
from notemill.models.store import load_model
from notemill.music import Posteriors, Split
from notemill.pool import Pool, in_batches
from notemill.reporting.melody_metrics import d_prime, melody_scores
from notemill.reporting.metrics import note_scores
from notemill.workflows.cluster import open_pool, use_corpus

log = logging.getLogger(__name__)
HEADLINES = {"notes": "onset_f1", "melody": "overall"}
Inspect = Callable[[Track, Posteriors], Any]


@dataclass(frozen=True)
class Evaluation:
    """A model's scores on one split. Each is a mean over tracks, and a fraction unless it is d′."""

    model_id: str
    build_id: str
    task: str
    split: str
    overall: dict[str, float]
    by_source: dict[str, dict[str, float]]
    tracks: list[dict[str, Any]]  # track_id, source, path, piece_id and the scores

    @property
    def headline(self) -> float:
        """Onset F1, or for melody overall accuracy."""
        return self.overall[HEADLINES[self.task]]


def evaluate(
    model: storage.Location | Transcriber | None,
    corpus: storage.Location | Corpus,
    *,
    split: Split = "test",
    workers: int | Pool | None = None,
    scheduler: str | None = None,
) -> Evaluation:
    """Score a model (None is the starter model) on a split of a corpus, by source.

    It runs in this process unless it is given `workers` or a `scheduler`.
    """
    with open_pool(workers, scheduler, default_workers=0) as pool:
        return evaluate_and_inspect(load_model(model), open_corpus(corpus), split, pool, None)[0]


def evaluate_and_inspect(
    model: Transcriber, corpus: Corpus, split: Split, pool: Pool, inspect: Inspect | None
) -> tuple[Evaluation, list[Any]]:
    """As `evaluate`, with what `inspect` makes of each track and its transcription."""
    if model.task != corpus.manifest.task:
        raise UsageError(
            f"The model transcribes {model.task}, but {corpus.store.root} is labelled for {corpus.manifest.task}."
            " Use a model and a corpus of the same task."
        )
    tracks = scorable_tracks(corpus, split)
    if not tracks:
        raise UsageError(
            f"{corpus.store.root}: the {split} split has no fully labelled tracks."
            f' Add a source with split = "{split}", or choose another with --split.'
        )
    if split != "train" and (seen := learnt_pieces(model) & {track.row["piece_id"] for track in tracks}):
        log.warning("The model was trained on %d of the pieces that it is scored on, which flatters it.", len(seen))
    use_corpus(pool, corpus.store, build_id=corpus.manifest.build_id)
    pedal = corpus.manifest.frame_labels == "offset"
    batches = pool.map(_score_tracks, in_batches(tracks), model, pedal, inspect, label=f"Scoring the {split} split")
    scores = [each for batch in batches for each, _ in batch]
    sources = [track.row["source"] for track in tracks]
    evaluation = Evaluation(
        model_id=model.model_id,
        build_id=corpus.manifest.build_id,
        task=model.task,
        split=split,
        overall=_mean(scores),
        by_source={
            name: _mean([each for each, source in zip(scores, sources, strict=True) if source == name])
            for name in dict.fromkeys(sources)
        },
        tracks=[
            {name: track.row[name] for name in ("track_id", "source", "path", "piece_id")} | each
            for track, each in zip(tracks, scores, strict=True)
        ],
    )
    return evaluation, [found for batch in batches for _, found in batch]


def summary_rows(evaluation: Evaluation) -> list[tuple[str, int, dict[str, float]]]:
    """Each source's name, number of tracks and scores; then, if there are several, those of them all."""
    n_tracks = Counter(track["source"] for track in evaluation.tracks)
    rows = [(source, n_tracks[source], scores) for source, scores in evaluation.by_source.items()]
    return rows if len(rows) == 1 else [*rows, ("all", len(evaluation.tracks), evaluation.overall)]


def scorable_tracks(corpus: Corpus, split: Split) -> list[Track]:
    """Positive-only labels cannot say that a note is wrong, so they score nothing."""
    return [track for track in corpus.filter(split=split) if track.row["labelled_s"] > 0 and not track.positive_only]


def learnt_pieces(model: Transcriber) -> set[str]:
    """The ids of the pieces that a model was trained on, as far as it has recorded them."""
    return set(getattr(model, "lineage_", {}).get("pieces", ()))


def _score_tracks(
    tracks: Sequence[Track], model: Transcriber, pedal: bool, inspect: Inspect | None
) -> list[tuple[dict[str, float], Any]]:
    scores, found = [], []
    for track in tracks:
        heard, frames = model.hear_track(track), track.frame_labels()
        if heard.f0_hz is None or frames.f0_hz is None:
            scores.append(note_scores(track.notes(), heard.notes, labelled=frames.labelled, pedal=pedal))
        else:
            scores.append(melody_scores(frames.f0_hz[frames.labelled], heard.f0_hz[frames.labelled]))
        found.append(inspect and inspect(track, heard))
    return list(zip(scores, found, strict=True))


def _mean(scores: Sequence[dict[str, float]]) -> dict[str, float]:
    means = {name: float(np.mean([each[name] for each in scores])) for name in scores[0]}
    if "d_prime" in means:  # A track with few rests would have a wild d′ of its own.
        means["d_prime"] = d_prime(means["voicing_recall"], means["voicing_false_alarm"])
    return means
