"""The file that an export leaves beside each track, for what MIDI, JAMS and F0 tables cannot say.

Above all it says which passages are unlabelled, so that they are not read back as silence.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import BaseModel, ValidationError

from notemill.errors import InputError
from notemill.formats.text import read_text
from notemill.keys import file_digest
from notemill.music import Array, Clip, Notes, Origin, Split, runs_s, to_frames

SUFFIX = ".notemill.json"
PARTLY_LABELLED = "_partly-labelled"  # Ends the name of a track that must not be read without its sidecar.


class Sidecar(BaseModel):
    format_version: Literal[1] = 1
    split: Split
    piece_id: str
    origin: Origin
    positive_only: bool
    unlabelled_s: list[tuple[float, float]]
    confidence: list[float] | None  # By frame; None is 1 wherever it is labelled.
    notes: dict[str, list[bool] | list[int] | list[float]]  # By column.
    sha256: list[str]  # Of the audio and label files as they were written.

    @classmethod
    def of(cls, clip: Clip, *, split: Split, piece_id: str, files: Iterable[bytes]) -> Sidecar:
        labelled = np.ones(clip.n_frames, bool) if clip.labelled is None else clip.labelled
        confidence = None if clip.confidence is None or (clip.confidence == labelled).all() else clip.confidence
        return cls(
            split=split,
            piece_id=piece_id,
            origin=clip.origin,
            positive_only=clip.positive_only,
            unlabelled_s=runs_s(~labelled).tolist(),
            confidence=None if confidence is None else confidence.astype(float).round(3).tolist(),
            notes={name: values.tolist() for name, values in clip.notes.columns().items()},
            sha256=[hashlib.sha256(data).hexdigest() for data in files],
        )

    def describes(self, *paths: str) -> bool:
        """Whether these files are as they were exported. Labels that someone has edited since overrule the notes."""
        return all(file_digest(path) in self.sha256 for path in paths)

    def exact_notes(self) -> Notes:
        return Notes.of(**self.notes)

    def marked(self, clip: Clip) -> Clip:
        """A clip read from the exported files, with its origin, and with what was unknown still unknown."""
        labelled: Array = np.ones(clip.n_frames, bool)
        for first, last in to_frames(np.reshape(self.unlabelled_s, (-1, 2))).clip(0):
            labelled[first:last] = False
        confidence = None if self.confidence is None else np.array(self.confidence)
        return replace(
            clip, origin=self.origin, positive_only=self.positive_only, labelled=labelled, confidence=confidence
        )


def read_sidecar(path: str) -> Sidecar:
    try:
        sidecar = Sidecar.model_validate_json(read_text(path))
        sidecar.exact_notes()
    except (ValidationError, TypeError, ValueError):
        cause = "it is damaged, or comes from a newer notemill"
        raise InputError(path, cause, "Export the corpus again, or upgrade notemill", "bad_labels") from None
    return sidecar
