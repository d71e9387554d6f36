"""Other libraries' tables as pandas frames."""

from typing import Any

import numpy as np


def as_pandas(X: Any) -> Any:
    """A pandas frame, if X is a table of pandas, polars, Arrow or the like. Otherwise None."""
    if hasattr(type(X), "collect_schema") and hasattr(type(X), "collect"):  # a polars LazyFrame
        X = X.collect()
    is_arrow = hasattr(X, "column_names") and hasattr(X, "schema")
    if not (is_arrow or (hasattr(X, "columns") and hasattr(X, "dtypes"))):
        return None
    import pandas as pd

    if isinstance(X, pd.DataFrame):
        return X
    if is_arrow:
        return X.to_pandas(ignore_metadata=True)  # or a column might become the index
    return pd.DataFrame({name: np.asarray(X[name]) for name in X.columns})
