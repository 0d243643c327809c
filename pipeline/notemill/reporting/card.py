"""The data set card that goes with an export."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from notemill.corpus.reader import Corpus
from notemill.reporting.coverage import SPLITS, conditions_of, seconds_by
from notemill.reporting.markdown import escaped, table
from notemill.reporting.wording import ORIGINS, counted, duration
from notemill.sources.sidecar import PARTLY_LABELLED, SUFFIX

_FILES = {
    "midi": ("SPLIT/NAME.midi", "Keys as they were held, with the sustain pedal"),
    "jams": ("SPLIT/NAME.jams", "Notes as they sound, or the melody; unlabelled passages as segments"),
    "f0": ("SPLIT/NAME.csv", "`seconds,Hz` every 10 ms, no header; 0 where the melody rests or is unlabelled"),
}
_LIMITS = {
    "rendered": "Rendered tracks have exact labels, but sound like a synthesiser. Test on real recordings.",
    "given": "Given labels are as good as their makers made them. Single notes were not verified.",
    "f0": "Labels of origin `f0` come from a pitch tracker. They include its octave and voicing errors.",
    "aligned": "Aligned labels are the score's notes, not the player's. Offsets are less exact than onsets.",
    "pseudo": "Pseudo-labels are model-labelled, and repeat that model's mistakes. Never test on them.",
}
_MOST_VALUES = 12


def card_markdown(corpus: Corpus, *, formats: list[str], audio_format: str, filters: Mapping[str, object]) -> str:
    manifest = corpus.manifest
    n_pieces = len({track.row["piece_id"] for track in corpus})
    files = [
        (f"SPLIT/NAME.{audio_format}", "Mono, 16 kHz, 16-bit"),
        *(_FILES[name] for name in formats),
        (f"SPLIT/NAME{SUFFIX}", "Unlabelled passages, confidence by frame, and every column of the notes"),
        ("metadata.csv", "A row a track: MAESTRO's columns, then source, origin, licence and conditions"),
        ("metadata.json", "The same, by column, as in MAESTRO"),
        ("unlabelled.csv", "A row for each passage whose truth is unknown"),
    ]
    conditions = [(title, _values(seconds)) for title, seconds in conditions_of(corpus).items()]
    chosen = "; ".join(f"{name}: {escaped(str(value))}" for name, value in filters.items())
    blocks = [
        f"# Audio labelled for {'note' if manifest.task == 'notes' else 'melody'} transcription",
        f"{duration(3600 * corpus.hours)} in {counted(len(corpus), 'track')} of {counted(n_pieces, 'piece')}, from"
        f" build `{manifest.build_id}` of a corpus made by notemill {manifest.notemill_version}."
        + (f" Filtered by {chosen}." if filters else ""),
        "## Sources",
        table(["Source", "Labels", "Licence", *(split.capitalize() for split in SPLITS)], _sources(corpus), n_text=3),
        "## Files",
        table(["File", "Holds"], [(f"`{name}`", meaning) for name, meaning in files], n_text=2),
        "## Conditions",
        table(["Condition", "Values"], conditions, n_text=2) if conditions else "All the audio is as it was recorded.",
        "## Limits",
        "\n".join(f"- {limit}" for limit in _limits(corpus)),
    ]
    return "\n\n".join(blocks) + "\n"


def _values(seconds: Mapping[str, float]) -> str:
    shown = ", ".join(f"{escaped(name)} ({duration(seconds[name])})" for name in list(seconds)[:_MOST_VALUES])
    return shown if len(seconds) <= _MOST_VALUES else f"{shown} and {len(seconds) - _MOST_VALUES} more"


def _sources(corpus: Corpus) -> Iterator[list[str]]:
    for name, seconds in seconds_by(corpus, "source").items():
        rows = [track.row for track in corpus.filter(source=name)]
        origins = "; ".join(f"`{origin}`: {ORIGINS[origin]}" for origin in sorted({row["origin"] for row in rows}))
        hours = [duration(seconds[split]) if seconds[split] else "" for split in SPLITS]
        yield [escaped(name), origins, escaped(rows[0]["licence"] or "not stated"), *hours]


def _limits(corpus: Corpus) -> Iterator[str]:
    rows = [track.row for track in corpus]
    if (unlabelled_s := sum(max(0.0, row["duration_s"] - row["labelled_s"]) for row in rows)) > 0.005:
        yield (
            f"**{duration(unlabelled_s)} is unlabelled, which is not silence.** Leave the passages in `unlabelled.csv`"
            f" out of the loss. The names of their tracks end in `{PARTLY_LABELLED}`."
        )
    if n_positive := sum(row["positive_only"] for row in rows):
        yield f"**In {counted(n_positive, 'track')}, marked `positive_only`, other notes may sound beside the labels.**"
    if unstated := sorted({row["source"] for row in rows if not row["licence"]}):
        yield f"No licence is stated for {escaped(', '.join(unstated))}. Find out the terms before sharing the files."
    yield from (limit for origin, limit in _LIMITS.items() if any(row["origin"] == origin for row in rows))
    if any(row["augmented_from"] for row in rows):
        yield "Augmented tracks repeat the music of the track named in `augmented_from`."
    yield "The splits are by piece. If you split the tracks again, keep each `piece_id` on one side."
    if corpus.manifest.task == "notes":
        yield "A note that was already sounding when a track was cut starts at 0 s, with no attack."
        yield "In MIDI files, an unknown velocity is 80 and an unknown instrument is a piano."
    yield "At 16 kHz the audio holds nothing above 8 kHz."
