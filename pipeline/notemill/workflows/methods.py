"""Listing the methods."""

from dataclasses import dataclass

from notemill.models import METHODS


@dataclass(frozen=True)
class MethodInfo:
    name: str
    paper: str
    tasks: list[str]


def methods() -> list[MethodInfo]:
    """Each method that a recipe can name, with its source paper and the tasks that it does."""
    return [MethodInfo(name, each.paper, list(each.estimators)) for name, each in METHODS.items()]
