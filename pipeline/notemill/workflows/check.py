"""Prove that a corpus can be trusted: its files, its labels against its audio, and its splits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from notemill import storage
from notemill.corpus.manifest import Manifest, current_build_id, manifest_name, read_manifest
from notemill.corpus.reader import Corpus, open_corpus, read_table
from notemill.corpus.schema import TRACKS
from notemill.corpus.store import Store
from notemill.corpus.track import Track
from notemill.dsp.audibility import audible
from notemill.dsp.clock_fit import Clock
from notemill.errors import InputError, NotemillError, UsageError
from notemill.music import FRAMES_PER_S, Array, Notes
from notemill.pool import Pool
from notemill.sources.fingerprints import audio_signature, fingerprint
from notemill.sources.label_sync import synchronise, synchronise_f0
from notemill.workflows.check_files import BUILD_AGAIN, Finding, check_files
from notemill.workflows.cluster import open_pool, use_corpus
from notemill.workflows.splits import Candidate, assign_splits

# Wider than a build's own tolerance: a track may be a short excerpt, in a room, of the recording that was checked.
_SHIFT_S = 0.07
_SLOW_PATCH_S = 0.35
_STRUCK_PROGRAMS = 16  # General MIDI's pianos and tuned percussion, which never start late.
_SILENT_SHARE, _SILENT_NOTES = 0.1, 2  # A finding takes more than both.
_UNREADABLE = (NotemillError, pa.ArrowException, OSError, KeyError, ValueError, TypeError)


@dataclass(frozen=True, eq=False)
class _Inspection:
    findings: list[Finding] = field(default_factory=list)
    notes: Notes = field(default_factory=Notes.of)  # timed from the start of the input
    signature: Array | None = None


def check(
    corpus: storage.Location,
    *,
    quick: bool = False,
    workers: int | Pool | None = None,
    scheduler: str | None = None,
) -> list[Finding]:
    """Everything wrong with the latest build of a corpus, each with its remedy. A sound corpus gives an empty list.

    With `quick` no audio is decoded, so labels are not compared with it and leaks are found from notes alone.
    It runs in this process unless it is given `workers` or a `scheduler`.
    """
    store = Store(storage.absolute(corpus))
    build_id = current_build_id(store) or open_corpus(corpus).manifest.build_id  # which explains what is not there
    try:
        manifest = read_manifest(store, build_id)
    except UsageError:
        raise
    except NotemillError:
        location = store.location(manifest_name(build_id))
        kind, state = ("manifest", "damaged") if storage.exists(location) else ("missing", "gone")
        return [Finding(kind, location, f"the manifest is {state}, so nothing else can be checked", BUILD_AGAIN)]

    with open_pool(workers, scheduler, default_workers=0) as pool:
        use_corpus(pool, store, build_id=build_id)
        return _check_build(store, manifest, pool, listen=not quick)


def _check_build(store: Store, manifest: Manifest, pool: Pool, *, listen: bool) -> list[Finding]:
    findings, seen = check_files(store, manifest, pool)
    is_changed = bool(findings)
    try:
        rows = read_table(seen, manifest, "tracks").select(TRACKS.names).cast(TRACKS).to_pylist()
    except _UNREADABLE:
        if is_changed:
            return findings
        raise
    tracks = list(Corpus(seen, manifest, tuple(rows)))
    weights = [track.duration_s for track in tracks]
    inspections = pool.map(_inspect, tracks, listen, is_changed, label="Checking labels", weights=weights)
    findings += [finding for each in inspections for finding in each.findings]
    return [*findings, *_leaks(tracks, inspections)]


def _inspect(track: Track, listen: bool, is_changed: bool) -> _Inspection:
    try:
        notes = track.notes()
        audio = track.audio() if listen else None
        f0_hz = track.frame_labels().f0_hz if listen and not len(notes) else None
    except _UNREADABLE:
        if is_changed:  # The damage has its finding already.
            return _Inspection()
        raise
    findings = [] if audio is None else list(_label_findings(track, audio, notes, f0_hz))
    if track.row["augmented_from"] is not None:
        return _Inspection(findings)
    signature = None if audio is None or track.row["origin"] == "rendered" else audio_signature(audio)
    return _Inspection(findings, notes.retimed(Clock(track.row["start_s"])), signature)


def _label_findings(track: Track, audio: Array, notes: Notes, f0_hz: Array | None) -> Iterator[Finding]:
    path, origin, is_clean = track.row["path"], track.row["origin"], track.row["augmented_from"] is None
    remedy = "Mend any damaged file named above; otherwise correct the input, or name it in its source's `exclude`"
    if track.row["kind"] == "recorded":
        remedy += ". If the source has `sync = false`, remove that and build again"
    if origin == "rendered" and is_clean:
        struck = notes[~notes.tied]
        n_silent = int((~audible(audio, struck)).sum())
        if n_silent > max(_SILENT_SHARE * len(struck), _SILENT_NOTES):
            problem = f"{n_silent} of the {len(struck)} notes of track {track.track_id} make no sound"
            yield Finding("wrong_labels", path, problem, remedy)
    try:
        if f0_hz is None:
            fit = synchronise(path, audio, notes)[1]
        else:
            fit = synchronise_f0(path, audio, np.arange(len(f0_hz)) / FRAMES_PER_S, f0_hz)[1]
    except InputError as error:
        # A patch may have no clear pitch, added noise may bury one, and a model's labels are known to be imperfect.
        if origin == "given" and is_clean:
            yield Finding("wrong_labels", path, f"in track {track.track_id}, {error.cause}", remedy)
        return

    ends_s = np.array([0.0, track.duration_s])
    early_s = Clock(fit["label_offset_s"], fit["label_drift"])(ends_s) - ends_s
    may_start_late = origin == "rendered" and bool((notes.program >= _STRUCK_PROGRAMS).any())
    if early_s.min() < -_SHIFT_S or early_s.max() > (_SLOW_PATCH_S if may_start_late else _SHIFT_S):
        start, end = (f"{abs(each) * 1000:.0f} ms {'early' if each > 0 else 'late'}" for each in early_s)
        amount = f"{start} at its start and {end} at its end" if fit["label_drift"] else start
        yield Finding("shifted_labels", path, f"the labels of track {track.track_id} are shifted: {amount}", remedy)


def _leaks(tracks: Sequence[Track], inspections: Sequence[_Inspection]) -> Iterator[Finding]:
    """Place the tracks afresh, each claiming the split it has. One piece in two splits is a leak by name as well."""
    inputs: dict[tuple[str, str, str, str], list[_Inspection]] = defaultdict(list)
    for track, inspection in zip(tracks, inspections, strict=True):
        inputs[track.row["source"], track.row["path"], track.row["split"], track.row["piece_id"]].append(inspection)
    candidates = []
    for (source, path, split, piece_id), parts in inputs.items():
        if split not in ("train", "validation", "test"):
            yield Finding("schema", path, f"its tracks are in an unknown split, {split!r}", BUILD_AGAIN)
            continue
        notes = fingerprint(Notes.concatenate(part.notes for part in parts))
        candidates.append(Candidate(source, path, path, split, fingerprint=notes, group=piece_id))
        candidates += [
            Candidate(source, path, path, split, audio_signature=part.signature)
            for part in parts
            if part.signature is not None
        ]
    reported = set()
    for candidate, placement in zip(candidates, assign_splits(candidates, {}, seed=0).placements, strict=True):
        if placement.leak and (candidate.path, candidate.split) not in reported:
            reported.add((candidate.path, candidate.split))
            problem = f"this leaks: it is in {candidate.split}, but {placement.leak.cause}"
            remedy = f"Run `notemill build` again; if it stays, name it in the `exclude` of source {candidate.source}"
            yield Finding("leak", candidate.path, problem, remedy)
