"""`notemill build`."""

import argparse

from notemill.cli import options, output, summaries


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recipe", help="a TOML recipe")
    parser.add_argument("--out", required=True, metavar="CORPUS", help="the corpus's folder or URL")
    options.add_model(parser, "for sources that need one")
    options.add_cluster(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from notemill.workflows.build import build

    result = build(args.recipe, args.out, model=args.model, workers=args.workers, scheduler=args.scheduler)
    (output.print_json if args.json else summaries.print_build)(result)
