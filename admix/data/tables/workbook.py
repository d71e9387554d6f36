"""Excel workbooks, through openpyxl."""

import datetime
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import IO, Any

from admix.data.tables.cells import NumberFormat, is_number
from admix.data.tables.layout import Layout, Row, find_layout, first_rows, is_empty
from admix.data.tables.names import folded, listed, shown
from admix.data.tables.options import ReadOptions
from admix.data.tables.raw import Chunk, Events, RawTable, Request, chunk_of_rows
from admix.errors import InputError

_CELLS_PER_CHUNK = 2**17


class _Stored(str):
    """The text of a cell that the workbook stores as a number, whose point is never in doubt."""


def open_workbook(
    file: IO[bytes], name: str, numbers: NumberFormat, options: ReadOptions
) -> RawTable:
    import openpyxl

    with _reading(name):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    sheet, notices = _choose_sheet(book.worksheets, name, options.sheet)
    rows = first_rows(_rows(sheet, name, options.skip_rows or 0))
    width = max((len(row.cells) for row in rows), default=0)
    rows = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    layout = find_layout(rows, name, "row", numbers, options)
    typed = [["0" if isinstance(c, _Stored) else c for c in column] for column in layout.sample]
    numbers, doubts = numbers.settled_by(typed, name)
    numbers = replace(numbers, decimal=numbers.point)

    def chunks(request: Request) -> Iterator[Callable[[], Chunk]]:
        body = _rows(sheet, name, max(layout.first_line, rows[0].line) - 1)
        return _chunks(body, name, layout, numbers.point, request)

    notices += layout.notices + doubts
    return RawTable(name, "row", layout.header, layout.sample, chunks, numbers, notices)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
            yield
    except Exception as error:  # A damaged workbook raises whatever its XML leads to.
        raise InputError(
            f"{name} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from error


def _choose_sheet(sheets: list[Any], name: str, wanted: str | None) -> tuple[Any, list[str]]:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        for sheet in sheets:
            if folded(sheet.title) == folded(wanted):
                return sheet, []
        if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
            return sheets[int(wanted) - 1], []
        raise InputError(f"{name} has no sheet {shown(wanted)}. --sheet takes {listed(titles)}.")
    if not sheets:
        raise InputError(f"{name} has no worksheet.")
    if len(sheets) == 1:
        return sheets[0], []
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    counts = [
        sum(is_number(cell) for row in first_rows(_rows(sheet, name, 0)) for cell in row.cells)
        for sheet in visible
    ]
    # The first sheet with a table on it: a cover or notes sheet has few numbers.
    enough = min(50, max(counts) / 4)
    chosen = next(sheet for sheet, count in zip(visible, counts, strict=True) if count >= enough)
    titles.remove(chosen.title)
    return chosen, [f"{name}: read sheet {shown(chosen.title)}. --sheet takes {listed(titles)}."]


def _rows(sheet: Any, name: str, skip: int) -> Iterator[Row]:
    sheet.reset_dimensions()  # Many writers record a wrong size.
    values = sheet.iter_rows(min_row=skip + 1, values_only=True)
    line = skip
    while True:
        with _reading(name):
            row = next(values, None)
        if row is None:
            return
        line += 1
        cells = [_text(value) for value in row]
        while cells and not cells[-1].strip():
            cells.pop()
        yield Row(line, cells)


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return _Stored(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def _chunks(
    body: Iterator[Row], name: str, layout: Layout, point: str, request: Request
) -> Iterator[Callable[[], Chunk]]:
    rows: list[list[str]] = []
    lines: list[int] = []
    events: Events = {}
    gap = None
    for line, cells in body:
        if is_empty(cells):
            gap = gap or line
            continue
        if gap:
            events.setdefault("Skipped {n} empty row(s)", []).extend(range(gap, line))
            gap = None
        if len(cells) > layout.width:
            raise InputError(
                f"{name} row {line} has {shown(cells[-1])} to the right of the table. "
                "Remove it, or give its column a name."
            )
        if point != ".":
            cells = [c.replace(".", point) if isinstance(c, _Stored) else c for c in cells]
        rows.append(cells + [""] * (layout.width - len(cells)))
        lines.append(line)
        if len(rows) * layout.width >= _CELLS_PER_CHUNK:
            yield partial(chunk_of_rows, rows, lines, request, events)
            rows, lines, events = [], [], {}
    yield partial(chunk_of_rows, rows, lines, request, events)
