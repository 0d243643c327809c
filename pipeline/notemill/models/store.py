"""Model files, which hold arrays and JSON and never a pickle.

A model is a folder: `versions/ID.npz` for each time that it was trained, and `latest.txt`, which names the current one.
"""

from __future__ import annotations

import hashlib
import io
import json
import zipfile
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from notemill import registry, storage
from notemill.corpus.manifest import POINTER
from notemill.corpus.store import Store
from notemill.errors import InputError, UsageError
from notemill.keys import key_of
from notemill.models import METHODS
from notemill.models.base import Transcriber
from notemill.music import Array
from notemill.version import __version__

MODEL_FORMAT_VERSION = 1
STARTER = Path(__file__).with_name("starter.npz")
_HEADER = "model.json"
_ARRAY = "$array"


def estimator_type(method: str, task: str) -> type[Transcriber]:
    if method not in METHODS:
        raise UsageError(f"There is no method {method!r}. {registry.suggestion(method, METHODS)}")
    if task not in METHODS[method].estimators:
        (needed,) = METHODS[method].estimators
        raise UsageError(f'The method {method} does not do task = "{task}". Use a recipe with task = "{needed}".')
    estimator: type[Transcriber] = registry.load(METHODS[method].estimators[task])
    return estimator


def method_name(model: Transcriber) -> str:
    for name, method in METHODS.items():
        if method.estimators.get(model.task, "").endswith(f":{type(model).__name__}"):
            return name
    raise UsageError(f"{type(model).__name__} is not a registered method. Add it to notemill.models.METHODS.")


def model_bytes(model: Transcriber, **lineage: Any) -> bytes:
    """A fitted model as a file. Sets its `lineage_`, with an id that is a hash of what it has learnt."""
    arrays: dict[str, Array] = {}
    fitted = {name: value for name, value in vars(model).items() if name.endswith("_") and name != "lineage_"}
    header = {
        "format_version": MODEL_FORMAT_VERSION,
        "method": method_name(model),
        "task": model.task,
        "features": list(model.feature_sets),
        "parameters": _pack(model.get_params(deep=False), arrays),
        "fitted": _pack(dict(sorted(fitted.items())), arrays),
    }
    model_id = key_of(header, [hashlib.sha256(array.tobytes()).hexdigest() for array in arrays.values()])[:16]
    made = {"created": datetime.now(UTC).isoformat(timespec="seconds"), "notemill_version": __version__}
    model.lineage_ = made | getattr(model, "lineage_", {}) | lineage | {"model_id": model_id}
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_HEADER, json.dumps(header | {"lineage": model.lineage_}, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    return sink.getvalue()


def save_model(model: Transcriber, out: storage.Location, *, current: bool = True) -> str:
    """Add a fitted model to the folder `out`, and give its file. Earlier versions stay."""
    data = model_bytes(model)
    file = version_file(out, model.model_id)
    storage.write_bytes(file, data)
    if current:
        make_current(out, model.model_id)
    return file


def version_file(folder: storage.Location, model_id: str) -> str:
    return f"{storage.absolute(folder)}/versions/{model_id}.npz"


def current_id(folder: storage.Location) -> str | None:
    pointer = f"{storage.absolute(folder)}/{POINTER}"
    return storage.read_bytes(pointer).decode(errors="replace").strip() if storage.exists(pointer) else None


def make_current(folder: storage.Location, model_id: str, *, is_rollback: bool = False) -> None:
    """Switch to a stored version. Each switch is a file of its own, so overlapping jobs lose none."""
    if current_id(folder) != model_id:
        files, now = Store(storage.absolute(folder)), datetime.now(UTC)
        files.write(POINTER, model_id.encode())
        change = {"time": now.isoformat(timespec="seconds"), "model_id": model_id, "is_rollback": is_rollback}
        files.write(f"history/{now:%Y%m%dT%H%M%S.%f}-{model_id}.json", json.dumps(change).encode())


def history(folder: storage.Location) -> list[dict[str, Any]]:
    """Each change of the current version, oldest first."""
    files = Store(storage.absolute(folder))
    return [json.loads(text) for _name, text in files.read_existing(sorted(files.sizes("history")))]


def model_file(model: storage.Location | None) -> str:
    """The file of a model folder's current version. A file stands for itself; None or "starter" is the starter."""
    is_starter = model is None or (model == "starter" and not storage.exists(model))
    location = storage.absolute(STARTER if model is None or is_starter else model)
    fs, path = storage.filesystem(location)
    if fs.isfile(path):
        return location
    if not storage.exists(f"{location}/{POINTER}") or not storage.exists(f"{location}/versions"):
        inside = storage.exists(f"{location}/model/{POINTER}")
        remedy = f"Use {model}/model" if inside else "Check the path, or make one with `notemill train`"
        raise InputError(location, "there is no model here", remedy, "missing")
    return version_file(location, storage.read_bytes(f"{location}/{POINTER}").decode(errors="replace").strip())


def load_model(model: storage.Location | Transcriber | None = None) -> Transcriber:
    """Open a model folder or file; with no argument, the starter model."""
    if isinstance(model, Transcriber):
        return model
    file = model_file(model)
    try:
        with zipfile.ZipFile(io.BytesIO(storage.read_bytes(file))) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["format_version"] > MODEL_FORMAT_VERSION:
                cause = f"it has format version {header['format_version']}, newer than {MODEL_FORMAT_VERSION}"
                raise InputError(file, cause, "Upgrade notemill")
            loaded = estimator_type(header["method"], header["task"])(**_unpack(header["parameters"], archive))
            for name, value in (_unpack(header["fitted"], archive) | {"lineage_": header["lineage"]}).items():
                setattr(loaded, name, value)
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError) as error:
        raise InputError(file, "this is not a notemill model, or it is damaged", "Train it again") from error
    return loaded


def _pack(value: Any, arrays: dict[str, Array]) -> Any:
    """JSON for a value, with its arrays moved into `arrays`."""
    if isinstance(value, np.ndarray):
        name = str(len(arrays))
        arrays[name] = value
        return {_ARRAY: name}
    if isinstance(value, dict):
        return {key: _pack(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_pack(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, dict) and _ARRAY in value:
        with archive.open(f"{value[_ARRAY]}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)
    if isinstance(value, dict):
        return {key: _unpack(item, archive) for key, item in value.items()}
    return [_unpack(item, archive) for item in value] if isinstance(value, list) else value
