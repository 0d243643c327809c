"""`notemill align`: a score onto its recording, or a stem onto its mix."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from notemill.cli import options, output
from notemill.errors import InputError, UsageError

if TYPE_CHECKING:
    from notemill.dsp.score_alignment.aligner import Alignment

_SURE = 0.9
_SHOWN = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("audio", metavar="AUDIO", help="the recording, or the mix")
    parser.add_argument("other", metavar="SCORE|STEM", help="its score (MIDI or MusicXML), or one stem of the mix")
    parser.add_argument(
        "--out", required=True, metavar="FILE", help="for a score, FILE.mid or a table; for a stem, FILE.csv"
    )
    parser.add_argument("--table", metavar="FILE", help="also write the notes with their confidences (.tsv or .csv)")
    parser.add_argument(
        "--features",
        metavar="NAME",
        help="onsets (the default) or, to compare, plain DTW on posteriors, stft, psd, chroma or midi-chroma",
    )
    options.add_model(parser, "that hears the recording")
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    if _is_audio(args.other):
        _align_stem(args)
        return
    from notemill.workflows.align import DEFAULT_FEATURES, align

    features = args.features or DEFAULT_FEATURES
    alignment = align(args.audio, args.other, args.out, model=args.model, features=features, table=args.table)
    if args.json:
        output.print_json(_as_json(alignment))
    else:
        _print_summary(alignment, [file for file in (args.out, args.table) if file])


def _is_audio(path: str) -> bool:
    from notemill.formats.audio import AUDIO_SUFFIXES, probe_audio
    from notemill.formats.scores import SCORE_SUFFIXES

    if path.lower().endswith((*SCORE_SUFFIXES, *AUDIO_SUFFIXES)):
        return not path.lower().endswith(SCORE_SUFFIXES)
    try:
        probe_audio(path)
    except InputError:
        return False
    return True


def _align_stem(args: argparse.Namespace) -> None:
    from notemill.workflows.stem_alignment import align_stem

    if args.out.lower().endswith((".mid", ".midi")):
        raise UsageError(
            f"{args.other} is audio, not a score. Give AUDIO and then SCORE, or for a stem --out FILE.csv."
        )
    for name in ("table", "features", "model"):
        if getattr(args, name):
            raise UsageError(f"--{name} is for scores, and {args.other} is audio. Leave it out.")
    stem = align_stem(args.audio, args.other, args.out)
    if args.json:
        output.print_json({"speed": stem.speed, "pitch_ratio": stem.pitch_ratio, "in_sync": bool(stem.in_sync)})
    else:
        output.say(stem.summary)
        output.say(f"Wrote {args.out}")


def _as_json(alignment: Alignment) -> dict[str, Any]:
    columns = alignment.notes.columns() | {"written_s": alignment.written_s}
    names = ("onset_s", "release_s", "offset_s", "pitch", "part", "confidence", "written_s")
    rows = zip(*(columns[name].tolist() for name in names), strict=True)
    return {
        "semitones": alignment.semitones,
        "cents": alignment.cents,
        "agreement": alignment.agreement,
        "spans": alignment.spans,
        "passages": alignment.passages(),
        "notes": [dict(zip(names, row, strict=True)) for row in rows],
    }


def _print_summary(alignment: Alignment, files: list[str]) -> None:
    notes = alignment.notes
    output.say(f"Notes     {len(notes)}, {(notes.confidence >= _SURE).mean():.0%} with a confidence of {_SURE} or more")
    output.say(
        f"Pitch     {alignment.semitones:+} semitones from the score, {round(alignment.cents):+} cents from A440"
    )
    follows = [
        f"{_times(span.start_s, span.end_s)} plays the score's {_times(span.score_start_s, span.score_end_s)}"
        for span in alignment.spans
    ]
    doubts = [_times(passage.start_s, passage.end_s) for passage in alignment.passages() if not passage.trusted]
    output.say("Follows   " + "\n          ".join(_first_few(follows)))
    all_but = f", all but {', '.join(_first_few(doubts))}" if doubts else ""
    output.say(f"Trusted   {alignment.trusted.mean():.0%}{all_but}")
    output.say(f"Wrote     {', '.join(files)}")


def _first_few(items: list[str]) -> list[str]:
    return items if len(items) <= _SHOWN else [*items[:_SHOWN], f"and {len(items) - _SHOWN} more (see --json)"]


def _times(*times_s: float) -> str:
    return "–".join(f"{tenths // 600}:{tenths % 600 / 10:04.1f}" for tenths in (round(10 * s) for s in times_s))
