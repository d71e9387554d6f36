"""admix report: the HTML report of a saved model."""

import argparse
import json
from pathlib import Path
from typing import Any

from admix.cli import flags
from admix.cli.messages import say, shown_warnings
from admix.cli.outputs import RunFolder, check_out_file
from admix.cli.plugins import open_model
from admix.cli.reading import PICTURED_ROWS, read_data
from admix.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_saved_model(parser)
    parser.add_argument(
        "data", nargs="*", metavar="DATA", help="default: the files that the run read"
    )
    flags.add_out_file(parser, "report.html beside the model")
    parser.add_argument("--label", metavar="COLUMN", help="known classes to compare with")
    parser.add_argument("--weights", metavar="COLUMN", help="row weights")
    flags.add_reading(parser)


def run(args: argparse.Namespace) -> None:
    saved = Path(args.saved)
    folder = RunFolder(saved if saved.is_dir() else saved.parent)
    out = args.out or folder.report
    check_out_file(out, args.overwrite)
    earlier = {} if args.data else _summary_of(folder)
    args.data = args.data or earlier["files"]

    from admix.fitting.summary import summarize
    from admix.reporting.html import write_report

    with shown_warnings():
        fitted = open_model(args.saved, args.model)
        data = read_data(args, expected=fitted.schema)
        source = fitted.read(data.input)
        if source.n_rows == 0:
            raise InputError("The data has 0 rows. Check that the input holds more than a header.")
        summary = summarize(fitted, source, data.table.label, data.classes)
        summary.update(files=args.data, notices=data.table.notices)
        # The run knew its labels, weights and rivals, unless these flags say otherwise.
        summary.update(
            {"selection": earlier.get("selection")} if args.label or args.weights else earlier
        )
        write_report(out, fitted, summary, data.sample(PICTURED_ROWS)[0])
    say(f"wrote {out}")


def _summary_of(folder: RunFolder) -> dict[str, Any]:
    try:
        summary = dict(json.loads(folder.summary.read_text()))
    except (OSError, ValueError, TypeError):
        summary = {}
    if not summary.get("files") or "-" in summary["files"]:
        raise InputError(
            f"{folder.summary} does not say which files were read. Give DATA after MODEL."
        )
    return summary
