"""Spreadsheets: xlsx through openpyxl, which streams; xls, xlsb and ods through calamine."""

import datetime
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import IO, Any, NamedTuple

from admix.data.tables.cells import NumberFormat, is_number
from admix.data.tables.layout import Layout, Row, find_layout, first_rows, is_empty
from admix.data.tables.names import folded, listed, shown
from admix.data.tables.options import ReadOptions
from admix.data.tables.raw import Chunk, Events, RawTable, Request, chunk_of_rows
from admix.errors import InputError

_CELLS_PER_CHUNK = 2**17


class _Stored(str):
    """The text of a cell that the workbook stores as a number, whose point is never in doubt."""


class Sheet(NamedTuple):
    title: str
    is_visible: bool
    values: Callable[[int], Iterator[Sequence[object]]]  # its rows, after skipping so many


def open_workbook(
    file: IO[bytes], name: str, numbers: NumberFormat, options: ReadOptions, *, is_xlsx: bool = True
) -> RawTable:
    with _reading(name):
        sheets = _xlsx_sheets(file) if is_xlsx else _other_sheets(file)
    sheet, notices = _choose_sheet(sheets, name, options.sheet)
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
    return RawTable(
        name, "row", layout.header, layout.sample, chunks, numbers, notices, aside=layout.aside
    )


def _xlsx_sheets(file: IO[bytes]) -> list[Sheet]:
    import openpyxl

    def values(sheet: Any, skip: int) -> Iterator[Sequence[object]]:
        sheet.reset_dimensions()  # Many writers record a wrong size.
        yield from sheet.iter_rows(min_row=skip + 1, values_only=True)

    book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    return [
        Sheet(own.title, own.sheet_state == "visible", partial(values, own))
        for own in book.worksheets
    ]


def _other_sheets(file: IO[bytes]) -> list[Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    def values(title: str, skip: int) -> Iterator[Sequence[object]]:
        yield from book.get_sheet_by_name(title).to_python(skip_empty_area=False)[skip:]

    book = CalamineWorkbook.from_filelike(file)
    return [
        Sheet(own.name, own.visible == SheetVisibleEnum.Visible, partial(values, own.name))
        for own in book.sheets_metadata
        if own.typ == SheetTypeEnum.WorkSheet
    ]


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
            yield
    except Exception as error:  # A damaged workbook raises whatever its XML leads to.
        raise InputError(
            f"{name} is not a readable workbook ({error}). Save it as xlsx or CSV, with no password."
        ) from error


def _choose_sheet(sheets: list[Sheet], name: str, wanted: str | None) -> tuple[Sheet, list[str]]:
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
    visible = [sheet for sheet in sheets if sheet.is_visible] or sheets
    counts = [
        sum(is_number(cell) for row in first_rows(_rows(sheet, name, 0)) for cell in row.cells)
        for sheet in visible
    ]
    # The first sheet with a table on it: a cover or notes sheet has few numbers.
    enough = min(50, max(counts) / 4)
    chosen = next(sheet for sheet, count in zip(visible, counts, strict=True) if count >= enough)
    titles.remove(chosen.title)
    return chosen, [f"{name}: read sheet {shown(chosen.title)}. --sheet takes {listed(titles)}."]


def _rows(sheet: Sheet, name: str, skip: int) -> Iterator[Row]:
    values, line = sheet.values(skip), skip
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
    if isinstance(value, datetime.timedelta):
        return _text(value.total_seconds())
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
