"""Where earlier programs find the readers of Parquet and .npy."""

from admix.data.tables.columnar import open_parquet
from admix.data.tables.npy import open_npy

__all__ = ["open_npy", "open_parquet"]
