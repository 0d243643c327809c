"""Content keys, and the random choices that are seeded from them."""

import hashlib
import json
from typing import Any

import numpy as np

from notemill.storage import Location, open_input

KEY_LENGTH = 32


def key_of(*parts: Any) -> str:
    """A hash of JSON values that is the same in every process and release."""
    text = json.dumps(parts, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()[:KEY_LENGTH]


def rng_of(*parts: Any) -> np.random.Generator:
    return np.random.default_rng(int(key_of(*parts), 16))


def file_digest(location: Location) -> str:
    """The SHA-256 of a file, read in blocks."""
    with open_input(location) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]
