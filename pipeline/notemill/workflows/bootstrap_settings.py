"""A recipe's `[bootstrap]` table."""

from typing import Annotated

from pydantic import Field

from notemill.settings import Settings, Share


class BootstrapSettings(Settings):
    """How `run` labels the sources that need a model, and retrains on them."""

    rounds: Annotated[int, Field(ge=0, le=100)] = 1
    """The most times to label and retrain. The first round that is not kept is the last."""
    min_gain: Share = 0.0
    """A round is kept if it raises the validation score by more than this; 0.01 is a point."""
