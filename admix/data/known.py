"""From `known_labels`, however they are spelled, to each row's component or -1."""

from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from admix.data.objects import as_numbers
from admix.errors import InputError

SAME_CLASSES = "pandas.Categorical(labels, categories=[...]), listing every class"
# What -1 and NaN become in an array of text.
_UNKNOWN = ("", "-1", "nan")


def coded_known(
    labels: Any, classes: Sequence[str] | None = None, *, is_first: bool = True
) -> tuple[np.ndarray, list[str] | None]:
    """Each row's component, and the class that each component stands for, if they have names.

    Numbers are components. Names go in the order of a Categorical's categories, or else sorted.
    A model that goes on, and so not `is_first`, keeps the `classes` that it began with.
    """
    kept = None if classes is None else list(classes)
    values, categories = _values(labels), _categories(labels)
    if values.ndim != 1:
        raise InputError(f"known_labels has shape {values.shape}. Give one value per row.")
    if values.dtype.kind in "biuf":
        # Categories such as 1, 2, 3 are names; those that count from 0 or -1 are components.
        is_named = categories is not None and not {"0", "-1"} & set(kept or categories)
        if not is_named or not (is_first or kept):
            return _components(values), kept
    import pandas as pd

    from admix.data.tables.levels import sorted_levels

    codes, found = pd.factorize(values)
    names = [_name(value) for value in found]
    given = [name for name in names if name not in _UNKNOWN]
    if categories is None and any(
        not isinstance(value, str | bytes) and name not in _UNKNOWN
        for value, name in zip(found, names, strict=True)
    ):
        raise InputError(
            f"known_labels holds {given[:8]}, which are neither all numbers nor all text. Give "
            "component numbers, class names or a pandas Categorical."
        )
    if is_first:
        order = sorted_levels(set(given)) if categories is None else categories
        kept = [name for name in order if name not in _UNKNOWN] or None
    position = {name: number for number, name in enumerate(kept or ())}
    if unseen := [name for name in given if name not in position]:
        raise InputError(
            f"known_labels holds the class {unseen[0]!r}, but the model began with "
            f"{kept or 'no named classes'}. Give component numbers, or start again with "
            f"{SAME_CLASSES}."
        )
    return np.array([*(position.get(name, -1) for name in names), -1])[codes], kept


def _values(labels: Any) -> np.ndarray:
    if isinstance(labels, Tensor):
        labels = labels.detach().cpu()
        return (labels.double() if labels.is_floating_point() else labels).numpy()
    if isinstance(labels, np.ma.MaskedArray):
        labels = np.where(np.ma.getmaskarray(labels), np.array(None), labels.data)
    values = np.asarray(labels)
    if values.dtype.kind in "UST":  # read again, since NumPy spells a list's numbers as text
        values = np.asarray(labels, dtype=object)
    return as_numbers(values)


def _categories(labels: Any) -> list[str] | None:
    """Those of a pandas Categorical or a polars Enum, in their order."""
    categories: Any = getattr(getattr(labels, "dtype", None), "categories", None)
    return list(map(_name, categories.to_list())) if hasattr(categories, "to_list") else None


def _name(value: Any) -> str:
    """A gap turns a column's whole numbers into floats, which must not rename them."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    is_whole = isinstance(value, Real | Decimal) and float(value).is_integer()
    return str(int(value) if is_whole else value)


def _components(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), -1, values)
        if (bad := np.isinf(values) | (values != values.round())).any():
            raise InputError(
                f"known_labels holds {values[bad][0]} in row {bad.argmax()}. Give whole component "
                "numbers, with -1 or NaN for unknown, or class names."
            )
    return values.astype(np.int64)
