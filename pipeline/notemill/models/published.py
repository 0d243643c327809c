"""What the published methods share: checked parameters, hearing in blocks, and tuning on the validation split."""

from __future__ import annotations

import inspect
import logging
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, ClassVar, TypeVar, get_type_hints

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from notemill.corpus.track import Track
from notemill.dsp.blocks import hear_in_blocks
from notemill.dsp.features import FEATURE_SETS
from notemill.errors import UsageError
from notemill.models.base import TrainingData, Transcriber
from notemill.music import FRAMES_PER_S, N_KEYS, Array, Posteriors, frame_count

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
        """Fit what comes from the validation split. Run again, it suits the thresholds to changed parameters."""

    @abstractmethod
    def _hear(self, sound: Sound) -> Posteriors:
        """Transcribe a few minutes at most."""

    def _fit(self, data: TrainingData) -> None:
        self._check_parameters()
        self._learn(data)
        self._tune(data)

    def hear(self, audio: Array) -> Posteriors:
        """A long recording is heard in overlapping blocks, so that the working memory does not grow with it."""
        if not len(audio):
            return self._silence(0)
        n_blocks = -(-frame_count(len(audio)) // _BLOCK_FRAMES)
        return hear_in_blocks(self._hear_block, audio, n_blocks, margin_frames=_MARGIN_FRAMES)

    def _hear_block(self, audio: Array) -> Posteriors:
        if np.abs(audio).max() < _SILENT_PEAK:
            return self._silence(frame_count(len(audio)))
        return self._hear(Samples.at_full_scale(audio))

    def _silence(self, n_frames: int) -> Posteriors:
        sounding, struck = np.zeros((2, n_frames, N_KEYS), dtype=np.float32)
        return Posteriors(sounding, struck, f0_hz=np.zeros(n_frames, np.float32) if self.task == "melody" else None)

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
