"""`notemill train`."""

import argparse

from notemill.cli import options, output, summaries


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("corpus", help="a corpus's folder or URL")
    parser.add_argument("--out", required=True, metavar="MODEL", help="the model's folder or URL")
    parser.add_argument("--method", help="one of `notemill methods` (default: the recipe's)")
    parser.add_argument(
        "--gate", action="store_true", help="replace the current version only if the new one validates no worse"
    )
    options.add_cluster(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from notemill.workflows.train import train

    settings = {name: getattr(args, name) for name in ("method", "gate", "workers", "scheduler")}
    (output.print_json if args.json else summaries.print_training)(train(args.corpus, args.out, **settings))
