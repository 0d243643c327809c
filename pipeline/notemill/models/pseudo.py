"""A model as a teacher of unlabelled recordings: as it is, or with nearest neighbours in place of its SVM."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from notemill.corpus.reader import open_corpus
from notemill.dsp.spectra import pitch_spectra
from notemill.errors import NotemillError, UsageError
from notemill.models.base import Transcriber
from notemill.models.kernel import KernelSVM
from notemill.models.shares import first_hours
from notemill.models.tied import examples
from notemill.models.tied_svm import TiedSVM
from notemill.music import Array, Posteriors

_SAMPLE_HOURS = 20 / 60
_ALL_ROWS_PER_S = 1e4  # A thinner sample would favour the hard examples, which vote badly.
_NO_KNN = 'Use labeller = "hmm", or a tied-svm notes model whose corpus is still in place, as `notemill run` leaves it.'


class Teacher:
    """What a source is handed in place of a model."""

    def __init__(self, model: Transcriber) -> None:
        self._model = model
        self.task, self.hears_one_note, self.model_id = model.task, model.hears_one_note, model.model_id

    def hear(self, audio: Array) -> Posteriors:
        return self._model.hear(audio)

    def hear_by_neighbours(self, audio: Array, k: int) -> Posteriors:
        """As `hear`, but each proposed onset is put to the vote of its `k` nearest training examples."""
        model = self._tied()
        rows, signs = self._examples
        project = KernelSVM(**model.judge_).project
        slope, bias = model.onset_calibration_

        def judge(proposals: Array) -> Array:
            share = (neighbour_votes(rows, signs > 0, project(proposals), k) + 0.1) / (k + 0.2)
            # The margin that calibration turns back into this share, on the majority's side of the threshold.
            margins, threshold = (np.log(share / (1 - share)) - bias) / slope, model.onset_threshold_
            return np.where(share > 0.5, np.maximum(margins, threshold + 1e-3), np.minimum(margins, threshold - 1e-3))

        return model.hear_spectra(pitch_spectra(audio), judge=judge)

    def _tied(self) -> TiedSVM:
        if not isinstance(self._model, TiedSVM):
            raise UsageError(f"Model {self.model_id} cannot label by nearest neighbours. {_NO_KNN}")
        return self._model

    @cached_property
    def _examples(self) -> tuple[Array, Array]:
        """A fair sample of the proposals in the model's training tracks, in the SVM's metric, and their signs."""
        model = self._tied()
        lineage = getattr(model, "lineage_", {})
        try:
            corpus = open_corpus(lineage["corpus"], build_id=lineage["build_id"])
        except (KeyError, NotemillError) as error:
            raise UsageError(f"The corpus that model {self.model_id} was trained on is not here. {_NO_KNN}") from error
        usable = [t for t in corpus.filter(split="train") if t.row["labelled_s"] > 0 and not t.positive_only]
        drawn = sorted(usable, key=lambda track: (track.row["origin"] == "pseudo", track.track_id))
        gather = partial(examples.onset_examples, model.cascade())
        sample = examples.collect(first_hours(drawn, _SAMPLE_HOURS), gather, _ALL_ROWS_PER_S, False, model.seed)
        return KernelSVM(**model.judge_).project(sample.x), sample.y


def neighbour_votes(rows: Array, positive: Array, queries: Array, k: int) -> Array:
    """How many of each query's `k` nearest rows are positive."""
    from sklearn.neighbors import NearestNeighbors

    if not len(queries):
        return np.zeros(0)
    index = NearestNeighbors(n_neighbors=min(k, len(rows)), algorithm="brute").fit(rows)
    return np.asarray(positive[index.kneighbors(queries, return_distance=False)].sum(axis=1))
