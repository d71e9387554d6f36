"""The guard that keeps covariances from collapsing."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from admix.data.profile import Profile
from admix.errors import InputError

# Shares of a component's own variances, just above the rounding of its second moments.
_RIDGE = {torch.float64: 1e-9, torch.float32: 4e-6}
_FLOOR_PER_RESOLUTION = 1e-3


class Guard(nn.Module):
    """Keeps sample covariances positive definite.

    A number `reg_covar` is added to every variance, as in scikit-learn. The default, None, is free
    of units and leaves sound components as they are. Each variance grows by a tiny share of itself,
    against dependent columns, and stays above a floor far below the gaps between that column's
    values, against collapse onto equal rows.

    `cells` gives each column a width, or 0. A value then stands for a cell of that width, with the
    variance G = width² / 12 inside it. Averaging the log density over the cell costs a component
    tr(Σ⁻¹ G) / 2 and adds G to its sample covariance, so that sitting on one value gains nothing.
    By default the widths come from the data, unless `reg_covar` is a number.
    """

    floor: Tensor
    varies: Tensor
    rounding: Tensor | None  # G's diagonal; None without cells

    def __init__(
        self, n_features: int, reg_covar: float | None = None, cells: Sequence[float] | None = None
    ) -> None:
        super().__init__()
        if reg_covar is not None and not 0 <= reg_covar < float("inf"):
            raise InputError(f"reg_covar is {reg_covar}. Give a number from 0 up, or None.")
        self.reg_covar = None if reg_covar is None else float(reg_covar)
        self.register_buffer("floor", torch.full((n_features,), 1e-30))
        self.register_buffer("varies", torch.ones(n_features, dtype=torch.bool))
        self.register_buffer("rounding", None)
        self.cells = None if cells is None else [float(width) for width in cells]
        if self.cells is not None:
            if len(self.cells) != n_features or not all(0 <= w < float("inf") for w in self.cells):
                raise InputError(f"cells is {cells!r}. Give {n_features} widths from 0 up.")
            self._set_cells(torch.tensor(self.cells, dtype=torch.float64))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"cells": None, **state})  # older pickles have neither
        self._buffers.setdefault("rounding", None)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Whether there are cells is part of the state.
        if f"{prefix}floor" in state:
            has_cells = f"{prefix}rounding" in state
            self.rounding = torch.zeros_like(self.floor) if has_cells else None
        super()._load_from_state_dict(state, prefix, *rest)

    def _set_cells(self, widths: Tensor | None) -> None:
        has_cells = widths is not None and widths.any()
        self.rounding = (
            (widths.square() / 12).to(self.floor) if widths is not None and has_cells else None
        )

    def prepare(self, profile: Profile) -> None:
        precision = torch.finfo(profile.dtype)
        rounding = precision.eps * profile.mean.abs()
        # A wild value moves the mean, but typical values round by no more than their gaps.
        rounding = torch.where(profile.is_constant, rounding, rounding.minimum(profile.resolution))
        least = torch.maximum(_FLOOR_PER_RESOLUTION * profile.resolution, rounding)
        self.floor.copy_(least.square().clamp_min(precision.tiny))
        self.varies.copy_(~profile.is_constant)
        found = profile.cells if self.reg_covar is None else None
        self._set_cells(found if self.cells is None else profile.mean.new_tensor(self.cells))

    @property
    def ridge(self) -> float:
        return _RIDGE.get(self.floor.dtype, 1e-3)

    @property
    def lower_bound(self) -> Tensor:
        """The least variance `(d,)` that a gradient step may leave."""
        return self.floor.clamp_min(self.reg_covar or 0.0)

    def forward(self, sample: Tensor, *, diagonal: bool) -> Tensor:
        """Guard float64 sample covariances `(..., d, d)`, or variances `(..., d)`, in place."""
        variances = sample if diagonal else sample.diagonal(dim1=-2, dim2=-1)
        if self.reg_covar is None:
            variances.mul_(1 if diagonal else 1 + self.ridge).clamp_(min=self.floor)
        else:
            variances.clamp_(min=0).add_(self.reg_covar)
        return sample

    def widened(self, sample: Tensor, ridge: float, *, diagonal: bool) -> Tensor:
        """A copy with each variance raised by the share `ridge`, for when the guard fell short."""
        sample = sample.clone()
        variances = sample if diagonal else sample.diagonal(dim1=-2, dim2=-1)
        variances.mul_(1 + ridge).clamp_(min=self.floor)
        return sample

    def is_at_limit(self, pivots: Tensor, variances: Tensor) -> Tensor:
        """Like `holds_up`, but with constant columns, and components that sit within one cell."""
        held = self.holds_up(pivots, variances) | ~self.varies
        return held if self.rounding is None else held | (pivots.square() <= 1.01 * self.rounding)

    def holds_up(self, pivots: Tensor, variances: Tensor) -> Tensor:
        """Which conditional variances `(..., k, d)` of varying columns owe their size to the guard."""
        bound = torch.maximum(4 * self.floor, 30 * self.ridge * variances)
        if self.reg_covar:
            bound = bound.clamp_min(1.01 * self.reg_covar)
        return (pivots.square() <= bound) & self.varies
