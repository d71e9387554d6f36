"""The result of reading files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from admix.data.spool import rewritten
from admix.data.tables.rows import IdColumns
from admix.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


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
    identifier: str | None = None  # the ID column, if it was found and not asked for
    file_starts: list[int] = field(default_factory=list)  # the first row of each file
    _ids: IdColumns = field(default_factory=IdColumns, repr=False)
    _locate: Callable[[int], str] | None = field(default=None, repr=False)

    def ids(self, start: int, stop: int) -> dict[str, list[str]]:
        """The ID columns of rows start:stop; empty if there are no ID columns."""
        return self._ids.rows(start, stop)

    def positions(self, names: Sequence[str]) -> list[int]:
        """Of features, matched exactly or else ignoring case and spacing."""
        from admix.data.tables.names import Names

        return Names("the table", self.columns, len(self.columns)).require(names)

    def set_apart(
        self, names: Sequence[str], staying: Sequence[str] = ()
    ) -> "tuple[Table, pd.DataFrame]":
        """The table without these features, unless `staying`, and them as a frame."""
        import pandas as pd

        apart = self.positions(names)
        gone = set(apart) - set(self.positions(staying))
        if not (kept := [j for j in range(len(self.columns)) if j not in gone]):
            raise InputError(f"Without {list(names)}, no column is left to fit. Name fewer.")
        columns = {}
        for name, j in zip(names, apart, strict=True):
            values = np.concatenate([block[:, j] for block in self.blocks])
            if (levels := self.levels.get(self.columns[j])) is not None:
                values = pd.Categorical.from_codes(
                    np.nan_to_num(values, nan=-1).astype(int), levels
                )
            columns[name] = values
        blocks = [rewritten(own, lambda x: x[:, kept]) if gone else own for own in self.blocks]
        rest = replace(self, blocks=blocks, columns=[self.columns[j] for j in kept])
        return rest, pd.DataFrame(columns)

    def locate(self, row: int) -> str:
        """Where a row, counted from 0, is in the input: "data.csv line 17"."""
        return self._locate(row) if self._locate else f"row {row + 1}"
