"""`notemill methods`."""

import argparse

from notemill.cli import options, output
from notemill.workflows.methods import methods


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    if args.json:
        output.print_json(methods())
        return
    for method in methods():
        output.say(f"{method.name}\t{method.paper}")
