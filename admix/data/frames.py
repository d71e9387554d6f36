"""Other libraries' tables as pandas frames."""

from typing import Any

import numpy as np

from admix.errors import InputError


def as_pandas(X: Any) -> Any:
    """A pandas frame, if X is a table of pandas, polars, Arrow or the like. Otherwise None."""
    if hasattr(type(X), "collect_schema") and hasattr(type(X), "collect"):  # a polars LazyFrame
        X = X.collect()
    is_arrow = hasattr(X, "column_names") and hasattr(X, "schema")
    if not (is_arrow or (hasattr(X, "columns") and hasattr(X, "dtypes"))):
        return None
    import pandas as pd

    if is_arrow:
        X = X.to_pandas(ignore_metadata=True)  # or a column might become the index
    elif not isinstance(X, pd.DataFrame):
        columns = {name: np.asarray(X[name]) for name in X.columns}
        X = pd.DataFrame(
            {name: list(own) if own.ndim > 1 else own for name, own in columns.items()}
        )
    if not any(dtype.kind in "Om" for dtype in X.dtypes):
        return X
    parts = [_as_columns(X.iloc[:, j]) for j in range(X.shape[1])]
    return (
        X
        if all(part is None for part in parts)
        else pd.concat(
            [X.iloc[:, j] if part is None else part for j, part in enumerate(parts)], axis=1
        )
    )


def _as_columns(column: Any) -> Any:
    """Durations as seconds, and vectors as a column for each place, as files are read. Else None."""
    import pandas as pd

    if column.dtype.kind == "m":
        return column.dt.total_seconds()
    if column.dtype.kind != "O" or column.dtype.name in ("category", "str", "string"):
        return None
    is_given = column.notna().to_numpy()
    given = column.iloc[is_given.argmax()] if is_given.any() else None
    first = (
        np.asarray(given)
        if isinstance(given, list | tuple) or hasattr(given, "shape")
        else np.empty(())
    )
    if first.ndim != 1 or first.dtype.kind not in "iuf":
        return None
    matrix = np.full(
        (len(column), len(first)), np.nan, np.float32 if first.dtype == np.float32 else float
    )
    for row, vector in zip(np.flatnonzero(is_given), column[is_given], strict=True):
        if np.shape(vector) != first.shape:
            raise InputError(
                f"The vector in row {row} of column {column.name!r} has the shape {np.shape(vector)}, "
                f"and the first {first.shape}. Correct it, or drop the column."
            )
        matrix[row] = vector
    return pd.DataFrame(matrix, column.index, [f"{column.name}[{i}]" for i in range(len(first))])
