"""What every source does: find its inputs, survey each, and turn each into labelled clips."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from notemill.errors import InputError
from notemill.keys import rng_of
from notemill.music import RATE_HZ, Array, Clip, Notes, Posteriors, Split, Task, Window
from notemill.settings import OneOrMore, RecipePath, RecipePaths, Settings


class SourceSettings(Settings):
    """The keys that every source has."""

    kind: str
    """What the files are, and so where their labels come from."""
    path: RecipePaths
    """A file, folder, glob or URL, or a list of them."""
    split: Split | None = None
    """The split of all its files. Left out, they are split by piece."""
    splits: RecipePath | None = None
    """In place of `split`, a CSV table with each file's name and `split`, such as MAESTRO's."""
    include: Annotated[list[str], OneOrMore] = Field(default_factory=list)
    """Globs. If any are given, only the files that match one are used."""
    exclude: Annotated[list[str], OneOrMore] = Field(default_factory=list)
    """Globs for files to leave out, matched against the name, with or without its extension, and the path.
    One that matches nothing gives a warning."""
    max_hours: Annotated[float, Field(gt=0)] | None = None
    """A cap on its hours before augmentation, met with excerpts from all across its files."""
    copies: Annotated[int, Field(ge=0, le=100)] | None = None
    """How many variants to make of each of its training tracks, in place of `augment.copies`."""
    licence: str | None = None
    """The terms of its files, for the tracks' rows and the data set card."""

    @model_validator(mode="after")
    def _one_way_to_split(self) -> Self:
        if self.split and self.splits:
            raise ValueError("has both `split` and `splits`. Keep one of them")
        return self


@dataclass(frozen=True)
class Input:
    """The files that make one piece of music."""

    path: str  # What the user knows it by: the `path` of its tracks and rejects.
    files: Mapping[str, str]  # Every file that is read, by role. Work is keyed by the roles and the files' bytes.
    group: str | None = None  # Inputs of one group are one piece, such as clips of a song.
    split: Split | None = None  # A split that the collection itself prescribes.


@dataclass(frozen=True, eq=False)
class Survey:
    """A first look at an input: enough to sample it, and to recognise its piece. Give what is cheap to get."""

    duration_s: float
    notes: Notes | None = None
    audio: Array | None = None

    @classmethod
    def of_audio(cls, audio: Array, notes: Notes | None = None) -> Survey:
        return cls(len(audio) / RATE_HZ, notes, audio)


class Labeller(Protocol):
    """A trained model, as sources see it."""

    task: Task
    hears_one_note: bool  # If so, its labels for the notes task are positive-only.

    @property
    def model_id(self) -> str: ...

    def hear(self, audio: Array) -> Posteriors: ...


@dataclass(frozen=True)
class Context:
    """What a source knows of the build around one input."""

    task: Task
    key: str  # Stands for the input, the source's settings and the recipe's seed.
    augment: bool = False  # Whether this input is to be augmented. Only set for a source that `remixes`.
    model: Labeller | None = None  # Only set for a source that `needs_model`.

    def rng(self, *purpose: Any) -> np.random.Generator:
        return rng_of(self.key, *purpose)


SettingsType = TypeVar("SettingsType", bound=SourceSettings)


class Source(ABC, Generic[SettingsType]):
    """A kind of source. `discover` and `companions` run on the client; the rest run on workers.

    Raise InputError to reject an input. Results must depend only on the input's bytes, the settings and the context.
    """

    settings_type: ClassVar[type[SourceSettings]]
    version: ClassVar[int] = 1  # Raise it when the same input gives other clips, so that stored ones are made again.
    stage: ClassVar[str] = "render"  # Its stage in a scheduler's graph: render, recordings, stems, scores or pseudo.
    needs_model: ClassVar[bool] = False
    train_only: ClassVar[bool] = False  # Its labels are too weak to validate or test on.
    remixes: ClassVar[bool] = False  # It makes variants of its own, so its clips depend on `Context.augment`.

    def __init__(self, settings: SettingsType) -> None:
        self.settings = settings

    @abstractmethod
    def discover(self) -> list[Input | InputError]:
        """The inputs, in a fixed order, and an error for each file that cannot become one."""

    @abstractmethod
    def survey(self, item: Input) -> Survey: ...

    @abstractmethod
    def clips(self, item: Input, context: Context) -> Iterable[Clip]:
        """One or more clips of the whole input."""

    def excerpts(self, item: Input, windows: Sequence[Window], context: Context) -> Iterator[list[Clip]]:
        """The clips of each window. Override this where part of an input costs less than the whole."""
        whole = list(self.clips(item, context))
        for start_s, end_s in windows:
            # Cuts are rounded to frames, which at a clip's end would lose its last few samples.
            yield [clip.excerpt(start_s, end_s if end_s < clip.duration_s else clip.duration_s + 1) for clip in whole]

    def clips_per_input(self) -> int:
        """How many times over an input's length counts toward `max_hours`."""
        return 1

    def max_share(self) -> float | None:
        """The most of the training hours that may come from this source."""
        return getattr(self.settings, "max_share", None)

    def identity(self) -> Any:
        """A JSON value for all that shapes its clips beside the inputs. Name other files by digest, not by path."""
        return self.settings.model_dump(mode="json", exclude={*SourceSettings.model_fields, "max_share"})

    def survey_identity(self) -> Any:
        """The part of `identity` that shapes a survey."""
        return self.identity()

    def companions(self, item: Input, training: Sequence[Input]) -> Mapping[str, str]:
        """For a source that `remixes`: files of its other training inputs, to be added to `item.files`."""
        return {}
