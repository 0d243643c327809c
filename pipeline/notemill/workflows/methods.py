"""Listing the methods."""

from typing import Any

from notemill.models import METHODS


def methods() -> list[dict[str, Any]]:
    """Each method's `name`, its source `paper`, and the `tasks` that it does."""
    return [{"name": name, "paper": each.paper, "tasks": list(each.estimators)} for name, each in METHODS.items()]
