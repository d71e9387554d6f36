"""Parameters as users give them."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admix.errors import InputError


def tensor_from(values: Any, name: str = "The array") -> Tensor:
    """From a tensor, a list or any array, whatever its strides. Only float32 stays narrower."""
    if isinstance(values, Tensor):
        return values.detach() if values.dtype == torch.float32 else values.detach().double()
    try:
        array = np.asarray(values)
        dtype = np.float32 if array.dtype == np.float32 else np.float64
        return torch.from_numpy(array.astype(dtype, order="C"))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is {str(values)[:60]!r}. Give numbers, in rows of equal length."
        ) from None


def all_finite(tensors: Iterable[Tensor]) -> bool:
    """With one reading of the device."""
    return math.isfinite(torch.stack([values.sum() for values in tensors]).sum() * 0)
