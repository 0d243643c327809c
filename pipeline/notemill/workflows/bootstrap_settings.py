"""A recipe's `[bootstrap]` table."""

from typing import Annotated

from pydantic import Field

from notemill.settings import Settings


class BootstrapSettings(Settings):
    """How `run` labels the sources that need a model, and retrains on them."""

    rounds: Annotated[int, Field(ge=0, le=100)] = 1
    """The most times to label and retrain."""
