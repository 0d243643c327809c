"""`notemill transcribe`."""

import argparse

from notemill.cli import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("audio", nargs="+", help="audio files, or folders of them")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for NAME.mid or NAME.csv")
    options.add_model(parser, "to transcribe with")


def run(args: argparse.Namespace) -> None:
    from notemill.workflows.transcribe import transcribe

    for file in transcribe(args.audio, args.out, model=args.model):
        output.say(file)
