"""What the published methods share: checked parameters, hearing in blocks, and tuning on the validation split."""

from __future__ import annotations

import inspect
import logging
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Self, TypeVar, get_type_hints

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from notemill.corpus.track import Track
from notemill.dsp.features import FEATURE_SETS
from notemill.errors import UsageError
from notemill.models.base import TrainingData, Transcriber
from notemill.music import FRAMES_PER_S, HOP_SAMPLES, N_KEYS, Array, Notes, Posteriors, frame_count

log = logging.getLogger(__name__)

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1)]
Setting = TypeVar("Setting")

_BLOCK_FRAMES = 240 * FRAMES_PER_S
_MARGIN_FRAMES = 10 * FRAMES_PER_S
_SILENT_PEAK = 1e-4  # Three steps of 16-bit audio: dither at most.


@dataclass(frozen=True, eq=False)
class Samples:
    """Audio in memory, read like a Track."""

    samples: Array

    @classmethod
    def at_full_scale(cls, audio: Array) -> Samples:
        """No method depends on the level, but float16 features have a short range."""
        return cls((audio / max(np.abs(audio).max(initial=0), _SILENT_PEAK)).astype(np.float32))

    @property
    def n_frames(self) -> int:
        return frame_count(len(self.samples))

    def audio(self) -> Array:
        return self.samples

    def features(self, name: str) -> Array:
        return FEATURE_SETS[name].compute(self.samples).astype(FEATURE_SETS[name].dtype)


Sound = Track | Samples


class PublishedMethod(Transcriber):
    """Subclasses are dataclasses: their fields are the parameters, and are checked against their annotations."""

    name: ClassVar[str]

    @abstractmethod
    def _learn(self, data: TrainingData) -> None:
        """Fit what comes from the training split."""

    @abstractmethod
    def _tune(self, data: TrainingData) -> None:
        """Fit what comes from the validation split."""

    @abstractmethod
    def _hear(self, sound: Sound) -> Posteriors:
        """Transcribe a few minutes at most."""

    def _fit(self, data: TrainingData) -> None:
        self._check_parameters()
        self._learn(data)
        self._tune(data)

    def retune(self, data: TrainingData, **parameters: Any) -> Self:
        """Change parameters that only matter after training, such as smoothing, and tune the thresholds again."""
        self.__dict__.pop("lineage_", None)
        self.set_params(**parameters)._check_parameters()
        self._tune(data)
        return self

    def hear(self, audio: Array) -> Posteriors:
        """A long recording is heard in overlapping blocks, so that the working memory does not grow with it."""
        n_frames = frame_count(len(audio))
        sounding, struck = np.zeros((2, n_frames, N_KEYS), dtype=np.float32)
        f0_hz, tables, part_names = np.zeros(n_frames, dtype=np.float32), [], ()
        for first, last in pairwise(np.linspace(0, n_frames, -(-n_frames // _BLOCK_FRAMES) + 1).astype(int)):
            start = max(first - _MARGIN_FRAMES, 0)
            block = audio[start * HOP_SAMPLES : (last + _MARGIN_FRAMES) * HOP_SAMPLES]
            if np.abs(block).max() < _SILENT_PEAK:
                continue
            heard, inner = self._hear(Samples.at_full_scale(block)), slice(first - start, last - start)
            sounding[first:last], struck[first:last] = heard.sounding[inner], heard.struck[inner]
            f0_hz[first:last] = 0 if heard.f0_hz is None else heard.f0_hz[inner]
            onset_frames = np.rint(heard.notes.onset_s * FRAMES_PER_S)
            owned = heard.notes[(onset_frames >= inner.start) & (onset_frames < inner.stop)]
            tables.append(owned.retimed(lambda times_s, start=start: times_s + start / FRAMES_PER_S))  # type: ignore[misc]
            part_names = heard.part_names  # type: ignore[assignment]
        whole = Posteriors(sounding, struck, Notes.concatenate(tables), part_names=part_names)
        return replace(whole, f0_hz=f0_hz) if self.task == "melody" else whole

    def _check_parameters(self) -> None:
        hints = get_type_hints(type(self), include_extras=True)
        for name in inspect.signature(type(self)).parameters:
            value = getattr(self, name)
            try:
                plain = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
                TypeAdapter(hints[name]).validate_python(list(plain) if type(plain) is tuple else plain, strict=True)
            except ValidationError as error:
                cause = error.errors()[0]["msg"].replace("Input should", "it should")
                raise UsageError(f"{self.name} cannot take {name} = {value!r}: {cause}.") from error


def best_on_validation(
    data: TrainingData,
    score: Callable[[Track, Sequence[Setting]], Sequence[float]],
    settings: Sequence[Setting],
    *,
    suits: Callable[[Track], bool] = lambda _track: True,
) -> Setting:
    """The setting with the best mean score; `score` gives one for each setting, on a worker.

    Put the default first: it wins ties, and stands when no validation track is fully labelled and `suits`.
    """
    tracks = [track for track in data.validation if not track.positive_only and suits(track)]
    if not tracks and len(settings) > 1:
        log.warning("No validation track suits this method, so it keeps its default thresholds.")
    if not tracks or len(settings) == 1:
        return settings[0]
    return settings[int(np.mean(data.pool.map(score, tracks, settings, label="Tuning"), axis=0).argmax())]


def is_music(track: Track) -> bool:
    """Single notes say nothing of how to tell notes from each other in time, or from their accompaniment."""
    return track.row["kind"] != "isolated"
