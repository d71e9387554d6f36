"""The result of reading files."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np


@dataclass
class Table:
    blocks: list[np.ndarray]
    columns: list[str]
    named: bool
    n_rows: int
    label: np.ndarray | None = None
    known: np.ndarray | None = None
    weights: np.ndarray | None = None
    levels: dict[str, list[str]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    _ids: dict[str, list[str]] = field(default_factory=dict)

    def id_batches(self) -> Iterator[dict[str, list[str]]]:
        if self._ids:
            yield self._ids

    def ids(self, start: int, stop: int) -> dict[str, list[str]]:
        return {name: cells[start:stop] for name, cells in self._ids.items()}

    def locate(self, row: int) -> str:
        return f"row {row + 1}"
