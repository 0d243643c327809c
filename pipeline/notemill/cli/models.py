"""`notemill models`."""

import argparse

from notemill.cli import options, output, summaries


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="a model's folder or URL")
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from notemill.workflows.promotion import model_versions

    found = model_versions(args.model)
    if args.json:
        output.print_json(found)
        return
    rows = [
        [
            *(text or "-" for text in (each.model_id, each.status, each.created, each.method, each.build_id)),
            "-" if each.train_hours is None else summaries.hours(each.train_hours),
            "-" if each.headline is None else f"{100 * each.headline:.1f}",
        ]
        for each in found
    ]
    header = ["Version", "Status", "Created", "Method", "Build", "Trained on", "Validation"]
    output.print_table(header, rows, text_columns=5)
