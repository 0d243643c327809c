"""Markdown in which a user's text stays text."""

import re
from collections.abc import Iterable, Sequence


def escaped(text: str) -> str:
    """Text on one line, with no markup. An underscore inside a word is none."""
    return re.sub(r"[\\`*\[\]<>|~&$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))


def table(header: Sequence[str], rows: Iterable[Sequence[str]], *, n_text: int = 1) -> str:
    """A table of cells that are already Markdown. The columns after the first `n_text` hold numbers."""
    rule = ["---" if column < n_text else "--:" for column in range(len(header))]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *rows))
