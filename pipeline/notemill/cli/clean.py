"""`notemill clean`."""

import argparse

from notemill.cli import options, output, summaries
from notemill.reporting.wording import counted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("corpus", help="a corpus's folder or URL")
    parser.add_argument(
        "--keep",
        type=int,
        default=2,
        metavar="N",
        help="how many builds to keep, the current one included (default: 2)",
    )
    parser.add_argument(
        "--model", action="append", default=[], help="also keep the build that this model was trained on; repeatable"
    )
    parser.add_argument("--dry-run", action="store_true", help="say what would be removed, and remove nothing")
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from notemill.workflows.clean import clean

    result = clean(args.corpus, keep=args.keep, model=args.model, dry_run=args.dry_run)
    if args.json:
        output.print_json(result)
    elif result.running_builds:
        output.say(f"A build of {result.corpus} is running, and may need any file. Nothing was removed.")
    else:
        builds, files = counted(len(result.removed_builds), "build"), counted(result.n_files, "file")
        amount = f"{builds}, {files}, {summaries.size(result.n_bytes)}"
        output.say(f"{'To remove' if args.dry_run else 'Removed':<10}{amount}")
        output.say(f"Kept      {', '.join(result.kept_builds)}")
