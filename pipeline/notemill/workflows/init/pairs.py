"""Finding each recording's labels, and listening for whether they are in time with it."""

from __future__ import annotations

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from notemill import progress
from notemill.errors import InputError
from notemill.formats.audio import read_audio
from notemill.formats.labels import LABEL_SUFFIXES, read_labels
from notemill.formats.midi import MIDI_SUFFIXES
from notemill.formats.scores import SCORE_SUFFIXES, read_score
from notemill.music import Array
from notemill.reporting.wording import counted
from notemill.sources import label_sync
from notemill.sources.discovery import folded, stem_of, suffix_of
from notemill.sources.stems_layout import MIX_NAMES
from notemill.workflows.init.drafts import MELODY, NOTES, Draft, Folder, common_folder, grouped, spread

# What may follow a recording's name in its labels'. Any word will not do: song_violin.csv is only a part of song.wav.
_TAG = re.compile(r"(.+?)[._ -]?(ref|gt|truth|labels?|annotations?|notes|midi|f0|pitch|melody)", re.IGNORECASE)
_MOST_CHECKED, _SAMPLE = 60, 20  # A larger group is judged by a sample, if all of that agrees.
_MOST_CANDIDATES = 4
_SHARED_SCORE = "score"
Fit = Literal["notes", "f0", "score", "none"]


@dataclass(frozen=True)
class _Candidate:
    file: str
    pattern: str  # The `labels` that would find it; for a folder's one score, its name.

    @property
    def is_beside(self) -> bool:
        return posixpath.splitext(self.pattern)[0] in ("{name}", _SHARED_SCORE)


@dataclass(frozen=True)
class _Verdict:
    fit: Fit
    which: int = 0  # of the candidates
    cause: str = ""


def place_pairs(folder: Folder, recordings: Sequence[str]) -> None:
    """Place those recordings that have labels or a score."""
    index = _index(folder.waiting({*LABEL_SUFFIXES, *SCORE_SUFFIXES}), {folded(stem_of(file)) for file in recordings})
    candidates = {audio: found for audio in recordings if (found := _candidates(audio, index))}
    alike = grouped(candidates, lambda audio: (folder.branch(audio), *(each.pattern for each in candidates[audio])))
    verdicts: dict[str, _Verdict] = {}
    with progress.stage("Checking labels against audio", len(candidates)) as advance:
        for group in alike.values():
            sample = spread(group, _SAMPLE) if len(group) > _MOST_CHECKED else []
            verdicts |= {audio: _judge(audio, candidates[audio]) for audio in sample}
            agreed = {verdicts[audio] for audio in sample}
            for audio in group:
                if audio not in verdicts:
                    is_settled = len(agreed) == 1 and verdicts[sample[0]].fit != "none"
                    verdicts[audio] = verdicts[sample[0]] if is_settled else _judge(audio, candidates[audio])
                advance(1)

    def source_of(audio: str) -> tuple[Fit, str | None] | None:
        fit, chosen = verdicts[audio].fit, candidates[audio][verdicts[audio].which]
        is_default = fit == "score" or (chosen.is_beside and verdicts[audio].which == 0)
        return None if fit == "none" else (fit, None if is_default else chosen.pattern)

    for name, split, (fit, pattern), files in folder.sources(candidates, source_of):
        labels = [c.file for f in files for i, c in enumerate(candidates[f]) if c.is_beside or i == verdicts[f].which]
        keys = {key: value for key, value in {"labels": pattern, "split": split}.items() if value}
        n_recordings, tasks = counted(len(files), "recording"), MELODY if fit == "f0" else NOTES
        if fit != "score":
            about = f"{n_recordings} with {'an F0 track' if fit == 'f0' else 'notes'} in time with the audio."
            folder.add(Draft(name, "recorded", files, about, tasks, keys, tasks[0]), also=labels)
        elif split in (None, "train"):
            about = f"{n_recordings} with a score that is not in time with the audio, and will be aligned to it."
            folder.add(Draft(name, "scored", files, about, tasks, suggests="notes"), also=labels)
        else:
            folder.leave(files + labels, f"unaligned scores can only train, but these are in a {split} folder")
    for audio, verdict in verdicts.items():
        if verdict.fit == "none":
            folder.leave([each.file for each in candidates[audio] if _is_only_labels(each.file)], verdict.cause)


