"""Write CSV to a path or a stream."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TextIO

import numpy as np

from admix._files import atomic_path
from admix.errors import InputError


def write_csv(
    destination: str | os.PathLike[str] | TextIO,
    batches: Iterable[Mapping[str, Sequence[Any] | np.ndarray]],
) -> None:
    """Write batches of named columns as UTF-8 CSV, atomically if `destination` is a path.

    Numbers read back exactly, NaN and None become empty cells, and text that a spreadsheet
    would run as a formula gets a leading apostrophe. A name ending in .gz is compressed.
    """
    import pyarrow as pa

    from admix.data.tables.formatting import csv_pieces

    if not isinstance(destination, str | os.PathLike):
        for piece in csv_pieces(batches):
            destination.write(str(piece, "utf-8"))
        return
    try:
        with atomic_path(destination) as draft, pa.output_stream(draft) as file:
            for piece in csv_pieces(batches):
                file.write(piece)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"Cannot write {os.fspath(destination)}: {reason}.") from error
