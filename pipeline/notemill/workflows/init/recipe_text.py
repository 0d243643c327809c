"""Writing drafts as a commented recipe."""

from __future__ import annotations

import json
import posixpath
import re
import textwrap
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, count
from typing import Any

from notemill.formats.audio import AUDIO_SUFFIXES
from notemill.formats.midi import MIDI_SUFFIXES
from notemill.music import Task
from notemill.reporting.wording import counted
from notemill.sources.base import SourceSettings
from notemill.sources.discovery import is_selected, suffix_of
from notemill.workflows.init.drafts import Draft, Folder, common_folder
from notemill.workflows.recipe import source_type

_WIDTH = 110
_MOST_NAMED, _MOST_CAUSES = 4, 30


def recipe_text(folder: Folder, task: Task) -> str:
    used = [draft for draft in folder.drafts if task in draft.tasks]
    held_out = {draft.keys.get("split") for draft in used} & {"validation", "test"}
    lines = [*_comment(f"A recipe for {folder.root}. Next: notemill run RECIPE --out DIR"), ""]
    lines.append(f'task = "{task}"  # or "{"melody" if task == "notes" else "notes"}"')
    # With only one of them given, the other is drawn from the sources that have no split.
    if len(held_out) == 1:
        lines += [f"{split}_share = 0.0  # The {split} split is given below." for split in held_out]
    if "validation" not in held_out and all("split" in each.keys or source_type(each.kind).train_only for each in used):
        lines += _comment(
            "Nothing here can validate, which tuning and bootstrap rounds need. Add a source with"
            ' split = "validation", or remove a split = "train".'
        )
    drafts = sorted(folder.drafts, key=lambda draft: draft not in used)
    for draft, name in zip(drafts, _names(drafts), strict=True):
        keys = {"kind": draft.kind, **_selection(folder, draft), **draft.keys}
        if len(held_out) == 2 and "splits" not in keys and not source_type(draft.kind).train_only:
            keys.setdefault("split", "train")
        table = [f"[sources.{name}]", *(line for item in keys.items() for line in _key_lines(*item))]
        table += [] if "licence" in keys else ['# licence = ""']
        about = draft.about + (f' It needs task = "{draft.tasks[0]}".' if draft.tasks and draft not in used else "")
        lines += ["", *_comment(about), *(table if draft in used else [f"# {line}" for line in table])]
    if folder.unplaced:
        lines += ["", *(line for each in unplaced_lines(folder) for line in _comment(each))]
    return "\n".join(lines) + "\n"


def unplaced_lines(folder: Folder) -> Iterator[str]:
    causes = sorted(folder.unplaced.items(), key=lambda item: -len(item[1]))
    for cause, files in causes[:_MOST_CAUSES]:
        more = f" and {len(files) - _MOST_NAMED:,} more" if len(files) > _MOST_NAMED else ""
        yield f"Not placed: {', '.join(map(folder.relative, files[:_MOST_NAMED]))}{more} ({cause})"
    if rest := sum(len(files) for _cause, files in causes[_MOST_CAUSES:]):
        yield f"Not placed: {counted(rest, 'more file')}, for other causes"


def _selection(folder: Folder, draft: Draft) -> dict[str, Any]:
    """The shortest `path`, with `include` or `exclude` if need be, that finds just the draft's files."""
    top, wanted = common_folder(draft.files), set(draft.files)
    suffixes = MIDI_SUFFIXES if draft.kind == "midi" else AUDIO_SUFFIXES
    found = [file for file in folder.inside(top) if suffix_of(file) in suffixes]
    others = set(found) - wanted
    if not others:
        return {"path": top}
    paths = _cover(wanted, others, top)
    filters = {
        "include": ["*" + _shared_ending([posixpath.basename(file) for file in draft.files])],
        "exclude": [path[len(top) + 1 :] for path in _cover(others, wanted, top)],
    }
    for key, patterns in filters.items():
        if 1 + len(patterns) < len(paths):
            settings = SourceSettings.model_validate({"kind": draft.kind, "path": [top], key: patterns})
            if all(is_selected(file, settings) == (file in wanted) for file in found):
                return {"path": top, key: patterns}
    return {"path": paths[0] if len(paths) == 1 else paths}


def _cover(files: Collection[str], others: Collection[str], top: str) -> list[str]:
    """The files, with each folder that holds none of `others` standing for what is in it."""

    def way_down(file: str) -> list[str]:
        return [file[: slash.start()] for slash in re.finditer("/|$", file) if slash.start() > len(top)]

    shared = {step for file in others for step in way_down(file)}
    return sorted({next(step for step in way_down(file) if step not in shared) for file in files})


def _shared_ending(names: Sequence[str]) -> str:
    return posixpath.commonprefix([name[::-1] for name in names])[::-1]


def _names(drafts: Sequence[Draft]) -> list[str]:
    """Each source's folder name, with its split, its kind and a number added only where names would clash."""
    names = [re.sub(r"[^a-z0-9]+", "_", draft.name.lower()).strip("_")[:40] or draft.kind for draft in drafts]
    splits, kinds = [draft.keys.get("split", "") for draft in drafts], [draft.kind for draft in drafts]
    for marks in (splits, kinds):
        n_marks = Counter(name for name, _mark in set(zip(names, marks, strict=True)))
        names = [
            f"{name}_{mark}" if n_marks[name] > 1 and mark not in name else name
            for name, mark in zip(names, marks, strict=True)
        ]
    unique: list[str] = []
    for name in names:
        unique.append(next(each for each in chain([name], (f"{name}_{n}" for n in count(2))) if each not in unique))
    return unique


def _key_lines(key: str, value: Any) -> list[str]:
    if not isinstance(value, list):
        return [f"{key} = {_value(value)}"]
    if len(line := f"{key} = [{', '.join(map(_value, value))}]") <= _WIDTH:
        return [line]
    return [f"{key} = [", *(f"    {_value(each)}," for each in value), "]"]


def _value(value: Any) -> str:
    return _printable(json.dumps(value, ensure_ascii=False))


def _comment(text: str) -> list[str]:
    return [
        f"# {line}" for line in textwrap.wrap(_printable(text), _WIDTH, break_long_words=False, break_on_hyphens=False)
    ]


def _printable(text: str) -> str:
    """With TOML's escapes, so that no name can end a comment or a string."""
    return "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in text)
