"""Delimited text. pyarrow parses each block; the csv module takes the irregular ones."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from admix.data.tables.cells import NumberFormat, is_number
from admix.data.tables.dialect import Dialect, find_dialect
from admix.data.tables.encoding import line_blocks
from admix.data.tables.layout import Layout, Row, find_layout, first_rows, is_comment, is_empty
from admix.data.tables.names import shown
from admix.data.tables.options import ReadOptions
from admix.data.tables.raw import Chunk, Events, RawTable, Request, chunk_of_rows
from admix.errors import InputError

Block = tuple[bytes, range]

_EXCEL_HINT = re.compile(rb'"?sep=(.)"?[,;\t]*\r?\n', re.I)
# Rarer spellings make pyarrow give up on numbers, and the block is read as text.
_COMMON_MISSING = ["", "NA", "N/A", "n/a", "NULL", "null", "None", "?", "#N/A"]


def open_text(file: IO[bytes], name: str, numbers: NumberFormat, options: ReadOptions) -> RawTable:
    notices: list[str] = []
    line = 1 + (options.skip_rows or 0)
    blocks = _without_lines(line_blocks(file, name, options.encoding, notices), line - 1)
    head = next(blocks, b"")
    if hint := _EXCEL_HINT.match(head):
        head, line = head[hint.end() :], line + 1
    dialect = find_dialect(head, name, options, hint[1].decode() if hint else None)
    records = dialect.record_blocks(chain([head], blocks), line, name)
    head, lines = next(records, (b"", range(line, line)))

    numbers = replace(numbers, delimiter=dialect.delimiter)
    rows = first_rows(dialect.rows(dialect.squeeze(head), line))
    layout = find_layout(rows, name, "line", numbers, options)
    numbers, doubts = numbers.settled_by(layout.sample, name)
    notices += layout.notices + doubts
    above = max(0, layout.first_line - line)
    if any("\n" in cell for row in rows if row.line < layout.first_line for cell in row.cells):
        above = next((row.line - line for row in rows if row.line >= layout.first_line), len(lines))
    body = chain([(next(_without_lines([head], above), b""), lines[above:])], records)

    def chunks(request: Request) -> Iterator[Callable[[], Chunk]]:
        parser = _Parser(name, dialect, layout, numbers, request)
        for (block, lines), is_last in _marking_last(body, dialect):
            yield partial(parser.parse, block, lines, is_last)

    return RawTable(
        name, "line", layout.header, layout.sample, chunks, numbers, notices, aside=layout.aside
    )


def _without_lines(blocks: Iterable[bytes], count: int) -> Iterator[bytes]:
    for block in blocks:
        if count:
            *skipped, block = block.split(b"\n", count)
            count -= len(skipped)
        if block:
            yield block


def _marking_last(blocks: Iterable[Block], dialect: Dialect) -> Iterator[tuple[Block, bool]]:
    """Mark the last block with data in it, and the empty ones after it."""
    filler = re.compile(rf'[\s"{re.escape(dialect.delimiter)}]*'.encode())
    held: list[Block] = []
    for block in blocks:
        if not filler.fullmatch(block[0]):
            yield from ((earlier, False) for earlier in held)
            held = []
        if block[0]:
            held.append(block)
    yield from ((block, True) for block in held)


class _Parser:
    def __init__(
        self, name: str, dialect: Dialect, layout: Layout, numbers: NumberFormat, request: Request
    ) -> None:
        self.name, self.dialect, self.layout, self.request = name, dialect, layout, request
        self.read_options = arrow_csv.ReadOptions(
            column_names=[str(j) for j in range(layout.width)], use_threads=False, block_size=2**30
        )
        self.parse_options = arrow_csv.ParseOptions(
            delimiter=dialect.delimiter, newlines_in_values=True
        )
        as_text = {str(j): pa.string() for j in request.columns}
        as_numbers = as_text | {str(j): pa.float64() for j in request.numeric}
        self.attempts = [
            arrow_csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=[*_COMMON_MISSING, *numbers.na],
                decimal_point=numbers.point,
                check_utf8=False,
            )
            for types in (as_numbers, as_text)
        ]

    def parse(self, block: bytes, lines: range, is_last: bool) -> Chunk:
        block = self.dialect.squeeze(block)
        cells = None if self.dialect.padded_quotes else self._parse_regular(block)
        if cells is not None and len(cells) == len(lines) and not self._has_gap(block, cells):
            return Chunk(cells, lines)
        return self._parse_irregular(block, lines, is_last)

    def _parse_regular(self, block: bytes) -> pa.RecordBatch | None:
        for convert_options in self.attempts:
            with suppress(pa.ArrowInvalid):
                table = arrow_csv.read_csv(
                    pa.BufferReader(block), self.read_options, self.parse_options, convert_options
                )
                return table.combine_chunks().to_batches()[0] if len(table) else None
        return None

    def _has_gap(self, block: bytes, cells: pa.RecordBatch) -> bool:
        """Whether some line is nothing but delimiters and spaces."""
        first = cells.column(0)
        if first.type == pa.float64() and not first.null_count:
            return False
        data = np.frombuffer(block, np.uint8)
        content = (data > ord(" ")) & (data != ord('"')) & (data != ord(self.dialect.delimiter))
        starts = np.r_[0, np.flatnonzero(data[:-1] == ord("\n")) + 1]
        return not (content[starts].all() or np.logical_or.reduceat(content, starts).all())

    def _parse_irregular(self, block: bytes, lines: range, is_last: bool) -> Chunk:
        width = self.layout.width
        rows = list(self.dialect.rows(block, lines.start))
        events: Events = {}
        kept: list[Row] = []
        # A lone "" is how CSV writers mark a missing value in a table of one column.
        filled = [
            row.line for row in rows if not is_empty(row.cells) or width == len(row.cells) == 1
        ]
        end = max(filled, default=0) if is_last else lines.stop
        for line, cells in rows:
            event = None
            if not cells:
                event = "Skipped {n} blank line(s)" if line < end else None
            elif width > 1 and is_empty(cells):
                event = "Skipped {n} row(s) of empty cells"
                if line < end and self.request.keep_empty_rows and len(cells) == width:
                    event = "Kept {n} row(s) of empty cells as rows with every value missing"
                    kept.append(Row(line, cells))
            elif len(cells) >= self.layout.least_width and is_empty(cells[width:]):
                if len(rows) < len(lines):
                    self._refuse_swallowed_rows(line, cells)
                kept.append(Row(line, cells + [""] * (width - len(cells))))
            elif is_comment(cells) and not any(map(is_number, cells[1:2])):
                event = "Skipped {n} comment line(s)"
            else:
                raise InputError(
                    f"{self.name} line {line} has {len(cells)} cell(s) where the table has "
                    f"{width}: {shown(self.dialect.delimiter.join(cells))}. Correct or remove "
                    "that line, or check --delimiter and --skip-rows."
                )
            if event:
                events.setdefault(event, []).append(line)
        return chunk_of_rows(
            [row.cells for row in kept], [row.line for row in kept], self.request, events
        )

    def _refuse_swallowed_rows(self, line: int, cells: list[str]) -> None:
        for cell in cells:
            for inner in cell.split("\n")[1:]:
                parts = inner.split(self.dialect.delimiter)
                if len(parts) == self.layout.width > 1 and 2 * sum(map(is_number, parts)) >= len(
                    parts
                ):
                    raise InputError(
                        f"{self.name} line {line} opens a quote that takes in the rows below it. "
                        "Close or remove the quote."
                    )
