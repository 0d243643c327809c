"""Looking through a folder, and writing a recipe for what it holds."""

from __future__ import annotations

import logging
from collections import Counter

from notemill import storage
from notemill.errors import InputError, UsageError
from notemill.music import Task
from notemill.workflows.init.data_sets import find_data_sets
from notemill.workflows.init.drafts import Folder
from notemill.workflows.init.loose_files import place_loose_files
from notemill.workflows.init.recipe_text import recipe_text, unplaced_lines

log = logging.getLogger(__name__)


def init(folder: storage.Location, *, task: Task | None = None) -> str:
    """A commented recipe for the files in a folder, as TOML. Its paths are absolute, so it can be saved anywhere.

    Unless `task` is given, it is the one that most of the labels serve. Files that were not placed are logged.
    """
    if task not in (None, "notes", "melody"):
        raise UsageError(f"There is no task {task!r}. Choose notes or melody.")
    found = Folder.read(folder)
    find_data_sets(found)
    place_loose_files(found)
    for line in unplaced_lines(found):
        log.warning("%s", line)
    if not any(draft.tasks for draft in found.drafts):
        raise InputError(folder, "there is no usable audio or MIDI here", "Name a folder that holds some", "empty")
    votes: Counter[Task] = Counter({"notes": 0})  # First, so that it wins a tie.
    for draft in found.drafts:
        if draft.suggests:
            votes[draft.suggests] += draft.n_inputs
    task = task or votes.most_common(1)[0][0]
    if not any(task in draft.tasks for draft in found.drafts):
        raise InputError(folder, f"nothing here can be labelled for {task}", "Choose the other task", "wrong_task")
    for draft in found.drafts:
        if draft.tasks and task not in draft.tasks:
            log.warning("Commented out, as it serves only --task %s: %s", draft.tasks[0], found.where(draft.files))
    return recipe_text(found, task)
