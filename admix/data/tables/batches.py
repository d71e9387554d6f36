"""Tables that come as Arrow batches, from any format that knows its own types."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from admix.data.tables.cells import NumberFormat
from admix.data.tables.names import shown
from admix.data.tables.raw import Chunk, RawTable, Request, batch_of, check_width
from admix.errors import InputError

_CELLS_PER_CHUNK = 2**19
_SAMPLE_CELLS = 20_000
_LISTS = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)
_SECONDS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}

Batches = Callable[[int, list[int]], Iterator[pa.RecordBatch]]
"""From a number of rows and some fields' positions, to batches of about that size with those."""


class _Leaf(NamedTuple):
    """A column of the table: a field, a part of a nested one, or one place in a vector."""

    name: str
    field: int
    path: tuple[str, ...] = ()
    place: int = 0
    length: int = 0  # of the vector; 0 if there is none


def open_batches(
    name: str,
    fields: list[str],
    batches: Batches,
    numbers: NumberFormat,
    categories: Collection[str] = (),
) -> RawTable:
    """The fields named in `categories`, and dictionaries, are no amounts even if they hold digits."""
    check_width(name, len(fields))
    first = next(batches(sample_rows(len(fields)), list(range(len(fields)))), None)
    if first is None:
        return RawTable(name, "row", fields, [()] * len(fields), lambda _: iter(()), numbers)
    leaves = [
        leaf
        for j, column in enumerate(first.columns)
        for leaf in _leaves(_Leaf(fields[j], j), column, name)
    ]
    check_width(name, len(leaves))
    columns = _columns(dict(enumerate(first[: sample_rows(len(leaves))].columns)), leaves, name, 1)
    sample = [sample_of(column) for column in columns]
    text = [
        own for own, column in zip(sample, columns, strict=True) if not _is_numeric(column.type)
    ]
    numbers, notices = numbers.settled_by(text, name)

    def chunks(request: Request) -> Iterator[Callable[[], Chunk]]:
        wanted = [leaves[j] for j in request.columns]
        needed, start = sorted({leaf.field for leaf in wanted}), 1
        size = chunk_rows(
            sum(leaf.field in needed for leaf in leaves) if len(needed) < 100 else len(leaves)
        )
        for whole in batches(size, needed):
            for batch in (whole.slice(at, size) for at in range(0, len(whole), size)):
                found = _columns(dict(zip(needed, batch.columns, strict=True)), wanted, name, start)
                yield partial(chunk_of_columns, found, start, request)
                start += len(batch)

    kinds = [column.type for column in columns]
    return RawTable(
        name,
        "row",
        [leaf.name for leaf in leaves],
        sample,
        chunks,
        numbers,
        notices,
        float32=frozenset(j for j, kind in enumerate(kinds) if kind == pa.float32()),
        categories=frozenset(
            j
            for j, kind in enumerate(kinds)
            if pa.types.is_dictionary(kind) or leaves[j].name in categories
        ),
    )


def open_whole(name: str, table: pa.Table, numbers: NumberFormat) -> RawTable:
    def batches(size: int, fields: list[int]) -> Iterator[pa.RecordBatch]:
        return iter(table.select(fields).to_batches(size))

    return open_batches(name, table.column_names, batches, numbers)


