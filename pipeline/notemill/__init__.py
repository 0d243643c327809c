"""Labelled audio for music transcription.

The names exported here are the public interface, and keep working from release to release. Submodules are internal.
"""

from typing import Any

from notemill import registry
from notemill.errors import InputError, NotemillError, UsageError
from notemill.version import __version__

# Each is imported when it is first used, so that importing notemill costs nothing.
_PUBLIC = {
    # The functions behind the commands.
    "ablate": "workflows.ablate:ablate",
    "align": "workflows.align:align",
    "align_stem": "workflows.stem_alignment:align_stem",
    "build": "workflows.build:build",
    "check": "workflows.check:check",
    "clean": "workflows.clean:clean",
    "demo": "workflows.demo:demo",
    "estimate_build": "workflows.estimate:estimate_build",
    "evaluate": "workflows.evaluate:evaluate",
    "export": "workflows.export:export",
    "f0": "workflows.f0:f0",
    "init": "workflows.init:init",
    "methods": "workflows.methods:methods",
    "model_versions": "workflows.promotion:model_versions",
    "notes": "formats.notes:read_notes",
    "report": "workflows.report:report",
    "rollback": "workflows.promotion:rollback",
    "run": "workflows.run:run",
    "train": "workflows.train:train",
    "transcribe": "workflows.transcribe:transcribe",
    # Corpora and models.
    "Corpus": "corpus.reader:Corpus",
    "Notes": "music:Notes",
    "TiedSVM": "models.tied_svm:TiedSVM",
    "Track": "corpus.track:Track",
    "load_model": "models.store:load_model",
    "open_corpus": "corpus.reader:open_corpus",
    "read_audio": "formats.audio:read_audio",
    "save_model": "models.store:save_model",
}
__all__ = ["InputError", "NotemillError", "UsageError", "__version__"]
__all__ += list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'notemill' has no attribute {name!r}")
    return registry.load(_PUBLIC[name])


def __dir__() -> list[str]:
    return sorted(__all__)
