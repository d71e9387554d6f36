"""Write CSV that keeps numbers exact and text inert."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from admix._files import atomic_path
from admix.errors import InputError

Batch = Mapping[str, Sequence[Any] | np.ndarray]

_CELLS_AT_ONCE = 2**19
_FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r])"
_SIGNED_NUMBER = r"^[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
# Semicolons and tabs separate cells in some spreadsheets, so they are quoted too.
_NEEDS_QUOTES = r'[",;\t\r\n]'


def write_csv(destination: str | os.PathLike[str] | TextIO, batches: Iterable[Batch]) -> None:
    """Write batches of named columns as UTF-8 CSV, atomically if `destination` is a path.

    Numbers read back exactly, NaN and None become empty cells, and text that a spreadsheet
    would run as a formula gets a leading apostrophe. A name ending in .gz is compressed.
    """
    if not isinstance(destination, str | os.PathLike):
        _write(lambda data: destination.write(str(data, "utf-8")), batches)
        return
    try:
        with atomic_path(destination) as draft, pa.output_stream(draft) as file:
            _write(file.write, batches)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"Cannot write {os.fspath(destination)}: {reason}.") from error


def _write(emit: Callable[[Any], object], batches: Iterable[Batch]) -> None:
    names: list[str] | None = None
    for batch in batches:
        if names is None:
            names = list(batch)
            emit((",".join(_text_cells(pa.array(names, pa.string())).to_pylist()) + "\n").encode())
        lengths = {len(column) for column in batch.values()}
        if set(batch) != set(names) or len(lengths) != 1:
            raise InputError("Every batch must have the same columns, all of one length.")
        step = max(1, _CELLS_AT_ONCE // len(names))
        for start in range(0, lengths.pop(), step):
            emit(_lines([_cells(batch[name][start : start + step]) for name in names]))


def _cells(values: Sequence[Any] | np.ndarray) -> pa.Array:
    try:
        column = pa.array(values, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError):
        column = pa.array([None if value is None else str(value) for value in values])
    text = column.cast(pa.string()).fill_null("")
    is_number = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    return text if is_number else _text_cells(text)


def _text_cells(text: pa.Array) -> pa.Array:
    runs = pc.and_not(
        pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _SIGNED_NUMBER)
    )
    text = pc.if_else(runs, pc.binary_join_element_wise("'", text, ""), text)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(text, _NEEDS_QUOTES), quoted, text)


def _lines(columns: list[pa.Array]) -> pa.Buffer:
    if len(columns) == 1:  # Readers skip a blank line, which would lose the row.
        columns = [pc.if_else(pc.equal(columns[0], ""), '""', columns[0])]
    columns[-1] = pc.binary_join_element_wise(columns[-1], "\n", "")
    lines = pc.binary_join_element_wise(*columns, ",")
    _, offsets, data = lines.buffers()
    return data[: int(np.frombuffer(offsets, np.int32)[len(lines)])]
