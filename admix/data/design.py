"""From a table of explanatory variables to the terms of a linear model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from torch import Tensor

from admix.data.frames import as_pandas
from admix.data.objects import as_numbers
from admix.data.peers import Peers
from admix.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_MOST_LEVELS = 100
_DEPENDENT = 1e-10  # the share of a term's variance that the terms before it leave


@dataclass(frozen=True)
class Design:
    """A numeric column is one term. Text or a Categorical has one for each level after the first.

    `called` is the word for a column in messages, such as "covariate".
    """

    columns: list[str]
    levels: dict[str, list[str]] = field(default_factory=dict)
    is_named: bool = True
    called: str = "covariate"

    @classmethod
    def of(cls, table: Any, called: str = "covariate", peers: Peers | None = None) -> Self:
        """The design of an array, a Series or a data frame, with all processes' levels."""
        from admix.data.tables.levels import sorted_levels

        frame, is_named = as_frame(table, called)
        levels = {}
        for name, column in frame.items():
            is_categorical = column.dtype.name == "category"
            own = None if not is_categorical and _is_numeric(column) else set(_text(column))
            everyone = [found for found in (peers or Peers()).gather(own) if found is not None]
            if everyone:
                seen = set().union(*everyone)
                order = (
                    map(_level, column.cat.categories) if is_categorical else sorted_levels(seen)
                )
                levels[name] = [level for level in order if level in seen]
                _check_levels(f"The {called} {name!r}", levels[name])
        return cls(list(frame.columns), levels, is_named, called)

    @property
    def terms(self) -> list[str]:
        return [
            term
            for name in self.columns
            for term in (
                [f"{name}={level}" for level in self.levels[name][1:]]
                if name in self.levels
                else [name]
            )
        ]

    def matrix(self, table: Any) -> np.ndarray:
        """The terms' values `(n, terms)` in float64, without an intercept."""
        parts = [
            own[:, None] == np.arange(1, len(self.levels[name])) if name in self.levels else own
            for name, own in zip(self.columns, self.codes(table).T, strict=True)
        ]
        return np.column_stack(parts).astype(float)

    def codes(self, table: Any) -> np.ndarray:
        """The columns' values `(n, columns)`, with each category as its level's number."""
        frame, is_named = as_frame(table, self.called)
        if not (is_named and self.is_named) and frame.shape[1] == len(self.columns):
            frame = frame.set_axis(self.columns, axis=1)
        if absent := [name for name in self.columns if name not in frame]:
            raise InputError(
                f"The model needs the {self.called}s {absent}, but was given {list(frame.columns)}."
            )
        return np.column_stack([self._values(name, frame[name]) for name in self.columns])

    def _values(self, name: str, column: "pd.Series") -> np.ndarray:
        subject = f"The {self.called} {name!r}"
        check_complete(subject, column.isna().to_numpy())
        if name in self.levels:
            text = _text(column).to_numpy(object)
            indicators = text[:, None] == np.array(self.levels[name], object)
            if (unseen := ~indicators.any(1)).any():
                raise InputError(
                    f"{subject} is {text[unseen][0]!r} in row {unseen.argmax()}, but the model "
                    f"knows only {self.levels[name]}. Give one of those, or fit again."
                )
            return indicators.argmax(1).astype(float)
        if not _is_numeric(column):
            raise InputError(f"{subject} held numbers in the fit, and now does not. Give numbers.")
        values = column.to_numpy(float)
        if not (finite := np.isfinite(values)).all():
            raise InputError(
                f"{subject} is infinite in row {finite.argmin()}. Give a finite value."
            )
        return values


def check_complete(
    subject: str, gaps: np.ndarray, locate: Callable[[int], str] = "row {}".format, first: int = 0
) -> None:
    if gaps.any():
        raise InputError(
            f"{subject} has missing values (NaN), the first in {locate(first + int(gaps.argmax()))}. "
            "Fill them, give them a category of their own, or leave those rows out."
        )


def check_independent(
    covariance: np.ndarray, terms: Sequence[str], called: str = "covariate"
) -> None:
    """Refuse terms, given by their covariance matrix, whose effects could not be told apart."""
    scale = np.sqrt(covariance.diagonal().clip(min=0))
    for name in np.array(terms, object)[scale == 0][:1]:
        raise InputError(
            f"The {called} {name!r} is the same in every row, so its effect cannot be told from "
            "the intercept's, which is always there. Leave it out."
        )
    correlation = covariance / scale / scale[:, None]
    for j in range(1, len(terms)):
        slopes = np.linalg.solve(correlation[:j, :j], correlation[:j, j])
        if 1 - slopes @ correlation[:j, j] < _DEPENDENT:
            sources = [terms[i] for i in range(j) if abs(slopes[i]) > 1e-6]
            raise InputError(
                f"The {called} {terms[j]!r} is collinear with {sources}: it can be computed from "
                "them, so their effects cannot be told apart. Leave one of them out."
            )


def as_frame(table: Any, called: str) -> "tuple[pd.DataFrame, bool]":
    """With names that are text, and whether they are the user's."""
    import pandas as pd

    if isinstance(table, pd.Series) or (hasattr(table, "to_frame") and len(table.shape) == 1):
        table = table.to_frame()
    if isinstance(table, dict | pd.Categorical):
        table = pd.DataFrame(table)
    if (frame := as_pandas(table)) is None:
        values = table.detach().cpu().numpy() if isinstance(table, Tensor) else table
        values = np.asarray(values) if hasattr(values, "__array__") else values
        if np.ndim(values) not in (1, 2):
            raise InputError(
                f"The {called}s are {str(table)[:40]!r}. Give a table with one row for each row of "
                "the data."
            )
        frame = pd.DataFrame(values)
    is_named = all(isinstance(name, str) for name in frame.columns)
    if frame.shape[1] == 0 or not frame.columns.is_unique:
        raise InputError(f"The {called}s are {list(frame.columns)}. Give one or more, each once.")
    names = frame.columns if is_named else [f"{called} {j}" for j in range(frame.shape[1])]
    return frame.set_axis(names, axis=1), is_named


def _is_numeric(column: "pd.Series") -> bool:
    if column.dtype.kind in "mM":
        raise InputError(
            f"The column {column.name!r} holds times. Give a number, such as years since a date."
        )
    return column.dtype.kind in "biuf" or as_numbers(column.to_numpy(object)).dtype != object


def _text(column: "pd.Series") -> "pd.Series":
    given = column.dropna().astype(object)
    return given.map({value: _level(value) for value in given.unique()})


def _level(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _check_levels(subject: str, levels: list[str]) -> None:
    if not 1 < len(levels) <= _MOST_LEVELS:
        raise InputError(
            f"{subject} has {len(levels)} different value(s), and a category needs 2 to "
            f"{_MOST_LEVELS}. Leave it out, or merge its rarer values."
        )
