"""`kind = "recorded"`: audio with a label file that is already in time with it."""

from __future__ import annotations

import posixpath
import re
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, ValidationInfo

from notemill.errors import InputError
from notemill.formats.audio import AUDIO_SUFFIXES, read_audible, read_audio
from notemill.formats.labels import LABEL_SUFFIXES, f0_on_frames, read_labels
from notemill.music import FRAMES_PER_S, HOP_SAMPLES, Array, Clip, Notes, Task, f0_of_notes
from notemill.settings import resolve_path
from notemill.sources import label_sync, sidecar
from notemill.sources.base import Context, Input, Source, SourceSettings, Survey
from notemill.sources.discovery import Neighbours, source_files, stem_of

_FIELD = re.compile(r"\{(name|folder|prefix)\}")
_LOUD_SHARE = 0.1  # Of the labelled part's usual power.
_LOUD_FRAMES = 2 * FRAMES_PER_S  # Less sound than this outside the labels is a cough or a click.
_RING_FRAMES = 2 * FRAMES_PER_S  # How long the last note may ring on.


def _label_pattern(text: str, info: ValidationInfo) -> str:
    if not _FIELD.search(text):
        raise ValueError('needs {name}, which stands for the audio file\'s name, as in "{name}REF.txt"')
    return resolve_path(text, info) if text.startswith(("$", "~")) else text.replace("\\", "/")


class RecordedSettings(SourceSettings):
    """Recordings with labels."""

    labels: Annotated[str, AfterValidator(_label_pattern)] | None = None
    """The label file, relative to the audio file: {name} is that file's name, {prefix} the name up to its last
    underscore, and {folder} its folder's name."""
    sync: bool = True
    """Whether to correct an offset or drift between labels and audio, and to reject labels of another piece."""


class Recorded(Source[RecordedSettings]):
    settings_type = RecordedSettings
    stage = "recordings"

    def discover(self) -> list[Input | InputError]:
        neighbours = Neighbours()
        return [self._with_labels(path, neighbours) for path in source_files(self.settings, AUDIO_SUFFIXES)]

    def identity(self) -> dict[str, bool]:
        return {"sync": self.settings.sync}

    def survey(self, item: Input) -> Survey:
        return Survey.of_audio(read_audio(item.path), read_labels(item.files["labels"]).notes)

    def clips(self, item: Input, context: Context) -> list[Clip]:
        path = item.files["labels"]
        exported = sidecar.read_sidecar(item.files["sidecar"]) if "sidecar" in item.files else None
        is_unchanged = exported is not None and exported.describes(item.path, path)
        clip = _given_clip(item.path, path, context.task, sync=self.settings.sync and not is_unchanged)
        if exported is None:
            return [clip]
        return [exported.marked(replace(clip, notes=exported.exact_notes()) if is_unchanged else clip)]

    def _with_labels(self, path: str, neighbours: Neighbours) -> Input | InputError:
        if self.settings.labels is None:
            found = next(iter(neighbours.with_suffixes(path, LABEL_SUFFIXES)), None)
            wanted = f"{stem_of(path)} with one of {', '.join(LABEL_SUFFIXES)}"
        else:
            name, folder = stem_of(path), posixpath.basename(posixpath.dirname(path))
            fields = {"name": name, "folder": folder, "prefix": name.rpartition("_")[0] or name}
            wanted = _FIELD.sub(lambda match: fields[match[1]], self.settings.labels)
            found = neighbours.find(_beside(path, wanted))
        if found is None:
            remedy = 'Add it, set `labels` to its pattern, or use kind = "unlabeled"'
            return InputError(path, f"it has no label file ({wanted})", remedy, "no_labels")
        return _as_exported(Input(path, {"audio": path, "labels": found}), neighbours)


