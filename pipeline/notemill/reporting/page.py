"""The report: one HTML file that needs nothing beside it."""

from __future__ import annotations

import base64
import hashlib
import json
import posixpath
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jinja2
import numpy as np
from markupsafe import escape

from notemill import progress
from notemill.corpus.reader import Corpus, read_table
from notemill.music import Array
from notemill.reporting import charts, passages, wording
from notemill.reporting.coverage import MOST_VOICES, SPLITS, conditions_of, coverage_of, seconds_by
from notemill.reporting.mistakes import INTERVALS, Mistakes
from notemill.reporting.wording import counted, duration, note_name, shortened

_MOST_ROWS = 24  # of a chart or a table
_MOST_CONDITIONS = 13  # of one chart: every pitch shift within half an octave
_MOST_TAGS = 12
_NOTABLY_UNLABELLED = 0.01  # of the audio
_REJECT_MARKUP_BYTES = 200
_MOST_REASONS, _MOST_REJECTS, _MOST_REJECT_BYTES = 50, 5000, 3_000_000
_SCORE_NAMES = {
    "onset_f1": "Onset F1",
    "onset_precision": "Precision",
    "onset_recall": "Recall",
    "offset_f1": "With offsets",
    "frame_f1": "Frame F1",
    "overall": "Overall accuracy",
    "raw_pitch": "Raw pitch",
    "raw_chroma": "Raw chroma",
    "voicing_recall": "Voicing recall",
    "voicing_false_alarm": "False alarms",
}


@dataclass(frozen=True)
class ModelScores:
    """What the page says of a model."""

    model_id: str
    method: str
    split: str
    rows: Sequence[tuple[str, int, Mapping[str, float]]]  # A name, its tracks and its scores. The last is of them all.
    mistakes: Mistakes
    n_seen_pieces: int  # Scored pieces that it was trained on.
    rounds: Sequence[tuple[int, float, bool]] = ()  # The bootstrap's: number, validation score, and whether kept.


def page_html(corpus: Corpus, scores: ModelScores | None = None) -> str:
    files = resources.files("notemill.reporting") / "templates"
    template, style, script = ((files / f"report.{kind}").read_text("utf-8") for kind in ("html", "css", "js"))
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(shortened=shortened, counted=counted, note_name=note_name, clock=wording.clock)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    folder, name = posixpath.split(corpus.store.root)
    if name == "corpus":  # As `run` leaves it, in a folder whose name says more.
        name = posixpath.basename(folder) or name
    train, held_out = corpus.filter(split="train"), corpus.filter(split=SPLITS[1:])
    return environment.from_string(template).render(
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        name=name,
        manifest=corpus.manifest,
        splits=[split for split in SPLITS if len(corpus.filter(split=split))],
        origins=wording.ORIGINS,
        figures=_figures(corpus, scores),
        cautions=list(_cautions(corpus, scores)),
        hours={column: _hours(corpus, column) for column in ("source", "split", "origin")},
        passages=list(_passages(corpus)),
        coverage=_coverage(train, held_out),
        conditions={
            title: charts.bars({name: {"train": value} for name, value in seconds.items()}, _MOST_CONDITIONS)
            for title, seconds in conditions_of(train).items()
        },
        rejects=_rejects(corpus),
        model=scores and _model(scores, corpus.manifest.task),
    )


def _figures(corpus: Corpus, scores: ModelScores | None) -> list[tuple[str, str]]:
    clean_s = 3600 * corpus.filter(augmented_from=None).hours
    figures = [(duration(3600 * corpus.hours), "of audio")]
    figures += [(duration(clean_s), "before augmentation")] if clean_s < 3600 * corpus.hours else []
    numbers = {"piece": len({track.row["piece_id"] for track in corpus}), "track": len(corpus)}
    numbers |= {"note": sum(track.row["n_notes"] for track in corpus)} if corpus.manifest.task == "notes" else {}
    numbers |= {"reject": corpus.manifest.counts["rejects"]}
    figures += [(f"{count:,}", noun + "s" * (count != 1)) for noun, count in numbers.items()]
    if scores:
        headline = next(key for key in _SCORE_NAMES if key in scores.rows[-1][2])
        figures.append((f"{100 * scores.rows[-1][2][headline]:.1f}", f"{_SCORE_NAMES[headline]}, {scores.split}"))
    return figures


