"""`notemill train`."""

import argparse

from notemill.cli import options, output, summaries


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("corpus", help="a corpus's folder or URL")
    parser.add_argument("--out", required=True, metavar="MODEL", help="the model's folder or URL")
    parser.add_argument("--method", help="one of `notemill methods` (default: the recipe's)")
    options.add_cluster(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from notemill.workflows.train import train

    result = train(args.corpus, args.out, method=args.method, workers=args.workers, scheduler=args.scheduler)
    (output.print_json if args.json else summaries.print_training)(result)
