"""Parameters in the terms that a reader expects, for tables of estimates and their errors."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Literal, NamedTuple, Self

import torch
from torch import Tensor

from admix.data.inputs import Schema

Range = Literal["real", "positive", "unit"]


class Column(str):
    """A column's name, with the names of its levels if it holds coded text."""

    levels: Sequence[str] = ()

    @classmethod
    def of(cls, name: str, levels: Sequence[str] = ()) -> Self:
        column = cls(name)
        column.levels = levels
        return column

    @classmethod
    def all_of(cls, schema: Schema) -> list[Self]:
        return [cls.of(name, schema.levels.get(name, ())) for name in schema.names]

    def at(self, code: int) -> str:
        """The term for one of its categories: "region=north"."""
        return f"{self}={self.levels[code] if 0 <= code < len(self.levels) else code}"


Terms = Callable[[Sequence[Column]], Sequence[str | None]]
"""From the family's columns to a name for each entry. None leaves an entry out of tables."""


def by_column(columns: Sequence[Column]) -> Sequence[str]:
    return [str(column) for column in columns]


def unnamed(columns: Sequence[Column]) -> Sequence[str]:
    """For a parameter with one entry per component."""
    return [""]


def by_column_and(word: str, count: int) -> Terms:
    """For `(d, count)` entries, flattened: "age, factor 1"."""
    if count == 1:
        return by_column
    return lambda columns: [f"{name}, {word} {j + 1}" for name in columns for j in range(count)]


class Reported(NamedTuple):
    """One parameter of every component."""

    parameter: str
    values: Tensor  # (k, m), differentiable in the raw parameters; (1, m) if all share them
    terms: Terms = by_column
    range: Range = "real"
    at_limit: Tensor | None = None  # broadcasts to `values`: which entries a floor or a cap holds
    spans: Tensor | None = None  # (m,), for logits: factors that free them of the data's units

    def among(self, positions: Sequence[int]) -> "Reported":
        """For a family that describes only these columns of a wider table."""
        return self._replace(terms=lambda columns: self.terms([columns[j] for j in positions]))


def from_raw(name: str, raw: Tensor, n_components: int, n_features: int) -> Reported:
    """A raw parameter, with `log_x` as a positive x and `logit_x` as a probability x."""
    has_component_axis = raw.ndim > 0 and len(raw) in (1, n_components)
    shape = tuple(raw.shape[1:] if has_component_axis else raw.shape)
    values = raw.reshape(len(raw) if has_component_axis else 1, -1)

    def terms(columns: Sequence[Column]) -> Sequence[str]:
        axes = [columns if size == n_features else range(size) for size in shape]
        return [", ".join(map(str, entry)) for entry in product(*axes)]

    owner, dot, own = name.rpartition(".")
    if own.startswith("log_"):
        return Reported(owner + dot + own.removeprefix("log_"), values.exp(), terms, "positive")
    if own.startswith("logit_"):
        return Reported(owner + dot + own.removeprefix("logit_"), values.sigmoid(), terms, "unit")
    return Reported(name, values, terms)


def off_diagonal(parameter: str, matrices: Tensor, at_limit: Tensor | None) -> Reported:
    """Each pair of columns in symmetric matrices `(k, d, d)`: "age, income"."""
    d = matrices.shape[-1]
    first, second = torch.triu_indices(d, d, 1).tolist()

    def terms(columns: Sequence[Column]) -> Sequence[str]:
        return [f"{columns[i]}, {columns[j]}" for i, j in zip(first, second, strict=True)]

    return Reported(parameter, matrices[:, first, second], terms, "real", at_limit)
