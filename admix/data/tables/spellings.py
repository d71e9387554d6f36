"""Columns of numbers that are written with something else: a unit, true and false, or a duration."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from admix.data.tables.arrays import strings
from admix.data.tables.cells import NumberFormat, is_number, quantity
from admix.data.tables.names import listed, shown
from admix.data.tables.raw import Chunk, RawTable, Request, batch_of
from admix.errors import InputError

_TRUTH = {"true": "1", "false": "0", "wahr": "1", "falsch": "0", "vrai": "1", "faux": "0"}
_TRUTH |= {"verdadero": "1", "falso": "0"}
# As pandas and Python write them, and ISO 8601. A clock time alone may be a time of day.
_DURATIONS = (
    re.compile(r"(-?[0-9]+) days?(?:,? \+?([0-9]+):([0-9]{2}):([0-9]{2}(?:\.[0-9]+)?))?"),
    re.compile(r"P(?=.*[0-9])(?:([0-9]+)D)?T(?:([0-9]+)H)?(?:([0-9]+)M)?(?:([0-9.]+)S)?"),
)
_BOOLEAN, _DURATION = "<boolean>", "<duration>"
_MOST_UNITS = 4


class Spelling(NamedTuple):
    """`unit` is the column's own, or one of the two that stand for a kind of value."""

    unit: str

    def digits(self, cell: str) -> str | None:
        """The cell as a plain number, if it is written this way."""
        if self.unit == _BOOLEAN:
            return _TRUTH.get(cell.strip().lower())
        if self.unit == _DURATION:
            return _seconds(cell.strip())
        found = quantity(cell)
        return found.digits if found and is_same_unit(found.unit, self.unit) else None


def with_spellings(source: RawTable) -> RawTable:
    """The table with such columns as numbers, wherever they are asked for as numbers."""
    examined = set(range(source.n_measured, len(source.sample))) - source.categories
    found = {j: own for j in examined if (own := _spelling(source.sample[j], source.numbers))}
    if not found:
        return source
    sample = list(source.sample)
    for j, spelling in found.items():
        sample[j] = [spelling.digits(cell) or _digits_if_quantity(cell) for cell in sample[j]]
    with_units = (sample[j] for j, own in found.items() if own.unit != _DURATION)
    numbers, doubts = source.numbers.settled_by(with_units, source.name)
    plain = replace(source, sample=sample, numbers=numbers, notices=source.notices + doubts)
    plain.units = {j: spelling.unit for j, spelling in found.items()}

    def respelled(job: Callable[[], Chunk], request: Request) -> Chunk:
        chunk = job()
        columns = chunk.cells.columns
        for slot, j in enumerate(request.numeric):
            if j in found and columns[slot].type == pa.string():
                columns[slot] = _as_digits(columns[slot], found[j], plain, j, chunk)
        return replace(chunk, cells=batch_of(columns)) if columns else chunk

    def chunks(request: Request) -> Iterator[Callable[[], Chunk]]:
        return (partial(respelled, job, request) for job in source.chunks(request))

    plain.chunks = chunks
    return plain


def unit_notices(units: dict[str, str]) -> list[str]:
    """From each feature's unit."""
    by_unit: dict[str, list[str]] = {}
    for name, unit in units.items():
        by_unit.setdefault(unit, []).append(name)
    ways = {_BOOLEAN: "as 1 for true and 0 for false", _DURATION: "as durations in seconds"}
    return [
        f"Read {listed(names)} {ways.get(unit, f'as numbers, in {shown(unit)}')}."
        for unit, names in by_unit.items()
    ]


def is_same_unit(first: str, second: str) -> bool:
    return _same(first) == _same(second)


def _spelling(cells: Sequence[str], numbers: NumberFormat) -> Spelling | None:
    if not any(numbers.kind(cell) == "word" for cell in cells[:: len(cells) // 20 + 1]):
        return None
    given = [cell for cell in cells if numbers.kind(cell) != "missing"]
    for spelling in Spelling(_BOOLEAN), Spelling(_DURATION):
        is_clear = spelling.unit == _BOOLEAN or any(":" in cell or "P" in cell for cell in given)
        if is_clear and sum(spelling.digits(cell) is not None for cell in given) >= 0.9 * len(
            given
        ):
            return spelling
    found = [own for cell in given if (own := quantity(cell))]
    units = Counter(_same(own.unit) for own in found)
    # Several unknown endings are more likely the letters of codes, as in the seats 12A and 12B.
    is_measured = len(units) == 1 or (
        len(units) <= _MOST_UNITS and all(own.is_known for own in found)
    )
    if 2 * len(found) <= len(given) or not is_measured:
        return None
    return Spelling(
        next(own.unit for own in found if _same(own.unit) == units.most_common(1)[0][0])
    )


def _as_digits(
    column: pa.Array, spelling: Spelling, table: RawTable, j: int, chunk: Chunk
) -> pa.Array:
    coded, plain = column.dictionary_encode(), []
    for index, cell in enumerate(coded.dictionary.to_pylist()):
        digits = spelling.digits(cell)
        is_amount = quantity(cell) or (
            is_number(cell) and cell.strip("0., ") and table.numbers.kind(cell) == "number"
        )
        if digits is None and is_amount and spelling.unit not in (_BOOLEAN, _DURATION):
            where = table.place(chunk.lines[coded.indices.to_pylist().index(index)])
            name = shown(table.header[j]) if table.header else j + 1
            raise InputError(
                f"{where}, column {name}: {shown(cell)} is not in {shown(spelling.unit)}, as most of the "
                "column is. Mixed units cannot be compared: convert them, or leave it out with --drop."
            )
        is_ours = digits is not None and spelling.unit == _DURATION
        plain.append(
            cell
            if digits is None
            else digits.replace(".", table.numbers.point)
            if is_ours
            else digits
        )
    return strings(plain).take(coded.indices)


def _digits_if_quantity(cell: str) -> str:
    return found.digits if (found := quantity(cell)) else cell


def _seconds(cell: str) -> str | None:
    for pattern in _DURATIONS:
        if match := pattern.fullmatch(cell):
            parts = zip(match.groups(), (86_400, 3600, 60, 1), strict=True)
            return f"{sum(float(part or 0) * size for part, size in parts):.9f}".rstrip("0").rstrip(
                "."
            )
    return None


def _same(unit: str) -> str:
    """Without case, a full stop or a plural. Short units keep their case: mW is not MW."""
    unit = unit.rstrip(".")
    return (
        unit.lower().removesuffix("s")
        if len(unit) > 2
        else {"KG": "kg", "Kg": "kg", "CM": "cm"}.get(unit, unit)
    )
