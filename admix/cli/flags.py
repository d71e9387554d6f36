"""Flags that several commands share, and their value types."""

import argparse
import json
from typing import Any

_MOST_CANDIDATES = 10_000


def names(text: str) -> list[str]:
    """Comma-separated names; quote one that holds a comma."""
    import csv

    return [
        name.strip() for name in next(csv.reader([text], skipinitialspace=True), []) if name.strip()
    ]


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text)


def counts(text: str) -> list[int]:
    """3, 2-6 or 2,4,8."""
    found: list[int] = []
    for part in text.replace("..", "-").replace(":", "-").split(","):
        first, _, last = part.strip().partition("-")
        if not (
            first.isdecimal()
            and (last or first).isdecimal()
            and 1 <= int(first) <= int(last or first)
        ):
            raise argparse.ArgumentTypeError(f"{text!r} is not like 3, 2-6 or 2,4,8, from 1 up")
        if int(last or first) - int(first) > _MOST_CANDIDATES:
            raise argparse.ArgumentTypeError(f"{text!r} is too wide a range")
        found += range(int(first), int(last or first) + 1)
    return found


def setting(text: str) -> tuple[str, Any]:
    """NAME=VALUE, with the value read as JSON if it is JSON, and as text otherwise."""
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    try:
        return name.replace("-", "_"), json.loads(
            value.lower() if value in ("True", "False") else value
        )
    except ValueError:
        return name.replace("-", "_"), value


def temperatures(text: str) -> list[float]:
    """One value, a comma-separated list, or START:END:STEPS spaced evenly."""
    try:
        if text.count(":") != 2:
            return [float(part) for part in text.split(",")]
        start, end, steps = text.split(":")
        count = min(positive(steps), 10**6)
        return [
            float(start) + (float(end) - float(start)) * (i + 1 == count or i / (count - 1))
            for i in range(count)
        ]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 0.5, 4,2,1 or 4:1:20") from None


def add_reading(parser: argparse.ArgumentParser) -> Any:
    """How files are read. Returns the group, for commands that add to it."""
    group = parser.add_argument_group("reading files (all detected unless given)")
    add = group.add_argument
    add("--encoding", help="such as utf-8 or cp1252")
    add("--delimiter", metavar="CHAR", help="between cells")
    add("--decimal", metavar="CHAR", help="the decimal mark, . or ,")
    add("--thousands", metavar="CHAR", help="the thousands separator")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row has names")
    add("--skip-rows", type=int, metavar="N", help="lines above the table")
    add("--sheet", help="the worksheet of a workbook, or the layer or embedding of an h5ad file")
    add("--na", action="append", default=[], metavar="TEXT", help="another spelling of missing")
    add("--keep-totals", action="store_true", help="read last rows that sum up the others as data")
    add("--value-codes", action="store_true", help="read labelled SPSS or Stata values as numbers")
    add("--dtype", choices=["float32", "float64"], help="the precision to work in")
    return group


def add_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data",
        nargs="+",
        metavar="DATA",
        help="text, spreadsheet, SPSS, Stata, SAS, JSON Lines, Parquet, Feather, .npy, .mtx or h5ad "
        "files; - for standard input; a folder of Parquet parts or of images; or torchvision:NAME:ROOT",
    )


def add_columns(parser: argparse.ArgumentParser) -> Any:
    """What the columns are for. Returns the group, for commands that add to it."""
    listed: dict[str, Any] = {"type": names, "action": "extend"}
    columns = parser.add_argument_group("columns (lists are comma-separated)")
    add = columns.add_argument
    add("--label", metavar="COLUMN", help="known classes to compare with; never used in the fit")
    add("--columns", **listed, help="use only these")
    add("--drop", **listed, default=[], metavar="COLUMNS", help="leave these out")
    add_ids(columns)
    add("--weights", metavar="COLUMN", help="row weights")
    add("--categorical", **listed, default=[], metavar="COLUMNS", help="fit these as categories")
    return columns


def add_ids(group: Any) -> None:
    group.add_argument(
        "--id",
        type=names,
        action="extend",
        default=[],
        metavar="COLUMNS",
        help="copy these to the output",
    )


def add_saved_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("saved", metavar="MODEL", help="a model.safetensors, or its run folder")
    parser.add_argument("--model", metavar="FILE.py", help="the file defining its custom family")


def add_out_file(parser: argparse.ArgumentParser, default: str = "standard output") -> None:
    parser.add_argument("--out", metavar="FILE", help=f"where to write (default: {default})")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")


def add_run_folder(parser: argparse.ArgumentParser) -> Any:
    parser.set_defaults(find_id=True)
    group = parser.add_argument_group("output")
    group.add_argument(
        "--out", metavar="DIR", help="the run's folder (default: a new one in runs/)"
    )
    group.add_argument("--overwrite", action="store_true", help="replace an earlier run in it")
    group.add_argument(
        "--json", action="store_true", help="print the summary as JSON, and only that"
    )
    return group
