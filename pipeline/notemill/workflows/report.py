"""Writing the page that shows a corpus, and a model's scores on it."""

from __future__ import annotations

import logging
import posixpath
from contextlib import suppress
from dataclasses import replace

from notemill import storage
from notemill.corpus.reader import Corpus, open_corpus
from notemill.errors import InputError
from notemill.models.base import Transcriber
from notemill.models.store import load_model, method_name
from notemill.music import Split
from notemill.pool import Pool
from notemill.reporting.mistakes import Mistakes, mistakes_in
from notemill.reporting.page import ModelScores, page_html
from notemill.workflows.bootstrap import read_rounds
from notemill.workflows.cluster import open_pool, use_corpus
from notemill.workflows.evaluate import Evaluation, evaluate_and_inspect, learnt_pieces, scorable_tracks, summary_rows

log = logging.getLogger(__name__)
_SCORED_SPLITS: tuple[Split, ...] = ("test", "validation")


def report(
    corpus: storage.Location | Corpus,
    out: storage.Location,
    *,
    model: storage.Location | Transcriber | None = None,
    workers: int | Pool | None = None,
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
    with open_pool(workers, scheduler, default_workers=0) as pool:
        use_corpus(pool, corpus.store, build_id=corpus.manifest.build_id)
        write_page(corpus, file, None if model is None else _score(model, corpus, pool))
    return file


def write_page(corpus: Corpus, file: str, scores: ModelScores | None) -> None:
    storage.write_bytes(file, page_html(corpus, scores).encode(errors="replace"))


def scores_for_page(model: Transcriber, corpus: Corpus, split: Split, pool: Pool) -> tuple[Evaluation, ModelScores]:
    evaluation, mistakes = evaluate_and_inspect(model, corpus, split, pool, mistakes_in)
    return evaluation, ModelScores(
        model_id=model.model_id,
        method=method_name(model),
        split=split,
        rows=summary_rows(evaluation),
        mistakes=Mistakes.total(mistakes),
        n_seen_pieces=len(learnt_pieces(model) & {track["piece_id"] for track in evaluation.tracks}),
    )


def _score(given: storage.Location | Transcriber, corpus: Corpus, pool: Pool) -> ModelScores | None:
    model = load_model(given)
    split = next((split for split in _SCORED_SPLITS if scorable_tracks(corpus, split)), None)
    if split is None:
        log.warning('The corpus has no held-out tracks, so the model is not scored. Add a source with split = "test".')
        return None
    _evaluation, scores = scores_for_page(model, corpus, split, pool)
    folders = [corpus.store.root] if isinstance(given, Transcriber) else [corpus.store.root, storage.absolute(given)]
    return replace(scores, rounds=_rounds(model.model_id, folders))


def _rounds(model_id: str, folders: list[str]) -> list[tuple[int, float, bool]]:
    """The rounds of the run that made the model. `run` leaves them beside the corpus and the model."""
    for folder in folders:
        with suppress(InputError):  # A file of that name need not be notemill's.
            rounds = read_rounds(posixpath.dirname(folder))
            if any(each.model_id == model_id for each in rounds):
                return [(each.number, each.validation, each.kept) for each in rounds if each.validation is not None]
    return []
