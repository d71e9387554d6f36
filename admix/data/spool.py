"""Collect batches of rows into one array without holding a large one in memory."""

import tempfile
from collections.abc import Callable, Iterable
from typing import IO

import numpy as np

from admix.errors import InputError

MEMORY_BYTES = 64 * 2**20
_CELLS_PER_REWRITE = 2**20


def scratch_error(error: OSError) -> InputError:
    return InputError(
        f"Cannot keep a working copy of the data in {tempfile.gettempdir()}: "
        f"{error.strerror or error}. Free some space, or set TMPDIR to a folder on a larger disk."
    )


class Spool:
    """Rows kept in memory up to `memory_bytes`, and past that in an unlinked temporary file.

    The first batch fixes the row shape and the dtype.
    """

    def __init__(self, memory_bytes: int | None = None) -> None:
        self.n_rows = 0
        self._memory_bytes = MEMORY_BYTES if memory_bytes is None else memory_bytes
        self._empty: np.ndarray | None = None
        self._held: list[np.ndarray] = []
        self._file: IO[bytes] | None = None

    def append(self, batch: np.ndarray) -> None:
        """Add rows. The caller may reuse `batch` afterwards."""
        batch = self._conform(batch)
        self.n_rows += len(batch)
        if not batch.size:
            return
        if self._file is None and self.n_rows * batch[:1].nbytes <= self._memory_bytes:
            self._held.append(batch.copy())
            return
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="admix-")  # noqa: SIM115
            for rows in (*self._held, batch):
                self._file.write(rows.data)
            self._file.flush()
        except OSError as error:
            raise scratch_error(error) from error
        self._held.clear()

    def finish(self) -> np.ndarray:
        """Return all rows, as a read-only memory map if they went to disk. Call it once."""
        if self._empty is None:
            raise InputError("The data source gave no batches of rows.")
        shape = (self.n_rows, *self._empty.shape[1:])
        if self._file is None:
            held, self._held = self._held, []
            return np.concatenate([self._empty, *held]).reshape(shape)
        with self._file:  # The map keeps the unlinked file alive.
            return np.memmap(self._file, dtype=self._empty.dtype, mode="r", shape=shape)

    def _conform(self, batch: np.ndarray) -> np.ndarray:
        if batch.dtype.kind not in "biuf":
            raise InputError(f"Batches must hold real numbers, not {batch.dtype}.")
        if self._empty is None:
            self._empty = np.empty((0, *batch.shape[1:]), batch.dtype)
        if batch.shape[1:] != self._empty.shape[1:]:
            raise InputError(
                f"The batch after row {self.n_rows} has rows of shape {batch.shape[1:]}, but "
                f"earlier rows have {self._empty.shape[1:]}. Give every batch the same columns."
            )
        if not np.can_cast(batch.dtype, self._empty.dtype):
            raise InputError(
                f"The batch after row {self.n_rows} is {batch.dtype}, but earlier batches are "
                f"{self._empty.dtype}. Give every batch the same dtype."
            )
        return np.ascontiguousarray(batch, dtype=self._empty.dtype)


def spool(batches: Iterable[np.ndarray]) -> np.ndarray:
    """Stack (rows, d) batches into one array, memory-mapped and read-only when it is large."""
    rows = Spool()
    for batch in batches:
        batch = np.asarray(batch)
        if batch.ndim != 2:
            raise InputError(f"Each batch must have shape (rows, columns), not {batch.shape}.")
        rows.append(batch)
    return rows.finish()


def rewritten(array: np.ndarray, change: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    result = Spool()
    step = max(1, _CELLS_PER_REWRITE // max(1, array[:1].size))
    for start in range(0, max(1, len(array)), step):
        result.append(change(array[start : start + step]))
    return result.finish()
