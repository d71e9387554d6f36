"""Checks of the estimators' arguments."""

import math
from typing import Any

import numpy as np
import torch

from admix.errors import InputError


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | np.integer)
        or not least <= value <= most
    ):
        span = f"from {least} up" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} is {value!r}. Give a whole number {span}.")
    return int(value)


def optional_whole_number(name: str, value: Any, least: int) -> int | None:
    return None if value is None else whole_number(name, value, least)


def optional_real(name: str, value: Any, *, positive: bool = False) -> float | None:
    if value is None:
        return None
    if (
        not isinstance(value, int | float | np.integer | np.floating)
        or not 0 <= value < math.inf
        or (positive and value == 0)
    ):
        raise InputError(
            f"{name} is {value!r}. Give a number {'above 0' if positive else 'from 0 up'}."
        )
    return float(value)


def temperatures_from(value: Any) -> tuple[float, ...]:
    try:
        steps = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        steps = np.empty(0)
    if steps.ndim != 1 or len(steps) == 0 or not (np.isfinite(steps) & (steps >= 0)).all():
        raise InputError(
            f"temperature is {value!r}. Give a number from 0 up, or a sequence with one per iteration."
        )
    return tuple(steps.tolist())


def seed_from(random_state: Any) -> int:
    """As in scikit-learn, None draws from NumPy's global generator."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int((random_state or np.random).randint(2**31))
    return whole_number("random_state", random_state, 0, 2**63 - 1)


def device_from(device: Any) -> torch.device | None:
    if device is None:
        return None
    if str(device).startswith("mps"):
        raise InputError("Apple's GPU has no float64, which admix sums in. Use device='cpu'.")
    try:
        return torch.zeros(1, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"The device {device!r} cannot be used ({cause}). Use 'cpu'.") from None