def _given_clip(audio_path: str, path: str, task: Task, *, sync: bool) -> Clip:
    """A recording with the labels in `path`. Of a file that holds both, the melody task takes the F0 over the notes."""
    (audio, repairs), labels = read_audible(audio_path), read_labels(path)
    clip = Clip(audio, "given", repairs=(*repairs, *labels.repairs))
    if task == "melody" and labels.f0 is not None:
        times_s, hz = labels.f0
        times_s, conditions = label_sync.synchronise_f0(path, audio, times_s, hz) if sync else (times_s, {})
        clip = replace(clip, f0_hz=f0_on_frames(times_s, hz, clip.n_frames), conditions=conditions)
        return _unlabelled_outside(clip, times_s.min(initial=np.inf), times_s.max(initial=0))
    if labels.notes is None:
        raise InputError(path, "it holds an F0 track, not notes", 'Use it with task = "melody"', "wrong_task")
    if sync and not len(labels.notes):
        remedy = "Export the labels again or, for recordings that truly hold no note, set `sync = false`"
        raise InputError(path, "it has no notes, but its recording is not silent", remedy, "no_notes")
    notes, conditions = label_sync.synchronise(path, audio, labels.notes) if sync else (labels.notes, {})
    f0_hz = _melody_of(path, notes, clip.n_frames) if task == "melody" else None
    clip = replace(clip, notes=notes, f0_hz=f0_hz, conditions=conditions)
    return _unlabelled_outside(clip, notes.onset_s.min(initial=np.inf), notes.end_s)


def _unlabelled_outside(clip: Clip, first_s: float, last_s: float) -> Clip:
    """People label a part of a recording. What goes on sounding before or after that part is unknown, not silence."""
    hops = clip.audio[: len(clip.audio) // HOP_SAMPLES * HOP_SAMPLES].reshape(-1, HOP_SAMPLES)
    power = np.einsum("ij,ij->i", hops, hops)
    first, last = (int(np.clip(time_s * FRAMES_PER_S, 0, len(power))) for time_s in (first_s, last_s))
    if first >= last:
        return clip
    is_loud = power > _LOUD_SHARE * np.median(power[first:last])
    labelled = np.ones(clip.n_frames, dtype=bool)
    labelled[:first] = is_loud[:first].sum() < _LOUD_FRAMES
    labelled[last + 1 :] = is_loud[last + _RING_FRAMES :].sum() < _LOUD_FRAMES
    if labelled.all():
        return clip
    repair = f"left {(~labelled).sum() / FRAMES_PER_S:.0f} s of sound before or after the labels unlabelled"
    return replace(clip, labelled=labelled, repairs=(*clip.repairs, repair))


def _as_exported(item: Input, neighbours: Neighbours) -> Input | InputError:
    """A track that notemill exported keeps its piece, its split and its unlabelled passages."""
    found = neighbours.with_suffixes(item.path, [sidecar.SUFFIX])
    if not found and sidecar.PARTLY_LABELLED in stem_of(item.path):
        cause = f"it is only partly labelled, and {stem_of(item.path)}{sidecar.SUFFIX}, which says where, is missing"
        return InputError(item.path, cause, "Copy that file from the export", "no_labels")
    if not found:
        return item
    try:
        exported = sidecar.read_sidecar(found[0])
    except InputError as error:
        return error
    return Input(item.path, {**item.files, "sidecar": found[0]}, exported.piece_id, exported.split)


def _beside(path: str, name: str) -> str:
    if "://" in name:
        return name
    if posixpath.isabs(name):  # On this machine, even if the audio is not.
        return posixpath.normpath(name)
    scheme, separator, rest = path.rpartition("://")
    return scheme + separator + posixpath.normpath(posixpath.join(posixpath.dirname(rest), name))


def _melody_of(path: str, notes: Notes, n_frames: int) -> Array:
    """The F0 of notes that come one at a time. Which of several is the melody cannot be known."""
    polyphony = notes.roll(n_frames).sum(axis=1)
    if (polyphony > 1).sum() > 0.2 * (polyphony > 0).sum():
        cause = "its notes overlap, so it does not say which is the melody"
        raise InputError(path, cause, 'Give the melody alone, or use task = "notes"', "wrong_task")
    return f0_of_notes(notes, n_frames)
