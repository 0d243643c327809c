"""The first pass over a recipe's inputs: their content hashes, lengths and fingerprints, each found only once."""

from __future__ import annotations

import base64
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from notemill import storage
from notemill.corpus.store import Store
from notemill.errors import InputError
from notemill.keys import file_digest, key_of
from notemill.music import Array
from notemill.pool import Pool, in_batches
from notemill.sources import fingerprints
from notemill.sources.base import Input, Source
from notemill.workflows.guard import Risk, map_guarded

if TYPE_CHECKING:
    from notemill.models.base import Transcriber

DIGESTS_RECEIPT = "digests"


@dataclass(frozen=True, eq=False)
class Surveyed:
    """An input that can be read."""

    source: str
    item: Input
    digest: str  # Of its files' roles and bytes.
    key: str  # Of its survey's receipt.
    duration_s: float
    fingerprint: Array
    audio_signature: Array


def digest_files(locations: Sequence[str], store: Store, pool: Pool, *, remember: bool) -> dict[str, str | InputError]:
    """Each file's SHA-256. A receipt saves reading it again while its size and times stay the same."""
    known = store.receipts([DIGESTS_RECEIPT]).get(DIGESTS_RECEIPT, {})
    stamps = dict(zip(locations, _stamps(locations), strict=True))
    digests: dict[str, str | InputError] = {name: known[stamp] for name, stamp in stamps.items() if stamp in known}
    missing = [name for name in stamps if name not in digests]
    batches = in_batches([Risk(name, name) for name in missing])
    digests.update(zip(missing, map_guarded(pool, _digest, batches, label="Reading new files"), strict=True))
    receipt = {stamps[name]: digest for name, digest in digests.items() if isinstance(digest, str) and stamps[name]}
    if remember:
        store.write_receipt(DIGESTS_RECEIPT, receipt)
    return digests


def survey_inputs(
    sources: Mapping[str, Source[Any]],
    inputs: Sequence[tuple[str, Input]],
    digests: Mapping[str, str],
    store: Store,
    pool: Pool,
    *,
    remember: bool,
) -> list[Surveyed | InputError]:
    """Survey each (source name, input) that has no receipt yet."""
    identities = {name: _identity(source) for name, source in sources.items()}
    contents = [key_of({role: digests[file] for role, file in item.files.items()}) for _name, item in inputs]
    keys = [
        key_of("survey", fingerprints.FINGERPRINT_VERSION, identities[name], content)
        for (name, _item), content in zip(inputs, contents, strict=True)
    ]
    receipts = store.receipts(keys)
    results: list[Any] = [receipts.get(key) for key in keys]
    missing = [index for index, result in enumerate(results) if result is None]
    batches = in_batches([Risk(inputs[index][1].path, (keys[index], *inputs[index])) for index in missing])
    found = map_guarded(pool, _survey_once, batches, sources, store if remember else None, label="Surveying inputs")
    for index, result in zip(missing, found, strict=True):
        results[index] = result
    return [
        result
        if isinstance(result, InputError)
        else Surveyed(name, item, content, key, result["duration_s"], *map(_decoded, result["prints"]))
        for (name, item), content, key, result in zip(inputs, contents, keys, results, strict=True)
    ]


def _stamps(locations: Sequence[str]) -> Iterator[str | None]:
    """For each file, a key that changes whenever it does. Remote folders are listed, not asked file by file."""
    listings: dict[str, dict[str, Any]] = {}
    for location in locations:
        fs, path = storage.filesystem(location)
        folder = location.rpartition("/")[0]
        try:
            if storage.is_remote(location) and folder not in listings:
                listings[folder] = {entry["name"]: entry for entry in fs.ls(path.rpartition("/")[0], detail=True)}
            info = listings[folder][path] if folder in listings else fs.info(path)
        except (OSError, KeyError):
            yield None
            continue
        marks = [str(info[name]) for name in ("mtime", "created", "ino", "ETag", "etag", "generation") if name in info]
        yield key_of(location, info["size"], marks) if marks else None


def _digest(location: str) -> str:
    if not storage.is_remote(location) and os.path.exists(location) and not os.path.isfile(location):
        raise InputError(location, "this is a pipe or a device, not a file", "Leave it out of the source")
    return file_digest(location)


def _survey_once(task: tuple[str, str, Input], sources: Mapping[str, Source[Any]], store: Store | None) -> Any:
    key, name, item = task
    receipt = _survey(sources[name], item)
    if store:
        store.write_receipt(key, receipt)
    return receipt


def _survey(source: Source[Any], item: Input) -> dict[str, Any]:
    survey = source.survey(item)
    notes = survey.notes
    if notes is None and survey.audio is not None and source.needs_model:
        notes = _starter().hear(survey.audio).notes
    prints = (
        () if notes is None else fingerprints.fingerprint(notes),
        () if survey.audio is None else fingerprints.audio_signature(survey.audio),
    )
    encoded = [base64.b64encode(np.asarray(each, fingerprints.FINGERPRINT_DTYPE).tobytes()).decode() for each in prints]
    return {"duration_s": float(survey.duration_s), "prints": encoded}


def _identity(source: Source[Any]) -> str:
    listener = [_starter().model_id] if source.needs_model else []
    return key_of(source.settings.kind, source.version, source.survey_identity(), *listener)


@cache
def _starter() -> Transcriber:
    """Recognises the piece in audio with no labels. A model that was retrained would move pieces at every round."""
    from notemill.models.store import load_model

    return load_model()


def _decoded(text: str) -> Array:
    return np.frombuffer(base64.b64decode(text), fingerprints.FINGERPRINT_DTYPE)
