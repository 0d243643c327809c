"""`notemill f0`."""

import argparse

from notemill.cli import output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("audio", nargs="+", help="recordings of one voice or instrument, or folders of them")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for NAME.csv: seconds,Hz every 10 ms")
    parser.add_argument("--channel", choices=("left", "right"), help="track one channel, not their mean")
    parser.add_argument("--lowest-hz", type=float, default=70.0, metavar="HZ", help="from 30; the default is 70")
    parser.add_argument(
        "--highest-hz", type=float, default=1500.0, metavar="HZ", help="up to 4200; the default is 1500"
    )
    parser.add_argument(
        "--tracker", choices=("swipe", "pyin"), default="swipe", help="notemill's own (the default), or librosa's pYIN"
    )
    parser.add_argument("--confidence", action="store_true", help="add a third column, from 0 to 1")


def run(args: argparse.Namespace) -> None:
    from notemill.workflows.f0 import f0

    options = {name: getattr(args, name) for name in ("channel", "lowest_hz", "highest_hz", "tracker", "confidence")}
    for file in f0(args.audio, args.out, **options):
        output.say(file)
