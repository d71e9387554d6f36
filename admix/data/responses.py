"""A regression's predictors and its response, as the columns of one table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from admix.data.design import Design
from admix.data.frames import as_pandas
from admix.data.inputs import Input, Schema, from_table, is_paths, read_files, read_input
from admix.data.source import Source
from admix.data.spool import spool
from admix.errors import InputError

_CHUNK_CELLS = 2**20


def read_predictors(X: Any, weight: Any = None, expected: Schema | None = None) -> Input:
    """Text and Categoricals in a data frame become codes, in the order of their levels."""
    if isinstance(X, Input) and weight is not None:
        return Input(X.source.reweighted(weight), X.schema)
    if (frame := as_pandas(X)) is None:
        return read_input(X, weight=weight, expected=expected)
    design = Design.of(frame, "predictor") if expected is None else _design(expected, "predictor")
    schema = Schema(len(design.columns), design.columns, design.levels)
    schema = schema if design.is_named else schema.unnamed()
    return Input(Source([design.codes(frame)], weight=weight, columns=schema.columns), schema)


def with_response(data: Input, y: Any, expected: Schema | None = None) -> Input:
    """The response goes in the last one or two columns, which `expected` describes.

    With `expected`, a `y` of None leaves those columns blank.
    """
    source, schema = data.source, data.schema
    if y is None and expected is not None:
        return Input(
            _widened(source, np.full((source.n_rows, expected.n_features), np.nan)), schema
        )
    source.check_order("y")
    design = Design.of(y, "response") if expected is None else _design(expected, "response")
    values = design.codes(y if expected is None else np.asarray(y))
    if len(values) != source.n_rows:
        raise InputError(f"y has {len(values)} rows, and X has {source.n_rows}. Give one for each.")
    # A Series made from one of X's columns still has that column's name.
    own = {name: f"{name} (response)" if name in schema.names else name for name in design.columns}
    levels = schema.levels | {own[name]: found for name, found in design.levels.items()}
    whole = Schema(schema.n_features + len(own), [*schema.names, *own.values()], levels)
    whole = whole if schema.columns is not None else whole.unnamed()
    return Input(_widened(source, values).replace(columns=whole.columns), whole)


def split_response(X: Any, y: Any, expected: Schema | None = None) -> tuple[Any, Any]:
    """X and y, where y names one or two of X's columns."""
    names = [y] if isinstance(y, str) else y
    if not (isinstance(names, list | tuple) and 0 < len(names) <= 2):
        return X, y
    if not all(isinstance(name, str) for name in names):
        return X, y
    if is_paths(X):
        table = read_files(X, expected, extra=names, find_categories=True)
        table, response = table.set_apart(names)
        return from_table(table), response
    if (frame := as_pandas(X)) is None or not set(names) <= set(frame.columns):
        raise InputError(
            f"y names {list(names)}, but X is no table with such columns. Give values."
        )
    return frame.drop(columns=list(names)), frame[list(names)]


def _design(schema: Schema, called: str) -> Design:
    return Design(schema.names, schema.levels, schema.columns is not None, called)


def _widened(source: Source, values: np.ndarray) -> Source:
    def batches() -> Iterator[np.ndarray]:
        start = 0
        for rows in source.chunks(max(_CHUNK_CELLS // source.n_features, 1)):
            own, start = values[start : start + len(rows.x)], start + len(rows.x)
            yield np.hstack([rows.x.cpu().numpy(), own])

    block = (
        spool(batches()) if source.n_rows else np.empty((0, source.n_features + values.shape[1]))
    )
    return Source([block], weight=source.weight, locate=source.locate)
