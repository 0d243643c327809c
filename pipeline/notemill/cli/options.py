"""Options that several commands share."""

import argparse


def add_cluster(parser: argparse.ArgumentParser, *, default: str = "one a core") -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=int, metavar="N", help=f"start N local Dask workers, or with 0 none (default: {default})"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="use the Dask cluster at this address")


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def add_model(parser: argparse.ArgumentParser, use: str) -> None:
    parser.add_argument("--model", help=f"the model {use} (default: the starter model)")
