"""`notemill demo`."""

import argparse

from notemill.cli import output, summaries


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("out", nargs="?", default="notemill-demo", metavar="DIR", help="default: notemill-demo")
    parser.add_argument("--workers", type=int, metavar="N", help="start N local Dask workers (default: 2)", default=2)


def run(args: argparse.Namespace) -> None:
    from notemill.workflows.demo import demo

    result = demo(args.out, workers=args.workers)
    summaries.print_build(result.run.build)
    summaries.print_training(result.run.training)
    if result.run.evaluation:
        output.say()
        summaries.print_evaluation(result.run.evaluation)
    output.say()
    output.say(f"Recipe    {result.recipe}")
    output.say(f"Report    {result.report} (open it in a browser)")
