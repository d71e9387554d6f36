"""NumPy's .npy files, which are mapped and not copied."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import numpy as np
import pyarrow as pa

from admix.data.tables.batches import open_batches
from admix.data.tables.cells import NumberFormat
from admix.data.tables.matrices import column_of, table_of_matrix
from admix.data.tables.raw import RawTable, check_width
from admix.errors import InputError


def open_npy(file: IO[bytes], name: str, numbers: NumberFormat) -> RawTable:
    array = _map_npy(file, name)
    if not (names := list(array.dtype.names or ())):
        return table_of_matrix(name, array, numbers)

    def batches(size: int, fields: list[int]) -> Iterator[pa.RecordBatch]:
        chosen = [names[j] for j in fields]
        for start in range(0, len(array), size):
            columns = [column_of(array[own][start : start + size, 0]) for own in chosen]
            yield pa.RecordBatch.from_arrays(columns, chosen)

    return open_batches(name, names, batches, replace(numbers, decimal=numbers.point))


def _map_npy(file: IO[bytes], name: str) -> np.ndarray:
    formats = np.lib.format
    try:
        is_first_version = formats.read_magic(file) == (1, 0)
        read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
        shape, fortran_order, dtype = read(file)
    except Exception as error:  # The header is Python source, and fails as variously.
        raise InputError(f"{name} has a damaged .npy header. Save the array again.") from error
    parts = [dtype[field] for field in dtype.names or ()]
    if any(part.kind not in "biufUSMm" for part in parts) or (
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
