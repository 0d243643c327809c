"""`notemill run`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from notemill.cli import options, output, summaries

if TYPE_CHECKING:
    from notemill.workflows.run import RunResult


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recipe", help="a TOML recipe")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder or URL for DIR/corpus and DIR/model")
    parser.add_argument(
        "--model", help="a model to label scored and unlabeled sources in round 0 (default: they join in round 1)"
    )
    options.add_cluster(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from notemill.workflows import run as workflow

    result = workflow.run(args.recipe, args.out, model=args.model, workers=args.workers, scheduler=args.scheduler)
    (output.print_json if args.json else print_run)(result)


def print_run(result: RunResult) -> None:
    summaries.print_build(result.build)
    summaries.print_training(result.training)
    if len(result.rounds) > 1:
        rows = [
            [
                str(each.number),
                "yes" if each.kept else "no",
                *(summaries.hours(each.train_hours.get(origin, 0)) for origin in ("aligned", "pseudo")),
                "" if each.validation is None else f"{100 * each.validation:.2f}",
            ]
            for each in result.rounds
        ]
        output.say()
        output.print_table(["Round", "Kept", "Aligned", "Pseudo", "Validation"], rows, text_columns=2)
    if result.evaluation:
        output.say()
        summaries.print_evaluation(result.evaluation)
