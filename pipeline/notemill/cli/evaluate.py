"""`notemill evaluate`."""

import argparse

from notemill.cli import options, output, summaries


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="a model's folder or file, or `starter`")
    parser.add_argument("corpus", help="a corpus's folder or URL")
    parser.add_argument("--split", choices=("train", "validation", "test"), default="test", help="default: test")
    options.add_cluster(parser, default="0")
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from notemill.workflows.evaluate import evaluate

    result = evaluate(args.model, args.corpus, split=args.split, workers=args.workers, scheduler=args.scheduler)
    (output.print_json if args.json else summaries.print_evaluation)(result)
