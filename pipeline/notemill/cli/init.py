"""`notemill init`."""

import argparse
import sys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", help="a folder or URL with MIDI, recordings, labels, scores or stems")
    parser.add_argument("--task", choices=("notes", "melody"), help="default: the one that most of the labels serve")


def run(args: argparse.Namespace) -> None:
    from notemill.workflows.init import init

    recipe = init(args.folder, task=args.task)
    sys.stdout.flush()
    sys.stdout.buffer.write(recipe.encode())  # TOML is UTF-8, whatever the terminal's encoding.
