"""Format columns as lines of CSV that keep numbers exact and text inert."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from admix.data.tables.arrays import numbers, strings
from admix.errors import InputError

_CELLS_AT_ONCE, _FEW = 2**19, 10_000
_FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r])"
_SIGNED_NUMBER = r"^[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
# Semicolons and tabs separate cells in some spreadsheets, so they are quoted too.
_NEEDS_QUOTES = r'[",;\t\r\n]'
_NOTHING, _APOSTROPHE, _QUOTE, _COMMA, _NEWLINE = strings(["", "'", '"', ",", "\n"])


def csv_pieces(batches: Iterable[Mapping[str, Sequence[Any] | np.ndarray]]) -> Iterator[pa.Buffer]:
    """Yield the header and then the rows, as pieces of UTF-8."""
    names: list[str] | None = None
    for batch in batches:
        lengths = {len(column) for column in batch.values()}
        if set(batch) != set(names or batch) or len(lengths) != 1:
            raise InputError("Every batch must have the same columns, all of one length.")
        if names is None:
            names = list(batch)
            yield pa.py_buffer((",".join(_cells(names).to_pylist()) + "\n").encode())
        step = max(1, _CELLS_AT_ONCE // len(names))
        for start in range(0, lengths.pop(), step):
            yield _lines([_cells(batch[name][start : start + step]) for name in names])


def _cells(values: Sequence[Any] | np.ndarray) -> pa.Array:
    try:
        column = _array(values)
    except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError):
        column = pa.array([None if value is None else str(value) for value in values])
    text = column.cast(pa.string()).fill_null(_NOTHING)
    is_number = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    return text if is_number else _text_cells(text)


def _array(values: Sequence[Any] | np.ndarray) -> pa.Array:
    if type(values) is np.ndarray and values.dtype in (np.int64, np.float32, np.float64):
        return numbers(values)
    if isinstance(values, list) and len(values) <= _FEW and all(type(v) is str for v in values):
        return strings(values)
    return pa.array(values, from_pandas=True)


def _text_cells(text: pa.Array) -> pa.Array:
    runs = pc.and_not(
        pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _SIGNED_NUMBER)
    )
    text = pc.if_else(runs, pc.binary_join_element_wise(_APOSTROPHE, text, _NOTHING), text)
    quoted = pc.binary_join_element_wise(
        _QUOTE, pc.replace_substring(text, '"', '""'), _QUOTE, _NOTHING
    )
    return pc.if_else(pc.match_substring_regex(text, _NEEDS_QUOTES), quoted, text)


def _lines(columns: list[pa.Array]) -> pa.Buffer:
    if len(columns) == 1:  # Readers skip a blank line, which would lose the row.
        columns = [pc.if_else(pc.equal(columns[0], ""), '""', columns[0])]
    columns[-1] = pc.binary_join_element_wise(columns[-1], _NEWLINE, _NOTHING)
    lines = pc.binary_join_element_wise(*columns, _COMMA)
    _, offsets, data = lines.buffers()
    return data[: int(np.frombuffer(offsets, np.int32)[len(lines)])]
