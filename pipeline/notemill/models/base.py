"""The interface of every method: a scikit-learn estimator that trains on a corpus's tracks and hears audio."""

from __future__ import annotations

import logging
import os
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from notemill.corpus.reader import Corpus, open_corpus
from notemill.corpus.shards import Layout, as_stored, write_track
from notemill.corpus.store import Store
from notemill.corpus.track import Track
from notemill.errors import UsageError
from notemill.models.scoring import headline_score
from notemill.models.shares import first_hours
from notemill.music import Array, Clip, Notes, Posteriors, Task
from notemill.pool import Pool

log = logging.getLogger(__name__)
_STAND_IN_HOURS = 5 / 60


@dataclass(frozen=True)
class TrainingData:
    """The tracks to train and tune on, and the workers that read them. Never the test split."""

    train: Sequence[Track]
    validation: Sequence[Track]
    pool: Pool = field(default_factory=Pool)
    pedal: bool = False  # Whether notes end at the pedalled offset, or at the key release.

    @classmethod
    def of(cls, corpus: Corpus, pool: Pool | None = None) -> TrainingData:
        train = [track for track in corpus.filter(split="train") if track.row["labelled_s"] > 0]
        if not train:
            raise UsageError(f'{corpus.store.root}: there are no training tracks. Add a source with split = "train".')
        validation = [track for track in corpus.filter(split="validation") if track.row["labelled_s"] > 0]
        if not validation:
            log.warning("The corpus has no validation split, so thresholds are tuned on training tracks.")
            validation = _stand_in_validation(train)
        return cls(train, validation, pool or Pool(), corpus.manifest.frame_labels == "offset")


class Transcriber(BaseEstimator, ABC):
    """A method. Its constructor's parameters are the keys of a recipe's `[train]` table.

    Attributes that end in `_` are the fitted model, and are what a model file holds. Each is an array, a JSON value,
    or a list or string-keyed dict of those. Raise UsageError from `_fit` for a parameter that makes no sense.
    """

    task: ClassVar[Task] = "notes"
    feature_sets: ClassVar[tuple[str, ...]] = ()  # What a corpus built for this method stores.
    hears_one_note: ClassVar[bool] = False

    lineage_: dict[str, Any]  # Set when the model is saved or loaded: its id, corpus build and scores.

    @abstractmethod
    def _fit(self, data: TrainingData) -> None:
        """Set the fitted attributes. Tracks are read inside functions given to `data.pool`, never on the client."""

    @abstractmethod
    def hear(self, audio: Array) -> Posteriors:
        """Transcribe mono audio at 16 kHz, of any length, silence included."""

    def hear_track(self, track: Track) -> Posteriors:
        """As `hear`. Override this to start from the stored features."""
        return self.hear(track.audio())

    @property
    def model_id(self) -> str:
        return str(getattr(self, "lineage_", {}).get("model_id", "unsaved"))

    def fit(self, X: Any, y: Sequence[Notes | Array] | None = None) -> Self:
        """Train on a corpus, or on a list of audio arrays `X` with each one's notes (or F0 a frame) in `y`.

        The work runs on the default Dask client if there is one, and else in this process.
        """
        self.__dict__.pop("lineage_", None)
        if isinstance(X, TrainingData):
            self._fit(X)
        elif isinstance(X, Corpus | str | os.PathLike):
            self._fit(TrainingData.of(open_corpus(X), _default_pool()))
        elif y is None or len(y) != len(X) or not len(X):
            raise UsageError("fit needs a corpus, or a list of audio arrays with a list of as many labels.")
        else:
            with tempfile.TemporaryDirectory() as folder:
                tracks = [self._stored(Store(folder), i, *pair) for i, pair in enumerate(zip(X, y, strict=True))]
                validation = tracks[4::5]
                train = [track for track in tracks if track not in validation]
                self._fit(TrainingData(train, validation or train))
        return self

    def predict(self, X: Sequence[Array]) -> list[Any]:
        """The notes of each audio array, or from a melody model its F0 in each frame."""
        check_is_fitted(self)
        return [heard.notes if heard.f0_hz is None else heard.f0_hz for heard in map(self.hear, X)]

    def score(self, X: Sequence[Array], y: Sequence[Notes | Array]) -> float:
        """Mean onset F1, or for melody mean overall accuracy, from 0 to 1."""
        return float(np.mean([headline_score(*pair) for pair in zip(y, self.predict(X), strict=True)]))

    def _stored(self, store: Store, index: int, audio: Array, labels: Notes | Array) -> Track:
        clip = Clip(audio, "given", labels) if isinstance(labels, Notes) else Clip(audio, "given", f0_hz=labels)
        layout = Layout(self.feature_sets, pedal=False)
        row, _ = write_track(store, as_stored(clip), layout, track_id=str(index), source="given", split="train")
        return Track(row | {"kind": "recorded", "piece_id": str(index), "path": "", "augmented_from": None}, store)


def _default_pool() -> Pool:
    from distributed import default_client

    try:
        client = default_client()
    except ValueError:
        return Pool()
    return Pool(lambda: client)


def _stand_in_validation(train: Sequence[Track]) -> list[Track]:
    """A few minutes of the training tracks that have the surest labels."""
    ranked = sorted(train, key=lambda t: (t.positive_only, t.row["origin"] in ("pseudo", "aligned"), t.track_id))
    return first_hours(ranked, _STAND_IN_HOURS)
