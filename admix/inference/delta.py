"""From the information on redundant raw parameters to the errors of natural ones.

Each coordinate is scaled to unit information, so that the tolerances are free of the data's units.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from admix.inference.information import Information

_NO_SCORE = 1e-13  # a root-mean-square score that is only rounding
_FLAT = 1e-9  # an eigenvalue of the scaled information
_CURVED = 1e-2  # more than an unfinished fit leaves along a redundant direction
_NEGLIGIBLE = 1e-3  # a share of a gradient's length


class Errors(NamedTuple):
    """One entry `(m,)` per natural parameter."""

    std_error: Tensor
    shift: Tensor  # how far one Newton step would move the estimate
    is_held: Tensor  # by the parameters that were held fixed
    is_unidentified: Tensor
    is_off_peak: Tensor  # whether it changes along a direction in which the likelihood curves up


class Delta:
    """The delta method for parameters whose derivatives by the coordinates are `jacobian`."""

    def __init__(self, information: Information, jacobian: Tensor) -> None:
        gradient, observed, outer, total = information
        is_live = outer.diagonal() > total * _NO_SCORE**2
        size = outer.diagonal().maximum(observed.diagonal().abs())
        scale = torch.where(is_live, size, total).rsqrt()
        live = scale * is_live
        self.gradient = gradient * live
        self.observed, self.outer = (live[:, None] * part * live for part in (observed, outer))
        scaled = jacobian * scale
        self.length = scaled.norm(dim=1)
        self.directions = scaled / self.length.clamp_min(1e-300)[:, None]

    def errors(self, method: str, held: Tensor) -> Errors:
        """With the parameters marked in `held` fixed at their estimates."""
        free = _null_space(self.directions[held])
        identified = self._identified(free)
        matrix = self.outer if method == "outer-product" else self.observed
        values, vectors = torch.linalg.eigh(identified.T @ matrix @ identified)
        is_curved = values.abs() > _FLAT
        axes, values = identified @ vectors[:, is_curved], values[is_curved]
        along = self.directions @ axes
        solved = along / values.abs()
        if method == "sandwich":
            variance = (solved @ (axes.T @ self.outer @ axes) * solved).sum(1)
        else:
            variance = (solved * along).sum(1)
        movable = (self.directions @ free).square().sum(1)
        unexplained = movable - along.square().sum(1)
        return Errors(
            self.length * variance.clamp_min(0).sqrt(),
            self.length * (solved @ (axes.T @ self.gradient)),
            held | ((movable < _NEGLIGIBLE**4) & (self.length > 0)),
            unexplained > _NEGLIGIBLE**2 * movable + 1e-13,
            along[:, values < 0].square().sum(1) > _NEGLIGIBLE**2 * movable,
        )

    def _identified(self, free: Tensor) -> Tensor:
        """A basis of the free directions along which the likelihood changes.

        The scores decide, since they vanish along a redundant direction at any point, whereas
        the Hessian does so only at an exact maximum. But columns with two values can make the
        scores collinear where the likelihood is plainly curved.
        """
        values, vectors = torch.linalg.eigh(free.T @ self.outer @ free)
        strong, weak = free @ vectors[:, values > _FLAT], free @ vectors[:, values <= _FLAT]
        values, vectors = torch.linalg.eigh(weak.T @ self.observed @ weak)
        return torch.cat([strong, weak @ vectors[:, values.abs() > _CURVED]], 1)


def _null_space(rows: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(rows.T @ rows)
    return vectors[:, values < _NEGLIGIBLE**2]
