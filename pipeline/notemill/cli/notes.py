"""`notemill notes`: the notes that sound in a MIDI, label or MusicXML file."""

from __future__ import annotations

import argparse
import logging
import sys

from notemill.cli import output

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a MIDI, TSV, CSV, TXT, JAMS or MusicXML file")
    parser.add_argument("--json", action="store_true", help="print JSON, with key releases, velocities and programs")


def run(args: argparse.Namespace) -> None:
    from notemill.formats.notes import notes_and_repairs

    notes, repairs = notes_and_repairs(args.file)
    for repair in repairs:
        log.warning("%s: %s", args.file, repair)
    if not len(notes):
        log.warning("%s: no pitched note sounds in it", args.file)
    if args.json:
        columns = {name: values.tolist() for name, values in notes.columns().items() if name != "confidence"}
        output.print_json([dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)])
        return
    print("# onset\toffset\tnote")
    rows = zip(notes.onset_s.tolist(), notes.offset_s.tolist(), notes.pitch.tolist(), strict=True)
    sys.stdout.writelines(f"{onset_s:.6f}\t{offset_s:.6f}\t{pitch}\n" for onset_s, offset_s, pitch in rows)
