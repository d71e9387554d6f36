"""Covariates beside the rows."""

from dataclasses import replace
from typing import Any

import torch

from admix.data.design import Design
from admix.data.frames import as_pandas
from admix.data.inputs import Input
from admix.errors import InputError

_MOST_NAMES = 100


def split_off(
    X: Any, covariates: Any, design: Design | None, called: str = "covariates"
) -> tuple[Any, Any]:
    """X and the covariates, where those are columns of X: by name, or as the model knows them."""
    names = [covariates] if isinstance(covariates, str) else covariates
    is_list = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if covariates is None and design is not None and design.is_named:
        names = design.columns
    elif not (is_list and names):
        return X, covariates
    frame = as_pandas(X)
    absent = [name for name in names if frame is None or name not in frame.columns]
    if not absent:
        return frame.drop(columns=list(names)), frame[list(names)]
    if covariates is None or (frame is None and len(names) > _MOST_NAMES):
        return X, covariates  # a column of text, and no list of names
    raise InputError(
        f"{called} names {absent[:8]}, but X is no DataFrame with such columns. Give the "
        f"{called} as a table of their own, with one row for each row of X."
    )


def covariates_among(X: Any, covariates: Any, design: Design | None) -> Any:
    """As `split_off` finds them, for columns that stay in X too."""
    return split_off(X, covariates, design)[1]


def with_covariates(data: Input, covariates: Any, design: Design | None = None) -> Input:
    """The rows with these covariates, coded by the `design` of an earlier fit if there is one."""
    source = data.source
    if covariates is None:
        if design is not None and source.covariates is None:
            raise InputError(
                f"This model's weights depend on the covariates {design.columns}. Give them, as in "
                "covariates=Z, or as columns of a DataFrame X."
            )
        return data
    source.check_order("covariates")
    design = design or Design.of(covariates, peers=source.peers)
    values = torch.from_numpy(design.matrix(covariates))
    if len(values) != source.n_rows:
        raise InputError(
            f"The covariates have {len(values)} rows, and the data {source.n_rows}. Give one for each."
        )
    source = source.replace(covariates=values, terms=design.terms)
    return Input(source, replace(data.schema, design=design))
