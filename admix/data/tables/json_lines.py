"""JSON Lines, and a JSON array of records."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

import pyarrow as pa

from admix.data.tables.batches import open_batches
from admix.data.tables.cells import NumberFormat
from admix.data.tables.encoding import line_blocks
from admix.data.tables.names import listed
from admix.data.tables.options import ReadOptions
from admix.data.tables.raw import RawTable, check_memory
from admix.errors import InputError

_REMARK = r"\s*(?://|#|```)"
_START = re.compile(
    rf"(?:{_REMARK}.*\n)*" r'\s*(\{\s*"|\[\s*(\{\s*"|\[|-?[0-9][^\]\n]*,[^\]\n]*\]\s*(\n|$)))'
)
_DOCUMENT = re.compile(rb"\s*(\[\s*([\[{]|$)|\{\s*$)")  # the first line of one JSON value
_ROWS_NAMED_BY, _MOST_ROWS = 1000, 4096
_PARSED_BYTES = 10  # of memory, for each byte of text


def is_json(start: bytes) -> bool:
    """Whatever the encoding, since its marks are all ASCII."""
    return bool(
        _START.match(start.lstrip(b"\xef\xbb\xbf\xff\xfe").replace(b"\0", b"").decode("latin-1"))
    )


def open_json(file: IO[bytes], name: str, numbers: NumberFormat, options: ReadOptions) -> RawTable:
    def lines() -> Iterator[tuple[int, bytes]]:
        file.seek(0)
        return _lines(line_blocks(file, name, options.encoding, []))

    head = [line for _, line in islice(lines(), 2)]
    is_one_object = len(head) == 1 and head[0].lstrip().startswith(b"{")
    is_document = is_one_object or _DOCUMENT.match(head[0])
    whole = _records_in(_document(lines(), name), name) if is_document else None

    def records() -> Iterator[dict[str, Any]]:
        for value in _each_line(lines(), name) if whole is None else whole:
            yield value if isinstance(value, dict) else {"x": value}

    fields = list(
        dict.fromkeys(key for record in islice(records(), _ROWS_NAMED_BY) for key in record)
    )

    def batches(size: int, wanted: list[int]) -> Iterator[pa.RecordBatch]:
        rest, known = records(), set(fields)
        while some := list(islice(rest, min(size, _MOST_ROWS))):
            if options.columns is None and (
                new := {key for record in some for key in record} - known
            ):
                raise InputError(
                    f"{name} has the keys {listed(sorted(new))} only after its first {_ROWS_NAMED_BY:,} "
                    "records. Add them to the first, as null, or choose others with --columns."
                )
            columns = [_column([record.get(fields[j]) for record in some]) for j in wanted]
            yield pa.RecordBatch.from_arrays(columns, [fields[j] for j in wanted])

    return open_batches(name, fields, batches, numbers)


def _lines(blocks: Iterator[bytes]) -> Iterator[tuple[int, bytes]]:
    """With their numbers, and without blanks and remarks."""
    is_remark = re.compile(_REMARK.encode()).match
    numbered = enumerate((line for block in blocks for line in block.splitlines()), 1)
    return ((number, line) for number, line in numbered if line.strip() and not is_remark(line))


def _each_line(lines: Iterator[tuple[int, bytes]], name: str) -> Iterator[Any]:
    for number, line in lines:
        try:
            yield json.loads(line)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{name} line {number} is not JSON ({error}). Correct or remove it."
            ) from None


def _document(lines: Iterator[tuple[int, bytes]], name: str) -> Any:
    text = bytearray(next(lines)[1])
    for number, line in lines:
        text += b"\n" + line
        if number % 2**16 == 0:
            check_memory(name, _PARSED_BYTES * len(text), "JSON Lines")
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON ({error}). Save it again.") from None


def _records_in(document: Any, name: str) -> list[Any]:
    """An array, the one array of records in an object as web services send it, or one record."""
    if isinstance(document, list):
        return document
    nested = [part for part in document.values() if isinstance(part, list | dict)]
    found = [
        part for part in nested if isinstance(part, list) and part and isinstance(part[0], dict)
    ]
    if len(found) == 1 or not nested:
        return found[0] if found else [document]
    raise InputError(
        f"{name} is one JSON object, not a record for each row. With pandas, save it by "
        "to_json(path, orient='records', lines=True)."
    )


def _column(values: list[Any]) -> pa.Array:
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError, UnicodeError):  # such as "n/a" among numbers
        return pa.array(
            [v if v is None or isinstance(v, str) else json.dumps(v) for v in values], pa.string()
        )
