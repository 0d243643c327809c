"""`notemill rollback`."""

import argparse

from notemill.cli import output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="a model's folder or URL")
    parser.add_argument("--to", metavar="VERSION", help="an id, or the start of one (default: the one before)")


def run(args: argparse.Namespace) -> None:
    from notemill.workflows.promotion import rollback

    output.say(f"The current version of {args.model} is now {rollback(args.model, to=args.to)}.")