def _cautions(corpus: Corpus, scores: ModelScores | None) -> Iterator[str]:
    """What a reader should know before trusting the rest."""
    for split in SPLITS:
        if not len(corpus.filter(split=split)):
            yield f'There is no {split} split. Add a source with split = "{split}".'
    if {track.row["origin"] for track in corpus.filter(split="test")} == {"rendered"}:
        yield "The test split is all synthesised, so scores on it say little about real recordings."
    used = {track.row["source"] for track in corpus}
    if empty := [name for name in corpus.manifest.recipe["sources"] if name not in used]:
        yield f"The recipe has sources that gave no tracks: {shortened(', '.join(empty), 200)}."
    unlabelled_s = sum(track.duration_s - track.row["labelled_s"] for track in corpus)
    if unlabelled_s >= _NOTABLY_UNLABELLED * 3600 * corpus.hours:
        yield f"{duration(unlabelled_s)} of the audio is unlabelled. It is not silence, and training skips it."
    if scores and scores.n_seen_pieces:
        yield f"The model was trained on {counted(scores.n_seen_pieces, 'piece')} that it is scored on."


def _hours(corpus: Corpus, column: str) -> list[dict[str, Any]]:
    by_value = seconds_by(corpus, column)
    order = [split for split in SPLITS if split in by_value] if column == "split" else by_value
    return charts.bars({name: {split: by_value[name][split] for split in SPLITS} for name in order}, _MOST_ROWS)


def _passages(corpus: Corpus) -> Iterator[dict[str, Any]]:
    chosen = passages.choose_passages(corpus)
    with progress.stage("Drawing passages", len(chosen)) as advance:
        for passage in chosen:
            row, packed = passage.track.row, passages.packed(passage)
            yield packed | {
                "row": row,
                "file": posixpath.basename(row["path"]),
                "start_s": passage.start_s,
                "confidence": passage.confidence,
                "melody_path": charts.melody_path(packed["sound"]["melody"]),
                "tags": [shortened(tag, 120) for tag in _tags(row)][:_MOST_TAGS],
            }
            advance(1)


def _tags(row: Mapping[str, Any]) -> Iterator[str]:
    if row["start_s"]:
        yield f"track cut from {wording.clock(row['start_s'])}"
    if row["soundfont"]:
        yield row["soundfont"]
    if "remix" in json.loads(row["conditions"]):
        yield "remix"
    if row["pitch_shift_semitones"]:
        yield f"{row['pitch_shift_semitones']:+} st".replace("-", "−")
    yield from (name for name in ("room", "microphone", "noise") if row[name])
    if row["positive_only"]:
        yield "other notes may sound"
    if row["label_offset_s"] or row["label_drift"]:
        yield f"labels moved {1000 * row['label_offset_s']:+.0f} ms, drift {row['label_drift']:+.2%}"
    yield from row["repairs"]


def _coverage(train: Corpus, held_out: Corpus) -> dict[str, Any]:
    groups = {"training": coverage_of(train), "held out": coverage_of(held_out)}
    by_pitch = {name: _shares(each.by_pitch_s) for name, each in groups.items()}
    by_voices = {name: _shares(each.by_polyphony_s) for name, each in groups.items()}
    voices = [*map(str, range(MOST_VOICES)), f"{MOST_VOICES}+"]
    names = [f"{n} at once" for n in voices]
    if train.manifest.task == "melody":
        names = voices = ["rest", "melody"]
    unseen = np.flatnonzero((by_pitch["held out"] > 0) & (by_pitch["training"] == 0))
    return {
        "pitch": _pitch_chart(by_pitch, _percent),
        "polyphony": charts.columns(names, voices, by_voices, _percent),
        "unseen": unseen.tolist() if len(train) and not groups["training"].is_sample else [],
        "is_sample": any(each.is_sample for each in groups.values()),
    }


