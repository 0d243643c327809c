"""Commands that turn each of several audio files into one output file."""

from __future__ import annotations

import os
import posixpath
from collections import Counter
from collections.abc import Callable, Sequence

from notemill import progress, storage
from notemill.errors import InputError, UsageError
from notemill.formats.audio import AUDIO_SUFFIXES
from notemill.sources.discovery import find_files, folded, stem_of


def convert_each(
    audio: storage.Location | Sequence[storage.Location],
    out: storage.Location,
    suffix: str,
    convert: Callable[[str], bytes],
    *,
    label: str,
) -> list[str]:
    """Write `convert(path)` to `out/NAME + suffix` for each file, folder or glob, and give the files written.

    A file that cannot be read does not stop the others: the error for all such files is raised at the end.
    """
    storage.require_folder(out)
    paths: list[str] = []
    errors: list[InputError] = []
    for location in [audio] if isinstance(audio, str | os.PathLike) else audio:
        try:
            found = find_files([storage.absolute(location)], AUDIO_SUFFIXES)
        except InputError as error:
            errors.append(InputError(location, error.cause, "Check the path", error.reason))
            continue
        if not found:
            errors.append(InputError(location, "there are no audio files here", "Check the path", "missing"))
        paths += found
    paths = list(dict.fromkeys(paths))
    written = []
    with progress.stage(label, len(paths)) as advance:
        for path, name in zip(paths, _output_names(paths), strict=True):
            file = f"{storage.absolute(out)}/{name}{suffix}"
            try:
                data = convert(path)
                _spare_labels(path, file, data)
            except InputError as error:
                errors.append(error)
            else:
                storage.write_bytes(file, data)
                written.append(file)
            advance(1)
    if errors:
        raise errors[0] if len(errors) == 1 else UsageError("\n".join(map(str, errors)))
    return written


def _spare_labels(audio: str, file: str, data: bytes) -> None:
    """A recording's true labels lie beside it under its name, which is just where a guess at them may be sent."""
    is_beside = posixpath.splitext(file)[0] == posixpath.splitext(audio)[0]
    if is_beside and storage.exists(file) and storage.read_bytes(file) != data:
        cause = "this may be the recording's own labels, so it is not replaced"
        raise InputError(file, cause, "Give --out another folder, or delete it")


def _output_names(paths: Sequence[str]) -> list[str]:
    """Each file's name. Files that share one get their folders' names too, and if need be their extensions."""
    paths = ["/" + path.rpartition("://")[2].lstrip("/") for path in paths]  # URLs and local paths may be mixed.
    names = [stem_of(path) for path in paths]
    for keep_extension in (False, True):
        counts = Counter(map(folded, names))
        clashing = [index for index, name in enumerate(names) if counts[folded(name)] > 1]
        common = posixpath.commonpath([posixpath.dirname(paths[index]) for index in clashing]) if clashing else ""
        for index in clashing:
            relative = posixpath.relpath(paths[index], common)
            names[index] = relative if keep_extension else posixpath.splitext(relative)[0]
    return names