def _index(files: Sequence[str], recordings: set[str]) -> dict[str, list[str]]:
    """Label files by each name that their recording might have."""
    index = defaultdict(list)
    for file in files:
        index[folded(stem_of(file))].append(file)
        if folded(stem_of(file)) not in recordings and (tagged := _TAG.fullmatch(stem_of(file))):
            index[folded(tagged[1])].append(file)
        if folded(stem_of(file)) == _SHARED_SCORE and suffix_of(file) in SCORE_SUFFIXES:
            index[posixpath.dirname(file)].append(file)
    return index


def _candidates(audio: str, index: dict[str, list[str]]) -> list[_Candidate]:
    """Likeliest first: beside it in the order that `recorded` tries them, and then the nearest."""
    parent, order = posixpath.dirname(audio), [*LABEL_SUFFIXES, *SCORE_SUFFIXES]

    def found(field: str, name: str) -> Iterator[_Candidate]:
        for file in index.get(folded(name), ()):
            own = posixpath.basename(file)
            tail = next(own[cut:] for cut in range(len(own) + 1) if folded(own[:cut]) == folded(name))
            pattern = posixpath.normpath(f"{posixpath.relpath(posixpath.dirname(file), parent)}/{field}{tail}")
            yield _Candidate(file, pattern)

    def rank(each: _Candidate) -> tuple[bool, int, int]:
        return not each.is_beside, -len(common_folder([audio, each.file])), order.index(suffix_of(each.file))

    named = sorted(found("{name}", stem_of(audio)), key=rank)
    if folded(stem_of(audio)) in MIX_NAMES:
        named += sorted(found("{folder}", posixpath.basename(parent)), key=rank)
    if any(each.is_beside for each in named):  # Far MIDI of the same name is then more likely a piece to render.
        named = [each for each in named if each.is_beside or _is_only_labels(each.file)]
    shared = [_Candidate(file, _SHARED_SCORE + suffix_of(file)) for file in index.get(parent, ())]
    return named[:_MOST_CANDIDATES] + [each for each in shared[:1] if each.file not in {c.file for c in named}]


def _judge(path: str, candidates: Sequence[_Candidate]) -> _Verdict:
    """The first labels that are in time with the audio; failing those, a score."""
    try:
        audio = read_audio(path)
    except InputError:
        return _Verdict("notes")  # The build rejects it, with the cause and the remedy.
    score, cause = None, ""
    for which, candidate in enumerate(candidates):
        try:
            if suffix_of(candidate.file) in LABEL_SUFFIXES and not candidate.pattern.startswith(_SHARED_SCORE):
                return _Verdict(_fit(candidate.file, audio), which)
            read_score(candidate.file)
        except InputError as error:
            cause = cause or error.cause
            if error.reason != "wrong_labels" or suffix_of(candidate.file) not in MIDI_SUFFIXES:
                continue
        if candidate.is_beside and score is None:
            score = which
    if score is not None:
        return _Verdict("score", score)
    return _Verdict("none", cause=cause or "a score must lie beside its recording, under the same name")


def _fit(file: str, audio: Array) -> Fit:
    labels = read_labels(file)
    if labels.notes is not None:
        label_sync.synchronise(file, audio, labels.notes)
        return "notes"
    if labels.f0 is not None:
        label_sync.synchronise_f0(file, audio, *labels.f0)
    return "f0"


def _is_only_labels(file: str) -> bool:
    """MIDI that fits no recording can still be rendered."""
    return suffix_of(file) not in MIDI_SUFFIXES