def _pitch_chart(series: Mapping[str, Array], show: Callable[[float], str]) -> charts.Columns:
    """Over the whole octaves that hold anything."""
    used = np.flatnonzero(np.any(list(series.values()), axis=0))
    low, high = (int(used[0]), int(used[-1])) if len(used) else (48, 72)
    pitches = range(low // 12 * 12, min(128, high // 12 * 12 + 13))
    names = [note_name(pitch) for pitch in pitches]
    ticks = [name if pitch % 12 == 0 else "" for pitch, name in zip(pitches, names, strict=True)]
    return charts.columns(names, ticks, {name: values[list(pitches)] for name, values in series.items()}, show)


def _rejects(corpus: Corpus) -> list[dict[str, Any]]:
    """Groups by reason, commonest first. Each has an equal share of the rows and bytes that the page can spare."""
    by_reason = defaultdict(list)
    for row in read_table(corpus.store, corpus.manifest, "rejects").to_pylist():
        cause, _, remedy = row["detail"].rpartition(". ")
        by_reason[row["reason"]].append(row | {"cause": cause or remedy, "remedy": remedy if cause else ""})
    groups = []
    for reason, rows in sorted(by_reason.items(), key=lambda item: -len(item[1]))[:_MOST_REASONS]:
        shown = [
            {key: shortened(row[key], 400) for key in ("source", "path", "cause", "remedy")}
            for row in rows[: max(1, _MOST_REJECTS // len(by_reason))]
        ]
        sizes = np.cumsum(
            [_REJECT_MARKUP_BYTES + len(escape("".join(row.values())).encode(errors="replace")) for row in shown]
        )
        shown = shown[: max(1, int(np.searchsorted(sizes, _MOST_REJECT_BYTES / len(by_reason))))]
        remedy = Counter(row["remedy"] for row in shown).most_common(1)[0][0]
        groups.append({"reason": reason, "count": len(rows), "remedy": remedy, "rows": shown})
    return groups


def _model(scores: ModelScores, task: str) -> dict[str, Any]:
    mistakes, keys = scores.mistakes, [key for key in _SCORE_NAMES if key in scores.rows[-1][2]]
    rows = [*scores.rows[:-1][:_MOST_ROWS], scores.rows[-1]]
    steps = [f"{step:+}".replace("-", "−") if step else "0" for step in INTERVALS]
    ticks = [name if abs(step) in (0, 12, 19, 24) else "" for step, name in zip(INTERVALS, steps, strict=True)]
    by_interval = {
        "extra": mistakes.extra_by_interval / max(1, mistakes.extra_by_pitch.sum()),
        "missed": mistakes.missed_by_interval / max(1, mistakes.missed_by_pitch.sum()),
    }
    points = charts.curve([score for _number, score, _kept in scores.rounds]) if len(scores.rounds) > 1 else []
    return {
        "scores": scores,
        "unit": "note" if task == "notes" else "frame",
        "headings": [_SCORE_NAMES[key] for key in keys],
        "rows": [(name, n_tracks, [f"{100 * each[key]:.1f}" for key in keys]) for name, n_tracks, each in rows],
        "by_pitch": _pitch_chart(
            {"extra": mistakes.extra_by_pitch, "missed": mistakes.missed_by_pitch}, lambda count: f"{count:,.0f}"
        ),
        "by_interval": charts.columns([f"{step} semitones" for step in steps], ticks, by_interval, _percent),
        "curve": [(*point, *each) for point, each in zip(points, scores.rounds, strict=False)],
    }


def _shares(values: Array) -> Array:
    return values / values.sum() if values.any() else values


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share >= 0.01 or not share else f"{100 * share:.2f}%"
