"""`notemill demo`."""

import argparse

from notemill.cli import options, output, summaries


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("out", nargs="?", default="notemill-demo", metavar="DIR", help="default: notemill-demo")
    parser.add_argument("--workers", type=int, metavar="N", help="start N local Dask workers (default: 2)", default=2)
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from notemill.workflows.demo import demo

    result = demo(args.out, workers=args.workers)
    if args.json:
        output.print_json(result)
        return
    summaries.print_build(result.build)
    summaries.print_training(result.training)
    output.say()
    summaries.print_evaluation(result.evaluation)
    output.say()
    output.say(f"Recipe    {result.recipe}")
    output.say(f"Report    {result.report} (open it in a browser)")
