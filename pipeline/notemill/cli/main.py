"""The `notemill` command. Only the command that is asked for is imported, so that help is quick."""

from __future__ import annotations

import argparse
import importlib
import os
import sys
from collections.abc import Sequence

from notemill.errors import NotemillError
from notemill.registry import suggestion
from notemill.version import __version__

# Each is a module of this package with `add_arguments(parser)` and `run(args)`, which may return an exit status.
COMMANDS = {
    "demo": "compose some études, then build, train, evaluate and report",
    "init": "look through a folder and print a recipe for it",
    "run": "build, train, bootstrap and evaluate",
    "build": "build or update a corpus",
    "train": "train a model on a corpus",
    "evaluate": "score a model on a corpus's test split",
    "transcribe": "turn recordings into MIDI, or melody tables",
    "f0": "track the pitch of solo recordings",
    "align": "move a score onto a recording, or a stem onto its mix",
    "notes": "list the notes that sound in a MIDI or label file",
    "check": "verify a corpus's files, labels and splits",
    "report": "write a page to see and hear a corpus",
    "ablate": "measure what each source and augmentation is worth",
    "export": "write a corpus's audio and labels for other trainers",
    "methods": "list the methods and their papers",
    "models": "list the versions of a model",
    "rollback": "make an earlier version of a model the current one",
    "clean": "remove the files that no kept build needs",
}
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    args = _parse(list(sys.argv[1:] if argv is None else argv))
    from notemill.cli import output

    try:
        with output.on_terminal(quiet=args.quiet):
            status: int | None = args.run(args)
            sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        output.fail("Interrupted. Finished work is kept: run the command again to go on.")
        return _INTERRUPTED
    except NotemillError as error:
        output.fail(str(error))
        return error.exit_status
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        output.fail(f"{where}{error.strerror or error}. Put that right, then run the command again.")
        return 1
    return status or 0


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="notemill",
        description="Make labelled audio for music transcription, and train on it.",
        epilog="Start with `notemill demo`. `notemill COMMAND --help` describes a command.",
    )
    parser.add_argument("--version", action="version", version=f"notemill {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    chosen = next((word for word in argv if not word.startswith("-")), None)
    if chosen is not None and chosen not in COMMANDS:
        parser.error(f"there is no command {chosen!r}. {suggestion(chosen, COMMANDS)}")
    for name, summary in COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"notemill.cli.{name}")
            module.add_arguments(command)
            command.add_argument("-q", "--quiet", action="store_true", help="show no progress, only warnings")
            command.set_defaults(run=module.run)
    if not argv:
        parser.print_help(sys.stderr)
        parser.exit(2)
    return parser.parse_args(argv)
