"""Poisson components."""

import math
from typing import Any, Self

import torch
from torch import Tensor, distributions

from admix import kernels
from admix.models.exponential_families import _bregman, _checks
from admix.models.exponential_families.base import LEAST, Bounds, ExponentialFamily
from admix.models.registry import register
from admix.models.reported import Reported, by_column
from admix.models.units import Units, scaled_by


@register
class Poisson(ExponentialFamily):
    """Independent counts with means `rate`.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture(admix.models.Poisson(2, 1))
        >>> model.log_prob(torch.tensor([[3.0]])).shape
        torch.Size([1])
    """

    name = "poisson"
    support = "whole numbers from 0 up"
    groups = {"rate": "log_rate"}
    discrete = True

    def __init__(self, n_components: int, n_features: int) -> None:
        super().__init__(n_components, n_features)
        self.log_rate = self._spread_out()

    @classmethod
    def from_parameters(cls, rate: Any) -> Self:
        """Components with means `(k, d)`."""
        rate = _checks.table("rate", rate, "zero or more")
        return cls(*rate.shape).with_raw(rate=rate.log())

    @property
    def rate(self) -> Tensor:
        return self.log_rate.exp()

    def in_support(self, x: Tensor) -> Tensor:
        return _checks.is_count(x)

    def reported(self) -> list[Reported]:
        return [Reported("rate", self.rate, by_column, "positive", self._at_limit("rate"))]

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.rate, self.rate

    def to_distribution(self) -> distributions.Distribution:
        return distributions.Independent(distributions.Poisson(self.rate), 1)

    def divergence(self, x: Tensor, centers: Tensor) -> Tensor:
        return _bregman.relative_entropy(x + 0.5, centers + 0.5)

    def units(self) -> Units:
        return {"log_rate": scaled_by(self.rate.detach().clamp_min(1).rsqrt())}

    def _as_discrete(self, log_weights: Tensor) -> kernels.Discrete:
        return kernels.Discrete.of(
            log_weights, self.log_rate, kernels.Kind.POISSON, [0] * self.n_features
        )

    def _natural(self) -> Tensor:
        return self.log_rate.double()

    def _log_partition(self) -> Tensor:
        return self._natural().exp()

    def _log_base(self, x: Tensor) -> Tensor:
        return -torch.lgamma(x + 1)

    def _estimate(self, average: Tensor) -> dict[str, Tensor]:
        return {"rate": average.log()}

    def _bounds(self) -> Bounds:
        return {"rate": (math.log(LEAST), None)}

    def _draw(self, component: Tensor) -> Tensor:
        return torch.poisson(self._log_partition()[component])
