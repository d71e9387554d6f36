"""The result of reading files."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from admix.data.tables.rows import IdColumns


@dataclass
class Table:
    """Rows of features, with the columns that were set apart from them."""

    blocks: list[np.ndarray]
    """(rows, d) arrays in input order, NaN for missing; read-only memory maps when large."""
    columns: list[str]
    named: bool
    """Whether the names came from the file. If not, they are x1, x2, ..."""
    n_rows: int
    label: np.ndarray | None = None
    """int32 positions in `levels`, -1 where blank; `known` likewise."""
    known: np.ndarray | None = None
    weights: np.ndarray | None = None
    levels: dict[str, list[str]] = field(default_factory=dict)
    """The level names of the categorical features and of the label and known columns."""
    notices: list[str] = field(default_factory=list)
    """What was left out, skipped or guessed, for the caller to show."""
    _ids: IdColumns = field(default_factory=IdColumns, repr=False)
    _locate: Callable[[int], str] | None = field(default=None, repr=False)

    def ids(self, start: int, stop: int) -> dict[str, list[str]]:
        """The ID columns of rows start:stop; empty if there are no ID columns."""
        return self._ids.rows(start, stop)

    def locate(self, row: int) -> str:
        """Where a row, counted from 0, is in the input: "data.csv line 17"."""
        return self._locate(row) if self._locate else f"row {row + 1}"
