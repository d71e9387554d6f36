"""Standardised units for raw parameters, so that one step size suits any data."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Unit(NamedTuple):
    """A linear map between a step in standardised units and the change in a raw parameter."""

    to_raw: Callable[[Tensor], Tensor]
    from_raw: Callable[[Tensor], Tensor]


Units = dict[str, Unit]


def scaled_by(scale: Tensor | float) -> Unit:
    return Unit(lambda step: step * scale, lambda change: change / scale)


def prefixed(prefix: str, units: Units) -> Units:
    return {f"{prefix}.{name}": unit for name, unit in units.items()}
