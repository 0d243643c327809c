"""Writing the page that shows a corpus, and a model's scores on it."""

from __future__ import annotations

import logging
import posixpath
from collections import Counter

from notemill import storage
from notemill.corpus import leases
from notemill.corpus.reader import Corpus, open_corpus
from notemill.errors import InputError
from notemill.models.base import Transcriber
from notemill.models.store import load_model, method_name
from notemill.music import Split
from notemill.pool import Pool
from notemill.reporting.mistakes import Mistakes, mistakes_in
from notemill.reporting.page import ModelScores, page_html
from notemill.workflows.bootstrap import read_rounds
from notemill.workflows.evaluate import evaluate_and_inspect, scorable_tracks

log = logging.getLogger(__name__)
_SCORED_SPLITS: tuple[Split, ...] = ("test", "validation")


def report(
    corpus: storage.Location | Corpus,
    out: storage.Location,
    *,
    model: storage.Location | Transcriber | None = None,
    workers: int | Pool | None = 0,
    scheduler: str | None = None,
) -> str:
    """Write one self-contained HTML page to the file `out`, and give its location.

    With `model`, the page also scores it on the test split or, if there is none, on the validation split.
    """
    corpus, file = open_corpus(corpus), storage.absolute(out)
    if not len(corpus):
        raise InputError(corpus.store.root, "the filter leaves no tracks to report on", "Loosen it", "empty")
    fs, path = storage.filesystem(file)
    if fs.isdir(path) or not file.lower().endswith((".html", ".htm")):
        raise InputError(out, "this is not the name of an HTML file", f"Use a name such as {out}/report.html")
    storage.require_folder(posixpath.dirname(file))
    with leases.holding(corpus.store, "read", build_id=corpus.manifest.build_id):
        scores = None if model is None else _score(model, corpus, workers, scheduler)
        storage.write_bytes(file, page_html(corpus, scores).encode(errors="replace"))
    return file


def _score(
    given: storage.Location | Transcriber, corpus: Corpus, workers: int | Pool | None, scheduler: str | None
) -> ModelScores | None:
    model = load_model(given)
    split = next((split for split in _SCORED_SPLITS if scorable_tracks(corpus, split)), None)
    if split is None:
        log.warning('The corpus has no held-out tracks, so the model is not scored. Add a source with split = "test".')
        return None
    result, mistakes = evaluate_and_inspect(model, corpus, split, workers, scheduler, mistakes_in)
    n_tracks = Counter(track["source"] for track in result.tracks)
    rows = [(source, n_tracks[source], scores) for source, scores in result.by_source.items()]
    trained_on = set(getattr(model, "lineage_", {}).get("pieces", ()))
    return ModelScores(
        model_id=model.model_id,
        method=method_name(model),
        split=split,
        rows=rows if len(rows) == 1 else [*rows, ("All", len(result.tracks), result.overall)],
        mistakes=Mistakes.total(mistakes),
        n_seen_pieces=len(trained_on & {track["piece_id"] for track in result.tracks}),
        rounds=_rounds(model.model_id, [corpus.store.root, *([] if isinstance(given, Transcriber) else [given])]),
    )


def _rounds(model_id: str, folders: list[storage.Location]) -> list[tuple[int, float, bool]]:
    """The rounds of the run that made the model. `run` leaves them beside the corpus and the model."""
    for folder in folders:
        rounds = read_rounds(posixpath.dirname(storage.absolute(folder)))
        if any(each.model_id == model_id for each in rounds):
            return [(each.number, each.validation, each.kept) for each in rounds if each.validation is not None]
    return []
