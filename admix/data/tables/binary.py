"""Files that know their own types: Parquet and .npy."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import IO

import numpy as np
import pyarrow as pa

from admix._cpus import within_quota
from admix.data.tables.cells import NumberFormat
from admix.data.tables.raw import Chunk, RawTable, Request, batch_of, check_width
from admix.errors import InputError

_CELLS_PER_CHUNK = 2**19
_SAMPLE_CELLS = 20_000


def open_parquet(file: IO[bytes], name: str, numbers: NumberFormat) -> RawTable:
    import pyarrow.parquet as pq

    reader = pq.ParquetFile(file, buffer_size=2**16, pre_buffer=False)
    schema = reader.schema_arrow
    header = schema.names
    check_width(name, len(header))
    # Arrow's pool is sized by the machine, and is the whole program's to resize.
    batches = partial(
        reader.iter_batches, use_threads=within_quota(pa.cpu_count()) == pa.cpu_count()
    )
    first = next(batches(_sample_rows(len(header))), None)
    sample: list[Sequence[str]] = [()] * len(header)
    if first is not None:
        sample = [_sample(column) for column in first.columns]
    text = [sample[j] for j, kind in enumerate(schema.types) if not _is_numeric(kind)]
    numbers, notices = numbers.settled_by(text, name)

    def chunks(request: Request) -> Iterator[Callable[[], Chunk]]:
        names = [header[j] for j in request.columns]
        # Columns are selected by name, which works only if names are distinct and plain.
        by_name = len(set(header)) == len(header) and not any(map(pa.types.is_nested, schema.types))
        start = 1
        for batch in batches(_chunk_rows(len(names)), columns=names if by_name else None):
            columns = batch.select(names if by_name else request.columns).columns
            yield partial(_chunk, columns, start, request)
            start += len(batch)

    float32 = frozenset(j for j, kind in enumerate(schema.types) if kind == pa.float32())
    return RawTable(name, "row", header, sample, chunks, numbers, notices, float32)


def open_npy(file: IO[bytes], name: str, numbers: NumberFormat) -> RawTable:
    array = _map_npy(file, name)
    fields = array.dtype.names
    width = len(fields) if fields else array.shape[1]

    def column(j: int, start: int, stop: int) -> pa.Array:
        values = array[fields[j]][start:stop, 0] if fields else array[start:stop, j]
        too_wide = values.dtype.kind == "f" and values.itemsize > 8
        return pa.array(values.astype("f8" if too_wide else values.dtype.newbyteorder("=")))

    def chunks(request: Request) -> Iterator[Callable[[], Chunk]]:
        step = _chunk_rows(width)
        for start in range(0, len(array), step):
            columns = [column(j, start, start + step) for j in request.columns]
            yield partial(_chunk, columns, start + 1, request)

    types = [array.dtype[field] for field in fields] if fields else [array.dtype] * width
    float32 = frozenset(j for j, kind in enumerate(types) if kind.str[1:] == "f4")
    numbers = replace(numbers, decimal=numbers.point)
    if fields:
        sample = [_sample(column(j, 0, _sample_rows(width))) for j in range(width)]
        return RawTable(name, "row", list(fields), sample, chunks, numbers, [], float32)
    # Every column of a plain array is a feature, so its values need no examining.
    zeros: list[Sequence[str]] = [("0",) * min(1, len(array))] * width
    return RawTable(name, "row", None, zeros, chunks, numbers, [], float32, array)


def _map_npy(file: IO[bytes], name: str) -> np.ndarray:
    formats = np.lib.format
    try:
        is_first_version = formats.read_magic(file) == (1, 0)
        read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
        shape, fortran_order, dtype = read(file)
    except Exception as error:  # The header is Python source, and fails as variously.
        raise InputError(f"{name} has a damaged .npy header. Save the array again.") from error
    parts = [dtype[field] for field in dtype.names or ()]
    if any(part.kind not in "biufUSM" for part in parts) or (
        not parts and dtype.kind not in "biuf"
    ):
        raise InputError(
            f"{name} holds {dtype} values, not real numbers, and pickled objects are never "
            "loaded. Save it with numpy.save(path, array.astype(float))."
        )
    if not 1 <= len(shape) <= (1 if parts else 2) or min(shape) < 0 or 0 in shape[1:]:
        raise InputError(
            f"{name} has shape {shape}, but a table is (rows, columns). "
            "Save it as array.reshape(len(array), -1)."
        )
    shape = (*shape, 1)[:2]
    check_width(name, shape[1])
    offset = file.tell()
    needed, present = math.prod(shape) * dtype.itemsize, file.seek(0, os.SEEK_END) - offset
    if present < needed:
        raise InputError(
            f"{name} is cut short: it has {present:,} of {needed:,} bytes. Copy or save it again."
        )
    if not needed:
        return np.empty(shape, dtype)
    return np.memmap(file, dtype, "r", offset, shape, "F" if fortran_order else "C")


def _sample_rows(width: int) -> int:
    return min(1000, max(20, _SAMPLE_CELLS // max(1, width)))


def _chunk_rows(width: int) -> int:
    return max(256, _CELLS_PER_CHUNK // max(1, width))


def _is_numeric(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(kind) for test in tests)


def _as_text(column: pa.Array) -> pa.Array:
    if pa.types.is_duration(column.type):  # Its digits alone would pass for a measurement.
        counts = column.cast(pa.int64()).to_pylist()
        return pa.array(
            ["" if n is None else f"{n} {column.type.unit}" for n in counts], pa.string()
        )
    try:
        return column.cast(pa.string()).fill_null("")
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return pa.array(["" if v is None else str(v) for v in column.to_pylist()], pa.string())


def _as_numbers(column: pa.Array) -> pa.Array:
    if column.type in (pa.float32(), pa.float64()):
        return column
    if pa.types.is_decimal(column.type):  # The direct cast is not correctly rounded.
        return column.cast(pa.string()).cast(pa.float64())
    return column.cast(pa.float64(), safe=False) if _is_numeric(column.type) else _as_text(column)


def _sample(column: pa.Array) -> Sequence[str]:
    return _as_text(_as_numbers(column) if column.type == pa.bool_() else column).to_pylist()


def _chunk(columns: list[pa.Array], first_row: int, request: Request) -> Chunk:
    split = len(request.numeric)
    cells = batch_of([*map(_as_numbers, columns[:split]), *map(_as_text, columns[split:])])
    return Chunk(cells, range(first_row, first_row + len(cells)))
