"""How lines of text divide into records and cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from admix import _limits
from admix.data.tables.cells import is_number, quantity
from admix.data.tables.encoding import count_byte
from admix.data.tables.layout import Row, is_comment, usual_width
from admix.data.tables.options import ReadOptions
from admix.data.tables.raw import check_width
from admix.errors import InputError

WHITESPACE = " "
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "whitespace": WHITESPACE}


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    padded_quotes: bool = False
    """Whether spaces come between a delimiter and an opening quote."""

    def squeeze(self, block: bytes) -> bytes:
        """Reduce whitespace-separated text to one space between cells."""
        if self.delimiter != WHITESPACE or not block:
            return block
        data = np.frombuffer(block, np.uint8)
        gap = (data == ord(" ")) | (data == ord("\t")) | (data == ord("\r"))
        if b'"' in block and count_byte(block, b'"') % 2 == 0:
            gap &= ~np.logical_xor.accumulate(data == ord('"'))
        keep = ~gap | np.r_[False, ~(gap | (data == ord("\n")))[:-1]]
        data, gap = data[keep], gap[keep]
        data[gap] = ord(" ")
        return data[~(gap & np.r_[data[1:] == ord("\n"), True])].tobytes()

    def rows(self, block: bytes, first_line: int) -> Iterator[Row]:
        """Split a squeezed block with the standard library, which takes ragged rows."""
        csv.field_size_limit(max(csv.field_size_limit(), 2 * _limits.MAX_LINE_BYTES))
        reader = csv.reader(
            io.StringIO(block.decode(), newline=""),
            delimiter=self.delimiter,
            skipinitialspace=self.padded_quotes,
        )
        line = first_line
        for cells in reader:
            only_spaces = len(cells) == 1 and cells[0].isspace()
            yield Row(line, [] if only_spaces else cells)
            line = first_line + reader.line_num

    def record_blocks(
        self, blocks: Iterable[bytes], line: int, name: str
    ) -> Iterator[tuple[bytes, range]]:
        """Recut blocks so that none ends inside quotes, and number their lines."""
        rest = b""
        for block in blocks:
            block = rest + block
            cut = self._end_of_records(block)
            block, rest = block[:cut], block[cut:]
            if block:
                lines = range(line, line + count_byte(block, b"\n"))
                yield block, lines
                line = lines.stop
            if len(rest) > _limits.MAX_LINE_BYTES:
                break
        if rest:
            raise InputError(
                f"{name} line {line} opens a quote that is never closed. Close or remove it, "
                "or pass over a title with --skip-rows."
            )

    def _end_of_records(self, block: bytes) -> int:
        if b'"' not in block or count_byte(block, b'"') % 2 == 0:
            return len(block)
        # A quote opens a cell only at the cell's start: 5" is five inches.
        ends = " \t" if self.delimiter == WHITESPACE else re.escape(self.delimiter)
        padding = " *" if self.padded_quotes else ""
        quoted = re.compile(rf'(?<![^{ends}\n]){padding}"[^"]*(?:""[^"]*)*("|\Z)'.encode())
        cut = outside = 0
        for cell in quoted.finditer(block):
            cut = block.rfind(b"\n", outside, cell.start()) + 1 or cut
            if not cell[1]:
                return cut
            outside = cell.end()
        return len(block)


def find_dialect(head: bytes, name: str, options: ReadOptions, hint: str | None) -> Dialect:
    """Choose the delimiter that gives rows of equal length and the most intact numbers."""
    start = head[: _start_length(head)]
    declared = options.delimiter or hint
    if declared:
        candidates = [_DELIMITER_NAMES.get(declared.lower(), declared)]
        if len(candidates[0].encode()) != 1 or candidates[0] in '"\r\n\0':
            raise InputError(
                f"--delimiter takes one ASCII character, 'tab' or 'space', not {declared!r}."
            )
    else:
        in_numbers = () if b'"' in start else (options.decimal, options.thousands)
        candidates = [mark for mark in (",", "\t", ";", "|", WHITESPACE) if mark not in in_numbers]
    dialects = [
        Dialect(mark, mark != WHITESPACE and f'{mark} "'.encode() in start) for mark in candidates
    ]
    if len(start) > _limits.MAX_COLUMNS:
        for dialect in dialects:
            lines = re.sub(rb'"[^"]*"', b"", dialect.squeeze(start)).split(b"\n")
            check_width(name, 1 + max(line.count(dialect.delimiter.encode()) for line in lines))
    if len(dialects) == 1:
        return dialects[0]
    return max(dialects, key=lambda dialect: _fitness(dialect, start))


def _start_length(head: bytes) -> int:
    end = 0
    for lines in range(1000):
        if lines >= 5 and end > 2**15:
            break
        end = head.find(b"\n", end) + 1 or len(head)
    return end


def _fitness(dialect: Dialect, start: bytes) -> float:
    rows = [row for row in dialect.rows(dialect.squeeze(start), 1) if row.cells]
    rows = [row for row in rows if not is_comment(row.cells)] or rows
    width = usual_width(rows)
    if width < 2:
        return 0.0
    regular = [row.cells[:200] for row in rows if len(row.cells) == width]
    in_numbers = sum(
        len(cell.strip()) for row in regular for cell in row if is_number(cell) or quantity(cell)
    )
    numeric = in_numbers / max(1, sum(len(c.strip()) for row in rows for c in row.cells[:200]))
    fitness = len(regular) / len(rows) * (0.1 + numeric)
    if len(rows[0].cells) == width:
        fitness *= 1.2
    # Spaces also occur within names, dates and addresses, so they have to win clearly.
    return fitness / 1.6 if dialect.delimiter == WHITESPACE else fitness
