"""Tables in files: text, xlsx, Parquet and .npy in, CSV out."""

from admix.data.tables.options import ReadOptions
from admix.data.tables.read import read_table
from admix.data.tables.table import Table
from admix.data.tables.write import write_csv

__all__ = ["ReadOptions", "Table", "read_table", "write_csv"]
