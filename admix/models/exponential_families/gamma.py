"""Gamma components."""

import math
from typing import Any, Self

import torch
from torch import Tensor, distributions, nn

from admix.data.profile import Profile
from admix.models.exponential_families import _bregman, _checks
from admix.models.exponential_families.base import Bounds, PositiveFamily
from admix.models.registry import register
from admix.models.reported import Reported, by_column
from admix.models.units import Units, scaled_by

# Past the upper one, the terms of the log density cancel to a few digits.
_LEAST_CONCENTRATION, _MOST_CONCENTRATION = 1e-4, 1e9


@register
class Gamma(PositiveFamily):
    """Independent positive values with shape `concentration` and `mean` = concentration / `rate`.

    Mean and shape are the parameters because they are orthogonal, which suits gradient steps.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture(admix.models.Gamma(2, 1))
        >>> model.log_prob(torch.tensor([[0.5]])).shape
        torch.Size([1])
    """

    name = "gamma"
    groups = {"mean": "log_mean", "concentration": "log_concentration"}
    pooled_concentration: Tensor  # weighs the columns in starts

    def __init__(self, n_components: int, n_features: int) -> None:
        super().__init__(n_components, n_features)
        self.log_mean = self._spread_out()
        self.log_concentration = nn.Parameter(torch.zeros(n_components, n_features))
        self.register_buffer("pooled_concentration", torch.ones(n_features))

    @classmethod
    def from_parameters(cls, concentration: Any, rate: Any) -> Self:
        """Components with shapes and rates, `(k, d)` each."""
        shape = _checks.table("concentration", concentration, "positive")
        rate = _checks.table("rate", rate, "positive", like=shape)
        return cls(*shape.shape).with_raw(concentration=shape.log(), mean=(shape / rate).log())

    def prepare(self, profile: Profile) -> None:
        pooled = torch.where(profile.is_constant, 0.0, (profile.mean / profile.scale).square())
        self.pooled_concentration.copy_(pooled.clamp_max(_MOST_CONCENTRATION))

    @property
    def mean(self) -> Tensor:
        return self.log_mean.exp()

    @property
    def concentration(self) -> Tensor:
        return self.log_concentration.exp()

    @property
    def rate(self) -> Tensor:
        return (self.log_concentration - self.log_mean).exp()

    def reported(self) -> list[Reported]:
        held = self._at_limit("concentration")
        return [
            Reported("mean", self.mean, by_column, "positive", held),
            Reported("shape", self.concentration, by_column, "positive", held),
            Reported("rate", self.rate, by_column, "positive", held),
        ]

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.mean / self.rate

    def to_distribution(self) -> distributions.Distribution:
        return distributions.Independent(distributions.Gamma(self.concentration, self.rate), 1)

    def divergence(self, x: Tensor, centers: Tensor) -> Tensor:
        return _bregman.itakura_saito(x, centers, self.pooled_concentration)

    def units(self) -> Units:
        return {"log_mean": scaled_by(self.concentration.detach().clamp_min(1).rsqrt())}

    def degenerate(self) -> Tensor:
        held = self.concentration > _MOST_CONCENTRATION / 2
        return (held & (self.pooled_concentration > 0)).any(1)

    def _shape_and_log_rate(self) -> tuple[Tensor, Tensor]:
        log_shape = self.log_concentration.double()
        return log_shape.exp(), log_shape - self.log_mean.double()

    def _sufficient(self, x: Tensor) -> Tensor:
        return torch.cat([x, x.log()], 1)

    def _by_statistic(self, by_column: Tensor) -> Tensor:
        return by_column.repeat(1, 2)

    def _natural(self) -> Tensor:
        shape, log_rate = self._shape_and_log_rate()
        return torch.cat([-log_rate.exp(), shape - 1], 1)

    def _log_partition(self) -> Tensor:
        shape, log_rate = self._shape_and_log_rate()
        return shape.lgamma() - shape * log_rate

    def _expected(self) -> Tensor:
        shape, log_rate = self._shape_and_log_rate()
        return torch.cat([self.log_mean.double().exp(), shape.digamma() - log_rate], 1)

    def _estimate(self, average: Tensor) -> dict[str, Tensor]:
        mean, mean_log = average.chunk(2, 1)
        log_mean = mean.log() if self.is_free("mean") else self.log_mean.double()
        gap = (mean.log() - log_mean).expm1() + log_mean - mean_log
        return {"mean": log_mean, "concentration": _solve_shape(gap).log()}

    def _bounds(self) -> Bounds:
        return {"concentration": (math.log(_LEAST_CONCENTRATION), math.log(_MOST_CONCENTRATION))}

    def _draw(self, component: Tensor) -> Tensor:
        return distributions.Gamma(self.concentration[component], self.rate[component]).sample()


def _solve_shape(gap: Tensor) -> Tensor:
    """The a with log a - digamma(a) = gap, by Newton's method in 1 / a, where it is near linear."""
    gap = gap.clamp(0.25 / _MOST_CONCENTRATION, 2 / _LEAST_CONCENTRATION)
    # The root of the series 1 / 2a + 1 / 12a^2, which for large a beats the rounded function.
    series = (1 + (1 + 4 * gap / 3).sqrt()) / (4 * gap)
    shape = series
    for _ in range(6):
        slope = shape * (shape * torch.polygamma(1, shape) - 1)
        shape = 1 / (1 / shape - (shape.log() - shape.digamma() - gap) / slope)
    return torch.where(gap < 1e-4, series, shape)
