"""admix cluster: from a raw table to its groups, with a verdict on each."""

import argparse
import json
import time

from admix.cli import flags
from admix.cli.messages import say, shown_warnings
from admix.cli.outputs import RunFolder, assignments, with_row_numbers
from admix.cli.reading import PICTURED_ROWS, read_data


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s DATA... [-k K] [--label COLUMN] [--out DIR] [options]"
    flags.add_data(parser)
    add = parser.add_argument
    add("-k", "--n-clusters", dest="k", type=flags.positive, metavar="K", help="default: find it")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    flags.add_columns(parser).add_argument(
        "--kind",
        type=_column_and_kind,
        action="append",
        default=[],
        metavar="COLUMN=KIND",
        help="overrule a column's kind: continuous, count, rating, binary, categorical, identifier "
        "or ignored",
    )
    flags.add_run_folder(parser)
    flags.add_reading(parser)
    parser.set_defaults(find_categories=True)


def run(args: argparse.Namespace) -> None:
    started, folder = (
        time.monotonic(),
        RunFolder.claim(args.out, args.data, overwrite=args.overwrite),
    )
    from admix.clustering.result import ESTIMATOR
    from admix.clustering.table import as_fitted, cluster
    from admix.data.tables import write_csv
    from admix.fitting.model_files import Saved, save
    from admix.fitting.summary import summarize
    from admix.reporting.progress import ProgressBar
    from admix.reporting.text import format_summary

    kinds = dict(args.kind)
    coded = [*args.categorical, *(name for name, kind in args.kind if kind == "categorical")]
    with shown_warnings() as warned:
        data = read_data(args, categorical=coded)
        kinds = (
            dict.fromkeys((name for name in args.categorical if name != "*"), "categorical") | kinds
        )
        with ProgressBar() as bar:
            bar.describe("Looking for groups")
            fitted = cluster(data.input, args.k, args.seed, kinds)
        data = data._replace(input=as_fitted(data.input, fitted))
        summary = summarize(fitted, data.input.source, data.table.label, data.classes)
        seconds = time.monotonic() - started
        summary.update(
            files=args.data, notices=data.table.notices, warnings=warned, seconds=seconds
        )
        arguments = {"n_clusters": args.k, "random_state": args.seed, "column_kinds": kinds or None}
        save(folder.model, Saved(fitted, ESTIMATOR, arguments))
        write_csv(folder.assignments, with_row_numbers(assignments(fitted, data), data))
        folder.write_summary(summary)
        folder.write_tables({})
        for stale in folder.checkpoint, *folder.events():
            stale.unlink(missing_ok=True)  # They describe the run that --overwrite has replaced.
        folder.write_pictures(fitted, summary, data.sample(PICTURED_ROWS)[0])
    print(json.dumps(summary) if args.json else format_summary(summary), flush=True)
    say(f"wrote {folder.path}; open {folder.report} to see the clusters.")


def _column_and_kind(text: str) -> tuple[str, str]:
    name, equals, kind = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not like year=ignored")
    return name, kind.strip().lower()
