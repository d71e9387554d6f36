"""What every file format hands to the rest of the reader."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from admix import _limits
from admix.data.tables.cells import NumberFormat
from admix.errors import InputError

Lines = Sequence[int] | np.ndarray
# Something to tell the user about, and the lines where it happened.
Events = dict[str, list[int]]


@dataclass(frozen=True)
class Request:
    """The columns to read, by position. Chunks hold `numeric`, then `text`."""

    numeric: list[int]
    text: list[int]
    keep_empty_rows: bool

    @property
    def columns(self) -> list[int]:
        return self.numeric + self.text


@dataclass
class Chunk:
    """Consecutive rows. A column requested as numeric may still arrive as text."""

    cells: pa.RecordBatch
    lines: Lines
    events: Events = field(default_factory=dict)


@dataclass
class RawTable:
    """An open file."""

    name: str
    unit: str
    """What its positions are called: "line" or "row"."""
    header: list[str] | None
    sample: list[Sequence[str]]
    """The first cells of each column, as text."""
    chunks: Callable[[Request], Iterator[Callable[[], Chunk]]]
    """Yields jobs that may run on any thread."""
    numbers: NumberFormat
    notices: list[str] = field(default_factory=list)
    float32: frozenset[int] = frozenset()
    array: np.ndarray | None = None
    """The whole table, if the file is a plain array."""
    n_measured: int = 0
    """This many first columns are numbers, whatever their names."""
    categories: frozenset[int] = frozenset()
    """The columns that the file declares to be categories."""
    aside: frozenset[int] = frozenset()
    """The columns that only annotate the rows."""
    units: dict[int, str] = field(default_factory=dict)

    @property
    def has_rows(self) -> bool:
        return any(self.sample)

    def place(self, line: int) -> str:
        return f"{self.name} {self.unit} {line}"


def check_width(name: str, width: int) -> None:
    if width > _limits.MAX_COLUMNS:
        raise InputError(
            f"{name} has {width:,} columns; the limit is {_limits.MAX_COLUMNS:,}. "
            "Rows must be observations: transpose the table if they are not."
        )


def check_memory(name: str, needed: int, streamed: str = "CSV or Parquet") -> None:
    """For the formats that are read whole."""
    import psutil

    if needed > 2**28 and needed > (free := psutil.virtual_memory().available):
        raise InputError(
            f"{name} would take about {needed / 1e9:,.1f} GB of memory to read, and {free / 1e9:.1f} GB "
            f"is free. Save it as {streamed}, which is read in pieces."
        )


def batch_of(columns: Sequence[pa.Array]) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays(list(columns), names=[str(j) for j in range(len(columns))])


def chunk_of_rows(rows: list[list[str]], lines: Lines, request: Request, events: Events) -> Chunk:
    columns = [pa.array([row[j] for row in rows], pa.string()) for j in request.columns]
    return Chunk(batch_of(columns), lines, events)
