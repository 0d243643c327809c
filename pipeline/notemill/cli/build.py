"""`notemill build`."""

from __future__ import annotations

import argparse
import math
from typing import TYPE_CHECKING

from notemill.cli import options, output, summaries
from notemill.reporting.wording import counted, duration

if TYPE_CHECKING:
    from notemill.workflows.estimate import Estimate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recipe", help="a TOML recipe")
    parser.add_argument("--out", required=True, metavar="CORPUS", help="the corpus's folder or URL")
    options.add_model(parser, "for sources that need one")
    parser.add_argument("--dry-run", action="store_true", help="give the work, time and disk to expect; write nothing")
    options.add_cluster(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from notemill.workflows.build import build
    from notemill.workflows.estimate import estimate_build

    settings = {"model": args.model, "workers": args.workers, "scheduler": args.scheduler}
    if args.dry_run:
        (output.print_json if args.json else _print_estimate)(estimate_build(args.recipe, args.out, **settings))
    else:
        (output.print_json if args.json else summaries.print_build)(build(args.recipe, args.out, **settings))


def _print_estimate(estimate: Estimate) -> None:
    rows = [
        [
            each.source,
            str(each.inputs_to_build),
            str(each.inputs_up_to_date),
            "?" if each.hours is None else summaries.hours(each.hours),
            "?" if each.cpu_s is None else duration(math.ceil(each.cpu_s)),
            "?" if each.n_bytes is None else summaries.size(each.n_bytes),
        ]
        for each in estimate.sources
    ]
    output.print_table(["Source", "Inputs to build", "Up to date", "New tracks", "CPU", "Disk"], rows)
    output.say()
    if estimate.rejects:
        output.say(f"Rejected  {', '.join(f'{count} {reason}' for reason, count in estimate.rejects.items())}")
    workers = counted(estimate.n_workers, "worker")
    output.say(f"Time      about {duration(math.ceil(estimate.wall_s))} on {workers}, after planning")
    free = "" if estimate.free_bytes is None else f", of {summaries.size(estimate.free_bytes)} free"
    lacking = ": it will not fit" if estimate.free_bytes is not None and estimate.n_bytes > estimate.free_bytes else ""
    output.say(f"Disk      about {summaries.size(estimate.n_bytes)}{free}{lacking}")
    output.say(f"Corpus    {estimate.corpus} (a dry run: nothing was written)")
