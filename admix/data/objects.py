"""Numbers that come as Python objects, as from a database: Decimal, with None for NULL."""

from decimal import Decimal
from numbers import Real

import numpy as np


def as_numbers(values: np.ndarray) -> np.ndarray:
    """Objects as float64 with NaN for gaps, if all others are numbers. Else `values` itself."""
    if values.dtype != object:
        return values
    import pandas as pd

    is_given = pd.notna(values)
    given = values[is_given]
    if not all(issubclass(kind, Real | Decimal | np.bool_) for kind in set(map(type, given))):
        return values
    numbers = np.full(values.shape, np.nan)
    numbers[is_given] = given
    return numbers
