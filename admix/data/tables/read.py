"""Read files into a table."""

import os
from collections.abc import Sequence

import numpy as np

from admix.data.tables.options import ReadOptions
from admix.data.tables.table import Table
from admix.errors import InputError


def read_table(
    paths: Sequence[str | os.PathLike[str]],
    options: ReadOptions = ReadOptions(),  # noqa: B008
) -> Table:
    import pandas as pd

    names = [os.fspath(path) for path in paths]
    if names[0].endswith(".npy"):
        blocks = [np.load(name, mmap_mode="r") for name in names]
        blocks = [block.reshape(len(block), -1) for block in blocks]
        columns = list(options.columns or [f"x{j + 1}" for j in range(blocks[0].shape[1])])
        return Table(blocks, columns, False, sum(map(len, blocks)))
    frame = pd.concat(
        pd.read_parquet(name) if name.endswith(".parquet") else pd.read_csv(name) for name in names
    )
    roles = [n for n in (options.label, options.known, options.weights) if n]
    roles += [*options.id, *options.drop]
    if absent := [n for n in [*roles, *(options.columns or ())] if n not in frame]:
        raise InputError(f"No column named {absent}.")
    columns = list(options.columns or frame.drop(columns=roles).select_dtypes("number"))
    table = Table([frame[columns].to_numpy(options.dtype or "float64")], columns, True, len(frame))
    for role in ("label", "known"):
        if name := getattr(options, role):
            codes, levels = pd.factorize(frame[name], sort=True)
            setattr(table, role, codes.astype(np.int32))
            table.levels[name] = [str(level) for level in levels]
    if options.weights:
        table.weights = frame[options.weights].to_numpy("float64")
    table._ids = {name: frame[name].astype(str).tolist() for name in options.id}
    return table
