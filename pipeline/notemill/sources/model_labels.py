"""What the sources that are labelled with a model's help have in common."""

from __future__ import annotations

import numpy as np

from notemill.errors import InputError
from notemill.music import Array, Notes, to_frames
from notemill.sources.base import Context, Input, Labeller


def labeller_of(item: Input, context: Context) -> Labeller:
    if context.model is None or context.model.task != context.task:
        remedy = "Give one with --model, or use `notemill run`, which trains one first"
        raise InputError(item.path, f"labelling it needs a {context.task} model", remedy, "wrong_task")
    return context.model


def frames_within(starts_s: Array, ends_s: Array, n_frames: int) -> Array:
    """Which frames lie in any of the intervals, ends included."""
    changes = np.bincount(to_frames(starts_s).clip(0, n_frames), minlength=n_frames + 1)
    changes -= np.bincount((to_frames(ends_s) + 1).clip(0, n_frames), minlength=n_frames + 1)
    return np.asarray(np.cumsum(changes[:-1]) > 0)


def labelled_notes(notes: Notes, labelled: Array) -> Notes:
    """The notes that sound in a labelled frame. One that starts in doubt must stay, or that frame would lack it."""
    before = np.r_[0, np.cumsum(labelled)]
    first, last = (to_frames(times_s).clip(0, len(labelled)) for times_s in (notes.onset_s, notes.offset_s))
    return notes[before[np.minimum(np.maximum(last, first + 1), len(labelled))] > before[first]]
