"""`notemill export`."""

import argparse

from notemill.cli import options, output, summaries
from notemill.reporting.wording import counted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("corpus", help="a corpus's folder or URL")
    parser.add_argument("--out", required=True, metavar="DIR", help="a new folder or URL, or an export to replace")
    parser.add_argument(
        "--format",
        action="append",
        choices=("midi", "jams", "f0"),
        help="write only these labels; may be repeated (default: midi and jams, or for melody f0 and jams)",
    )
    parser.add_argument("--audio-format", choices=("wav", "flac"), default="wav", help="default: wav")
    for column in ("split", "source", "origin"):
        parser.add_argument(f"--{column}", action="append", help=f"only tracks of this {column}; may be repeated")
    parser.add_argument(
        "--min-confidence", type=float, default=0.0, metavar="C", help="only tracks of this mean confidence or more"
    )
    parser.add_argument("--no-augmented", dest="augmented", action="store_false", help="leave out augmented variants")
    options.add_cluster(parser, default="0")
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from notemill.workflows.export import export

    filters = {name: getattr(args, name) for name in ("split", "source", "origin", "min_confidence", "augmented")}
    formats = {"format": args.format, "audio_format": args.audio_format}
    result = export(args.corpus, args.out, **formats, **filters, workers=args.workers, scheduler=args.scheduler)
    if args.json:
        output.print_json(result)
    else:
        output.say(f"Exported  {counted(result.n_tracks, 'track')}, {summaries.hours(result.hours)}")
        output.say(f"Card      {result.folder}/README.md")
