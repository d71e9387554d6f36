"""Find the header and the first row of data among the first rows of a sheet or text file."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from admix.data.tables.cells import UNIT, NumberFormat, is_number, whole_number
from admix.data.tables.headers import Stacked, stacked_header
from admix.data.tables.names import folded, shown
from admix.data.tables.options import ReadOptions
from admix.errors import InputError

_SAMPLE_ROWS = 1000
_SAMPLE_CELLS = 20_000
_FEWEST_SAMPLE_ROWS = 20
_COLUMNS_EXAMINED = 300
_DIGIT = re.compile("[0-9]")


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass
class Layout:
    header: list[str] | None
    width: int
    least_width: int
    """Rows may stop here, because the columns after it have neither names nor values."""
    first_line: int
    """Where the data start."""
    sample: list[Sequence[str]]
    notices: list[str]
    aside: frozenset[int] = frozenset()


def is_comment(cells: Sequence[str]) -> bool:
    return bool(cells) and cells[0].lstrip().startswith(("#", "```", "//"))


def is_empty(cells: Sequence[str]) -> bool:
    return not any(cell.strip() for cell in cells)


def first_rows(rows: Iterable[Row]) -> list[Row]:
    """Take enough rows to judge a table by, leaving out empty ones."""
    taken, cells = [], 0
    for row in rows:
        if not is_empty(row.cells):
            taken.append(row)
            cells += len(row.cells)
        if len(taken) >= (_SAMPLE_ROWS if cells < _SAMPLE_CELLS else _FEWEST_SAMPLE_ROWS):
            break
    return taken


def usual_width(rows: Sequence[Row]) -> int:
    votes: dict[int, float] = defaultdict(float)
    for _, cells in rows:
        # Rows of data outvote titles, even when there are few of them.
        digits = sum(bool(_DIGIT.search(cell)) for cell in cells[:20]) / len(cells[:20])
        votes[len(cells)] += 0.01 if is_comment(cells) else 0.4 + 0.3 * (bool(digits) + digits)
    return max(votes, key=votes.__getitem__, default=0)


def find_layout(
    rows: list[Row], name: str, unit: str, numbers: NumberFormat, options: ReadOptions
) -> Layout:
    """Lay out a table from its `first_rows`."""
    if not rows:
        after = f" after --skip-rows {options.skip_rows}" if options.skip_rows else ""
        raise InputError(f"{name} is empty{after}.")
    top = _Top(rows, numbers, options)
    if options.header is not False and (stacked := top.stacked_header()) is not None:
        notice = (
            f"{name}: read the first {stacked.n_rows} rows as the header, as survey tools write it."
        )
        layout = top.laid_out(stacked.names, stacked.n_rows, [notice])
        return replace(layout, aside=frozenset(stacked.aside))
    header_at = top.find_header()
    if header_at is None:
        titles = start = top.count_titles()
        top.refuse_ragged_header(titles, name)
    else:
        titles, start = header_at, header_at + 1
    notices = []
    if titles:
        notices.append(
            f"{name}: skipped {titles} {unit}{'s' * (titles > 1)} above the table, starting "
            f"{shown(_joined(rows[0]))}. --skip-rows sets where the table starts."
        )
    header = None if header_at is None else top.names(rows[header_at])
    if header is None and options.header is None:
        notices.append(
            f"{name} seems to have no header: {unit} {rows[start].line} was read as data. "
            "If it holds names, pass --header."
        )
    elif header and options.header is None and any(map(is_number, header)):
        notices.append(
            f"{name}: {unit} {rows[titles].line} was read as the header, although it holds "
            "numbers. If it is data, pass --no-header."
        )
    if header and start < len(rows) and top.is_units(rows[start]):
        notices.append(
            f"{name}: skipped {unit} {rows[start].line}, which holds units "
            f"({shown(_joined(rows[start]))})."
        )
        start += 1
    return top.laid_out(header, start, notices)


def _joined(row: Row) -> str:
    return " ".join(cell.strip() for cell in row.cells if cell.strip())


def _filled_width(cells: Sequence[str]) -> int:
    return next((j + 1 for j in reversed(range(len(cells))) if cells[j].strip()), 0)


def _rough_values(cells: Iterable[str]) -> list[float]:
    plain = (cell.strip().replace(",", ".") for cell in cells)
    return [float(cell) for cell in plain if re.fullmatch(r"-?[0-9]+\.?[0-9]*", cell)]


def _is_monotone(values: Sequence[float]) -> bool:
    return all(a < b for a, b in pairwise(values)) or all(a > b for a, b in pairwise(values))


class _Top:
    """The first rows of a table, and the evidence that they give about each other."""

    def __init__(self, rows: list[Row], numbers: NumberFormat, options: ReadOptions) -> None:
        self.rows, self.numbers, self.options = rows, numbers, options
        self.width = usual_width(rows)
        self.regular = [row for row in rows if len(row.cells) == self.width]
        self.lower = self.regular[len(self.regular) // 2 :]
        self.used = max(_filled_width(row.cells) for row in self.regular)
        examined = range(min(self.width, _COLUMNS_EXAMINED))
        self.filled = [j for j in examined if any(row.cells[j].strip() for row in self.lower)]
        self.numeric = [j for j in self.filled if self._is_numeric(j)]

    def laid_out(self, header: list[str] | None, start: int, notices: list[str]) -> Layout:
        """With the data from the row at `start`."""
        rows, width = self.rows, self.width
        body = [(row.cells + [""] * width)[:width] for row in rows[start:] if self.fits(row)]
        least = max(self.used, _filled_width(header or []))
        sample: list[Sequence[str]] = list(zip(*body, strict=True)) or [()] * width
        return Layout(
            header, width, least, rows[start - 1].line + 1 if start else 0, sample, notices
        )

    def stacked_header(self) -> Stacked | None:
        first = [row.cells for row in self.rows[:3]]
        if len(self.rows) < 5 or any(len(cells) != self.width for cells in first):
            return None
        return stacked_header(first, self.numeric, self.numbers.kind)

    def fits(self, row: Row) -> bool:
        return len(row.cells) >= self.used and _filled_width(row.cells) <= self.width

    def names(self, row: Row) -> list[str] | None:
        """The row as one name per column, if it has the right length for that."""
        cells = row.cells
        if cells[0].startswith("# "):  # As numpy.savetxt writes a header.
            cells = [cells[0][2:], *cells[1:]]
        elif cells[0] == "#" and self.numbers.delimiter == " " and len(cells) != self.width:
            cells = cells[1:]
        if self.fits(Row(row.line, cells)):
            return (cells + [""] * self.width)[: self.width]
        if len(cells) == self.width - 1 and self._starts_with_row_names():
            return ["", *cells]
        return None

    def find_header(self) -> int | None:
        if self.options.header is False:
            return None
        reach = 1 if self.options.skip_rows is not None else len(self.rows)
        best, best_score, sparse_rows = None, 0, 0
        for i, row in enumerate(self.rows[:reach] if self.numeric else []):
            if self.fits(row) and 2 * self._count(row.cells, "number") > len(self.numeric):
                if best is None and self._numbers_are_names(i):
                    return i
                break
            if self.fits(row) and self._count(row.cells, "number") > self._count(row.cells, "word"):
                # Metadata may look like a sparse row of data, but not below a header or at length.
                sparse_rows += 1
                if best_score >= 2 * len(self.filled) + len(self.numeric) or sparse_rows > 10:
                    break
            score = self._header_score(row)
            # Of two adjacent rows of words, the second may be damaged data: that must be an error.
            apart = best is not None and (
                row.line > self.rows[i - 1].line + 1 or is_comment(self.rows[best].cells)
            )
            if score > best_score or (score == best_score and apart):
                best, best_score = i, score
        if best is not None or (self.numeric and not self.options.header):
            return best
        first = self.count_titles()
        if self.names(self.rows[first]) and (self.options.header or not self._recurs(first)):
            return first
        return None

    def count_titles(self) -> int:
        if self.options.skip_rows is not None:
            return 0
        for i, row in enumerate(self.rows):
            words = [cell for cell in row.cells if self.numbers.kind(cell) == "word"]
            filled = sum(bool(cell.strip()) for cell in row.cells)
            if not self.numeric and self.names(row) and 2 * filled > len(self.filled):
                return i
            if not (words or is_comment(row.cells)):
                return i
            alone = filled == 1 and len(self.filled) > 2
            if self.fits(row) and not alone and not row.cells[0].startswith("# "):
                return i
        return 0

    def refuse_ragged_header(self, titles: int, name: str) -> None:
        """Names that do not fit the rows below them mean that the cells are split wrongly."""
        if not titles or self.options.header is False:
            return
        above, first = self.rows[titles - 1 : titles + 1]
        if is_comment(above.cells) or self.fits(above) or self.numbers.delimiter == " ":
            return
        may_be_decimals = (
            self.numbers.delimiter == ","
            and self.width == 2
            and all(re.fullmatch("-?[0-9]+,[0-9]+", ",".join(row.cells)) for row in self.lower)
        )
        if len(above.cells) > 1 or may_be_decimals:
            raise InputError(
                f"{name} line {above.line} has {len(above.cells)} name(s), but line {first.line} "
                f"has {len(first.cells)} cells. Complete the header, skip it with --skip-rows "
                f"{above.line}, or check --delimiter and --decimal."
            )

    def is_units(self, row: Row) -> bool:
        if not self.fits(row) or self._count(row.cells, "number"):
            return False
        cells = [row.cells[j].strip() for j in self.numeric]
        words = [cell for cell in cells if self.numbers.kind(cell) == "word"]
        if not words and "-" in cells:  # "No unit", unless the file marks missing values so.
            others = (other.cells for other in self.regular if other is not row)
            return "-" not in self.numbers.na and not any("-" in other for other in others)
        return 2 * sum(bool(UNIT.fullmatch(word)) for word in words) > len(words)

    def _is_numeric(self, j: int) -> bool:
        kinds = [self.numbers.kind(row.cells[j]) for row in self.lower]
        return kinds.count("number") >= max(1, kinds.count("word"))

    def _count(self, cells: Sequence[str], kind: str) -> int:
        return sum(self.numbers.kind(cells[j]) == kind for j in self.numeric)

    def _header_score(self, row: Row) -> int:
        """How many numeric columns the row would give a name of their own."""
        names = self.names(row)
        if names is None or not (words := self._count(names, "word")):
            return 0
        cells = [names[j].strip() for j in self.numeric if names[j].strip()]
        fractions = sum(is_number(cell) and whole_number(cell) is None for cell in cells)
        filled = sum(bool(names[j].strip()) for j in self.filled)
        if fractions >= words or 2 * filled < len(self.filled):
            return 0
        # Units count for little, but a column may be called "m" or "year".
        return sum(1 if UNIT.fullmatch(cell) else 2 for cell in set(cells)) + 2 * filled

    def _starts_with_row_names(self) -> bool:
        """R writes no name above its row names, which are distinct and never fractions."""
        cells = [row.cells[0] for row in self.regular]
        if any(is_number(cell) and whole_number(cell) is None for cell in cells):
            return False
        if self.width == 2 and all(map(is_number, cells)):  # Or one column with decimal commas.
            return self.numbers.delimiter != "," or cells[:3] == ["1", "2", "3"]
        return len(set(cells)) == len(cells)

    def _recurs(self, i: int) -> bool:
        """Whether most of a row's words come again below it, as data do and names do not."""
        cells = self.names(self.rows[i]) or []
        below = [row.cells for row in self.regular if row.line > self.rows[i].line]
        again = sum(any(row[j] == cells[j] for row in below) for j in self.filled)
        return 2 * again > len(self.filled)

    def _numbers_are_names(self, i: int) -> bool:
        """Whether a row of numbers is a header: years, wavelengths or pandas' 0, 1, 2."""
        cells = self.rows[i].cells
        present = {folded(cell) for cell in cells}
        options = self.options
        named = [*(options.columns or ()), *options.drop, *options.id]
        named += filter(None, (options.label, options.known, options.weights))
        asked = set(map(folded, named))
        if options.header or (asked and asked <= present):
            return True
        values = _rough_values(cells[j] for j in self.numeric)
        below = [[row.cells[j] for j in self.numeric] for row in self.regular[i + 1 : i + 51]]
        if len(values) < 2 or not below or not _is_monotone(values):
            return False
        others = [_rough_values(row)[-len(values) :] for row in below]
        steps = {b - a for a, b in pairwise(values)}
        if len(values) >= 8 and 10 * sum(map(_is_monotone, others)) < len(others):
            return True
        if len(steps) > 1 or not all(value.is_integer() for value in values):
            return False
        data = [value for row in others for value in row]
        if not data:
            return False
        if min(values) >= 1800 and max(values) <= 2200:
            return 2 * sum(1800 <= value <= 2200 for value in data) < len(data)
        counts_columns = steps == {1} and values[0] == 0
        fractional = 2 * sum(not value.is_integer() for value in data) > len(data)
        if counts_columns and (fractional or not cells[0].strip()):
            return True
        if counts_columns and len(values) >= 4:
            return not any(map(_is_monotone, others[:3]))
        return fractional and len(values) >= 3 and (len(values) > 3 or len(values) < len(cells))
