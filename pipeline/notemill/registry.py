"""Names that stand for objects, imported only when they are used."""

import difflib
import importlib
from collections.abc import Iterable
from typing import Any


def load(reference: str) -> Any:
    """The object that `"package.module:name"` names inside notemill."""
    module, _, name = reference.partition(":")
    return getattr(importlib.import_module(f"notemill.{module}"), name)


def suggestion(word: str, known: Iterable[str]) -> str:
    """A remedy for a name that does not exist: the nearest known one, or else all of them."""
    names = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.55)
    containing = [name for name in names if word.lower() in name]
    if close := nearest or containing:
        return f"Did you mean {names[close[0]]!r}?"
    return f"Choose from {', '.join(names.values())}."
