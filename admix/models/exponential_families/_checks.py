"""Checks of given parameters and options."""

from numbers import Integral
from typing import Any

from torch import Tensor

from admix.errors import InputError
from admix.models.arrays import tensor_from

_CONDITIONS = {
    "finite": lambda values: values.isfinite(),
    "positive": lambda values: values > 0,
    "zero or more": lambda values: values >= 0,
    "from 0 to 1": lambda values: (values >= 0) & (values <= 1),
}


def table(name: str, given: Any, condition: str, like: Tensor | None = None) -> Tensor:
    """A parameter as `(k, d)`; `(k,)` means one column. Float32 stays, all else is float64."""
    try:
        values = tensor_from(given)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a table of numbers, one row per component.") from None
    shape = tuple(values.shape)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or 0 in shape or (like is not None and values.shape != like.shape):
        wanted = "(components, columns)" if like is None else tuple(like.shape)
        raise InputError(f"{name} has shape {shape}; give {wanted}.")
    bad = ~(_CONDITIONS[condition](values) & values.isfinite())
    if bad.any():
        raise InputError(f"{name} holds {float(values[bad][0])}; every value must be {condition}.")
    return values


def shares(name: str, given: Any) -> Tensor:
    """Probabilities whose rows sum to 1."""
    values = table(name, given, "from 0 to 1")
    if ((values.sum(1) - 1).abs() > 1e-4).any():
        raise InputError(f"Each row of {name} must sum to 1; they sum to {values.sum(1).tolist()}.")
    return values


def sizes(name: str, given: Any, n_columns: int) -> list[int]:
    """An option that is one whole number from 1 up for all columns, or one for each."""
    values = given.tolist() if hasattr(given, "tolist") else given
    values = values if isinstance(values, list | tuple) else [values] * n_columns
    if len(values) != n_columns or not all(
        isinstance(value, Integral) and 1 <= int(value) <= 2**53 for value in values
    ):
        each = f", or a list of {n_columns}, one for each column" if n_columns > 1 else ""
        raise InputError(f"{name} is {given!r}. Give a whole number from 1 up{each}.")
    return [int(value) for value in values]


def is_count(x: Tensor) -> Tensor:
    return (x >= 0) & (x == x.floor())
