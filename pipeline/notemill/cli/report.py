"""`notemill report`."""

import argparse

from notemill.cli import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("corpus", help="a corpus's folder or URL")
    parser.add_argument("--out", required=True, metavar="FILE.html", help="the page to write")
    parser.add_argument("--model", help="also show this model's scores and errors: a folder, a file or `starter`")
    options.add_cluster(parser, default="0")


def run(args: argparse.Namespace) -> None:
    from notemill.workflows.report import report

    output.say(report(args.corpus, args.out, model=args.model, workers=args.workers, scheduler=args.scheduler))
