"""`notemill check`."""

import argparse

from notemill.cli import options, output
from notemill.reporting.wording import counted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("corpus", help="a corpus's folder or URL")
    parser.add_argument("--quick", action="store_true", help="decode no audio: skip labels, and find leaks by notes")
    options.add_cluster(parser, default="0")
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from notemill.workflows.check import check

    findings = check(args.corpus, quick=args.quick, workers=args.workers, scheduler=args.scheduler)
    if args.json:
        output.print_json(findings)
    elif findings:
        for finding in findings:
            output.say(f"{finding.kind}: {finding.path}: {finding.problem}.\n  {finding.remedy}.")
        output.say(f"{counted(len(findings), 'finding')}.")
    else:
        checked = "files, schemas and splits" if args.quick else "files, schemas, labels and splits"
        output.say(f"{args.corpus}: its {checked} are sound.")
    return 1 if findings else 0