def sample_rows(width: int) -> int:
    return min(1000, max(20, _SAMPLE_CELLS // max(1, width)))


def chunk_rows(width: int) -> int:
    return max(256, _CELLS_PER_CHUNK // max(1, width))


def sample_of(column: pa.Array) -> Sequence[str]:
    return _as_text(column).to_pylist()


def chunk_of_columns(columns: list[pa.Array], first_row: int, request: Request) -> Chunk:
    split = len(request.numeric)
    cells = batch_of([*map(_as_numbers, columns[:split]), *map(_as_text, columns[split:])])
    return Chunk(cells, range(first_row, first_row + len(cells)))


def _leaves(leaf: _Leaf, column: pa.Array, file: str) -> Iterator[_Leaf]:
    if pa.types.is_struct(column.type):
        for part, values in zip(column.type, column.flatten(), strict=True):
            inner = leaf._replace(name=f"{leaf.name}.{part.name}", path=(*leaf.path, part.name))
            yield from _leaves(inner, values, file)
    elif length := _vector_length(column):
        check_width(file, length)
        yield from (
            leaf._replace(name=f"{leaf.name}[{i}]", place=i, length=length) for i in range(length)
        )
    else:
        yield leaf


def _vector_length(column: pa.Array) -> int:
    """That of most lists of numbers; 0 if they vary as lists of things do, or are no such lists."""
    if not _is_list_of_numbers(column.type):
        return 0
    lengths = Counter(pc.list_value_length(column).drop_null().to_pylist())
    usual, count = lengths.most_common(1)[0] if lengths else (0, 0)
    return int(usual) if count >= 0.8 * lengths.total() else 0


def _columns(
    fields: dict[int, pa.Array], leaves: list[_Leaf], file: str, first_row: int
) -> list[pa.Array]:
    columns, matrices = [], dict[tuple[object, ...], np.ndarray]()
    for leaf in leaves:
        column = fields[leaf.field]
        for name in leaf.path:
            is_there = pa.types.is_struct(column.type) and column.type.get_field_index(name) >= 0
            column = pc.struct_field(column, [name]) if is_there else pa.nulls(len(column))
        if leaf.length:
            if (key := (leaf.field, leaf.path)) not in matrices:
                matrices[key] = _matrix(column, leaf, file, first_row).T.copy()
            column = pa.array(matrices[key][leaf.place], from_pandas=True)
        columns.append(column)
    return columns


def _matrix(column: pa.Array, leaf: _Leaf, file: str, first_row: int) -> np.ndarray:
    """A missing vector is a row of gaps."""
    is_given, name = np.asarray(column.is_valid()), shown(leaf.name.rpartition("[")[0])
    if not is_given.any():
        return np.full((len(column), leaf.length), np.nan)
    if not _is_list_of_numbers(column.type):
        raise InputError(
            f"{file}, from row {first_row}: {name} holds other things than vectors of numbers."
        )
    lengths = np.asarray(pc.list_value_length(column).fill_null(leaf.length))
    for row in np.flatnonzero(lengths != leaf.length)[:1]:
        raise InputError(
            f"{file} row {first_row + row}: the vector in {name} has {lengths[row]} values, and the "
            f"others {leaf.length}. Correct it, or make it null."
        )
    values = _as_numbers(column.flatten()).to_numpy(zero_copy_only=False)
    matrix = np.full((len(column), leaf.length), np.nan, values.dtype)
    matrix[is_given] = values.reshape(-1, leaf.length)
    return matrix


def _is_list_of_numbers(kind: pa.DataType) -> bool:
    return any(test(kind) for test in _LISTS) and _is_numeric(kind.value_type)


def _is_numeric(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(kind) for test in (*tests, pa.types.is_duration))


def _as_text(column: pa.Array) -> pa.Array:
    if pa.types.is_duration(column.type) or column.type == pa.float16():
        column = _as_numbers(column)
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    try:
        return column.cast(pa.string()).fill_null("")
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return pa.array(["" if v is None else str(v) for v in column.to_pylist()], pa.string())


def _as_numbers(column: pa.Array) -> pa.Array:
    if column.type in (pa.float32(), pa.float64()):
        return column
    if pa.types.is_duration(column.type):
        return pc.divide(_as_numbers(column.cast(pa.int64())), float(_SECONDS[column.type.unit]))
    if pa.types.is_decimal(column.type):  # The direct cast is not correctly rounded.
        return column.cast(pa.string()).cast(pa.float64())
    return column.cast(pa.float64(), safe=False) if _is_numeric(column.type) else _as_text(column)
