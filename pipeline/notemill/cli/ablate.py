"""`notemill ablate`."""

import argparse
import tomllib
from typing import Any

from notemill.cli import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recipe", help="a TOML recipe")
    parser.add_argument(
        "--out",
        required=True,
        metavar="DIR",
        help="the folder or URL for the results; that of a `run` lends its shards",
    )
    parser.add_argument(
        "--only", action="append", metavar="NAME", help="leave out only this source or augmentation; may be repeated"
    )
    parser.add_argument(
        "--split", choices=("validation", "test"), default="test", help="where to score (default: test)"
    )
    parser.add_argument(
        "--train",
        action="append",
        type=_parameter,
        default=[],
        metavar="KEY=VALUE",
        help="overrule a key of [train], as in landmarks=200 for a quicker model; may be repeated",
    )
    parser.add_argument(
        "--model", help="the model that labels scored and unlabeled sources (default: the run's, or the starter model)"
    )
    options.add_cluster(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from notemill.reporting.worth import HEADER, caption, table_rows
    from notemill.workflows.ablate import ablate

    names = ("only", "split", "model", "workers", "scheduler")
    result = ablate(args.recipe, args.out, parameters=dict(args.train), **{name: getattr(args, name) for name in names})
    if args.json:
        output.print_json(result)
    else:
        output.print_table(HEADER, table_rows(result), text_columns=2)
        output.say(f"\n{caption(result)}\nThe table and its plot are ablation.md and ablation.png in {args.out}.")


def _parameter(text: str) -> tuple[str, Any]:
    key, is_pair, value = text.partition("=")
    if not is_pair:
        raise argparse.ArgumentTypeError(f"write {text!r} as KEY=VALUE, as in landmarks=200")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value
