"""What a feature set is."""

from collections.abc import Callable
from dataclasses import dataclass

from notemill.music import Array


@dataclass(frozen=True)
class FeatureSet:
    """A column of `frames`. `compute` turns mono audio at 16 kHz into (frame_count(len(audio)), width) of `dtype`.

    Stored corpora and models depend on a set's values, so a different computation needs a different name.
    """

    compute: Callable[[Array], Array]
    width: int
    dtype: str
    unit: str
    meaning: str
