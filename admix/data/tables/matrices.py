"""Matrices that may be sparse: Matrix Market, and AnnData's h5ad."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa

from admix.data.tables.batches import chunk_of_columns, chunk_rows, sample_of, sample_rows
from admix.data.tables.cells import NumberFormat
from admix.data.tables.names import listed, shown
from admix.data.tables.options import ReadOptions
from admix.data.tables.raw import Chunk, RawTable, Request, check_memory, check_width
from admix.errors import InputError

_DENSE_CELLS = 2**22  # up to which a sparse matrix is simpler to hold in full


def open_matrix_market(file: IO[bytes], name: str, numbers: NumberFormat) -> RawTable:
    from scipy import io, sparse

    try:
        lines = iter(partial(file.readline, 2**16), b"")
        sizes = next(line for line in lines if line.strip() and not line.startswith(b"%"))
        n, d, *stored = map(int, sizes.split())
        check_width(name, d)
        check_memory(name, 8 * n + 32 * (stored[0] if stored else n * d))
        file.seek(0)
        matrix = io.mmread(file)
    except InputError:
        raise
    except (ValueError, OverflowError, StopIteration, RuntimeError) as error:
        raise InputError(
            f"{name} is not a readable Matrix Market file ({error}). Save it again."
        ) from error
    if matrix.dtype.kind == "c":
        raise InputError(f"{name} holds complex numbers. Save their real parts or their sizes.")
    matrix = sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix
    return table_of_matrix(name, _dense(matrix) if n * d <= _DENSE_CELLS else matrix, numbers)


def open_h5ad(
    file: IO[bytes], name: str, numbers: NumberFormat, options: ReadOptions, stack: ExitStack
) -> RawTable:
    """X, or the layer or embedding that --sheet names. The cells' annotations are no features."""
    try:
        import h5py
        from anndata.io import read_elem, sparse_dataset
    except ImportError:
        raise InputError(
            f"{name} is an HDF5 file. To read h5ad, run: pip install anndata"
        ) from None

    root = stack.enter_context(h5py.File(file))
    if "obs" not in root or "var" not in root:
        raise InputError(
            f"{name} is an HDF5 file, but not h5ad. Save the table as Parquet or .npy."
        )
    held = {key: f"{group}/{key}" for group in ("layers", "obsm") for key in root.get(group, ())}
    held = ({"X": "X"} if "X" in root else {}) | held
    if (path := held.get(wanted := options.sheet or "X")) is None:
        raise InputError(
            f"{name} has no matrix {shown(wanted)}. --sheet takes {listed(list(held))}."
        )
    try:
        matrix = sparse_dataset(root[path]) if isinstance(root[path], h5py.Group) else root[path]
        check_width(name, width := matrix.shape[1])
        notes, features = read_elem(root["obs"]), read_elem(root["var"]).index
    except InputError:
        raise
    except Exception as error:  # anndata has no error class of its own.
        raise InputError(f"{name} is not a readable h5ad file ({error}). Save it again.") from error
    names = [f"{wanted}[{j}]" for j in range(width)] if path.startswith("obsm") else list(features)
    notes = notes.reset_index(names="obs_names")
    table = table_of_matrix(
        name, matrix, numbers, names, pa.Table.from_pandas(notes).combine_chunks()
    )
    if options.sheet is None and len(held) > 1:
        table.notices.append(f"{name}: read X. --sheet takes {listed(list(held)[1:])}.")
    return table


def table_of_matrix(
    name: str,
    matrix: Any,
    numbers: NumberFormat,
    names: list[str] | None = None,
    notes: pa.Table | None = None,
) -> RawTable:
    """Of anything `(rows, columns)` that gives arrays or sparse matrices when its rows are sliced."""
    (n, width), beside = (
        matrix.shape,
        [] if notes is None else [own.chunk(0) for own in notes.columns],
    )

    def chunks(request: Request) -> Iterator[Callable[[], Chunk]]:
        for start in range(0, n, step := chunk_rows(width)):
            values = _dense(matrix[start : start + step]).T.copy()
            columns = [
                column_of(values[j]) if j < width else beside[j - width].slice(start, step)
                for j in request.columns
            ]
            yield partial(chunk_of_columns, columns, start + 1, request)

    # Every column of the matrix is a feature, so its values need no examining.
    sample = [("0",) * min(1, n)] * width + [
        sample_of(own[: sample_rows(len(beside))]) for own in beside
    ]
    return RawTable(
        name,
        "row",
        None if names is None or notes is None else [*names, *notes.column_names],
        list(sample),
        chunks,
        replace(numbers, decimal=numbers.point),
        float32=frozenset(range(width) if matrix.dtype.str[1:] == "f4" else ()),
        array=matrix if notes is None else None,
        n_measured=width,
        aside=frozenset(range(width, len(sample))),
    )


def column_of(values: np.ndarray) -> pa.Array:
    is_too_wide = values.dtype.kind == "f" and values.itemsize > 8
    return pa.array(values.astype("f8" if is_too_wide else values.dtype.newbyteorder("=")))


def _dense(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)
