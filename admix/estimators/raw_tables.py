"""Whatever the user has, read so that no column has to be prepared first."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from admix.clustering.columns import USED, checked_kinds
from admix.data.frames import as_pandas
from admix.data.inputs import Input, Schema, from_table, is_paths, read_input
from admix.data.tables.kinds import MOST_LEVELS
from admix.errors import AdmixWarning, InputError


class RawInput(NamedTuple):
    data: Input
    kinds: dict[Any, str]  # the user's, for the columns in `data`
    left_out: dict[str, str]  # the other columns and their kinds
    names: list[str]  # of all, in order
    is_named: bool


def read_raw(X: Any, weight: Any, column_kinds: Mapping[str | int, str] | None) -> RawInput:
    if is_paths(X):
        data = _read_files(X, weight, column_kinds or {})
    elif (frame := _as_frame(X)) is not None:
        return _read_frame(frame, weight, column_kinds)
    else:
        data = read_input(X, weight=weight)
    names = data.schema.names
    return RawInput(
        data, checked_kinds(column_kinds, names), {}, names, data.schema.columns is not None
    )


def like_before(X: Any, schema: Schema, names: list[str]) -> Any:
    """New rows, with just the columns that were clustered. `names` are all that were given then."""
    if schema.columns is None or is_paths(X):
        return X
    import pandas as pd

    if (frame := _as_frame(X)) is None:
        source = read_input(X).source
        source.check_order("the results")
        frame = pd.DataFrame(source.blocks[0])
    if not _is_named(frame):
        if frame.shape[1] != len(names):
            raise InputError(
                f"X has {frame.shape[1]} features, but MixtureClustering is expecting {len(names)} "
                "features as input. Give the columns that it was fitted on."
            )
        frame = frame.set_axis(names, axis=1)
    frame = frame.drop(columns=list(set(names) - set(schema.columns)), errors="ignore")
    for name in set(schema.columns) & set(frame.columns):
        if name not in schema.levels:
            frame[name] = _numbers_if_possible(frame[name])
        elif (
            unseen := frame[name].notna() & ~frame[name].astype(str).isin(schema.levels[name])
        ).any():
            level = frame[name][unseen].iloc[0]
            message = f"Column {name!r} holds the new level {level!r}, taken as missing."
            warnings.warn(message, AdmixWarning, stacklevel=4)
            frame[name] = frame[name].astype(object).mask(unseen)
    return frame


def _read_files(paths: Any, weight: Any, kinds: Mapping[str | int, str]) -> Input:
    from admix.data.tables import ReadOptions, read_table

    coded = [
        name for name, kind in kinds.items() if isinstance(name, str) and kind == "categorical"
    ]
    options = ReadOptions(categorical=coded, find_categories=True)
    table = read_table(paths if isinstance(paths, list | tuple) else [paths], options)
    for notice in table.notices:
        warnings.warn(notice, AdmixWarning, stacklevel=4)
    return from_table(table, weight)


def _read_frame(frame: Any, weight: Any, column_kinds: Mapping[str | int, str] | None) -> RawInput:
    is_named = _is_named(frame)
    names = list(frame.columns) if is_named else Schema(frame.shape[1]).names
    if len(set(names)) < len(names) or not names:
        read_input(frame)  # says what is wrong
    frame, kinds, left_out = (
        frame.set_axis(names, axis=1).copy(),
        checked_kinds(column_kinds, names),
        {},
    )
    for name in names:
        column = frame[name] = _numbers_if_possible(frame[name])
        if (kind := kinds.get(name)) is None and column.dtype.kind not in "biuf":
            is_varied = column.astype(str).nunique() > MOST_LEVELS
            kind = "date" if column.dtype.kind in "mM" else "identifier" if is_varied else None
        if kind is not None and kind not in USED:
            left_out[name] = kind
    if len(left_out) == len(names):
        raise InputError(
            f"No column can be clustered: {left_out}. Give others, or set column_kinds."
        )
    data = read_input(frame.drop(columns=list(left_out)), weight=weight, categorical=["*"])
    return RawInput(
        data, {n: kind for n, kind in kinds.items() if n not in left_out}, left_out, names, is_named
    )


def _as_frame(X: Any) -> Any:
    """A pandas frame, if X is a frame of any library or holds text."""
    if isinstance(X, list | np.ndarray) and np.asarray(X).dtype.kind in "OUS" and np.ndim(X) == 2:
        cells = np.array(X, dtype=object)
        if any(isinstance(cell, str) or cell is None for cell in cells.flat):
            import pandas as pd

            return pd.DataFrame(cells)
    return as_pandas(X)


def _is_named(frame: Any) -> bool:
    return all(isinstance(name, str) for name in frame.columns)


def _numbers_if_possible(column: Any) -> Any:
    """Numbers that come as text or objects. A pandas category stays one."""
    import pandas as pd

    if column.dtype.kind in "biufmM" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    try:
        return column.astype(object).where(column.notna(), np.nan).astype(float)
    except (TypeError, ValueError):
        return column
