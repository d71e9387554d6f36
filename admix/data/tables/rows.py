"""What is kept about each row besides its values: its place in the input and its IDs."""

import bisect
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from admix.data.spool import Spool

_MEMORY_BYTES = 4 * 2**20


class RowOrigins:
    """The file and line of every row, stored as runs of consecutive lines."""

    def __init__(self) -> None:
        self._first_rows: list[int] = []
        self._files: list[str] = []
        self._spool = Spool(_MEMORY_BYTES)
        self._runs = np.empty((0, 2), np.int64)
        self._spool.append(self._runs)

    def begin_file(self, row: int, prefix: str) -> None:
        self._first_rows.append(row)
        self._files.append(prefix)

    def add(self, row: int, lines: Sequence[int] | np.ndarray) -> None:
        numbers = np.asarray([lines.start] if isinstance(lines, range) else lines, np.int64)
        starts = np.flatnonzero(np.diff(numbers, prepend=-1) != 1)
        self._spool.append(np.column_stack([row + starts, numbers[starts]]))

    def finish(self) -> None:
        self._runs = self._spool.finish()

    def locate(self, row: int) -> str:
        start, line = self._runs[bisect.bisect_right(self._runs, row, key=lambda run: run[0]) - 1]
        return f"{self._files[bisect.bisect_right(self._first_rows, row) - 1]} {line + row - start}"


class IdColumns:
    """Columns of text, each spooled as its UTF-8 bytes and the offsets where cells end."""

    def __init__(self, names: Sequence[str] = ()) -> None:
        self._spools = {name: (Spool(_MEMORY_BYTES), Spool(_MEMORY_BYTES)) for name in names}
        for text, offsets in self._spools.values():
            text.append(np.empty(0, np.uint8))
            offsets.append(np.zeros(1, np.int64))

    def append(self, columns: Mapping[str, Any]) -> None:
        """Add Arrow string arrays without nulls. All rows must be added before any is read."""
        for name, column in columns.items():
            text, offsets = self._spools[name]
            _, bounds, data = column.buffers()
            ends = np.frombuffer(bounds, np.int32)[column.offset :][: len(column) + 1]
            offsets.append(ends[1:].astype(np.int64) - ends[0] + text.n_rows)
            text.append(np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]])

    @cached_property
    def _arrays(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {name: (text.finish(), ends.finish()) for name, (text, ends) in self._spools.items()}

    def rows(self, start: int, stop: int) -> dict[str, list[str]]:
        result = {}
        for name, (text, offsets) in self._arrays.items():
            bounds = offsets[start : stop + 1].tolist() or [0]
            data, base = text[bounds[0] : bounds[-1]].tobytes(), bounds[0]
            result[name] = [data[a - base : b - base].decode() for a, b in pairwise(bounds)]
        return result
