"""Log-normal components."""

import math
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, distributions, nn

from admix.data.profile import Profile
from admix.models.exponential_families import _checks
from admix.models.exponential_families.base import Bounds, PositiveFamily
from admix.models.registry import register
from admix.models.reported import Reported, by_column
from admix.models.statistics import Statistics, Sums
from admix.models.units import Units, scaled_by

_FLOOR_PER_RESOLUTION = 1e-3
# Of a component's distance from the centre; a smaller scale is lost in the squares' rounding.
_FLOOR_PER_OFFSET = 1e-6


@register
class LogNormal(PositiveFamily):
    """Independent positive values whose logarithms have mean `loc` and standard deviation `scale`.

    The logarithms are taken about the components' median `loc`, so that their squares keep digits.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture(admix.models.LogNormal(2, 1))
        >>> model.log_prob(torch.tensor([[0.5]])).shape
        torch.Size([1])
    """

    name = "log-normal"
    groups = {"loc": "loc", "scale": "log_scale"}
    log_floor: Tensor
    pooled_scale: Tensor

    def __init__(self, n_components: int, n_features: int) -> None:
        super().__init__(n_components, n_features)
        self.loc = self._spread_out()
        self.log_scale = nn.Parameter(torch.zeros(n_components, n_features))
        self.register_buffer("log_floor", torch.full((n_features,), -35.0))
        self.register_buffer("pooled_scale", torch.ones(n_features))

    @classmethod
    def from_parameters(cls, loc: Any, scale: Any) -> Self:
        """Components whose logarithms have these means and standard deviations, `(k, d)` each."""
        loc = _checks.table("loc", loc, "finite")
        scale = _checks.table("scale", scale, "positive", like=loc)
        return cls(*loc.shape).with_raw(loc=loc, scale=scale.log())

    def prepare(self, profile: Profile) -> None:
        size = profile.maximum.clamp_min(1e-300)
        rounding = 4 * torch.finfo(profile.dtype).eps * size.log().abs().clamp_min(1)
        gap = (profile.resolution / size).clamp_max(1)
        self.log_floor.copy_(rounding.maximum(_FLOOR_PER_RESOLUTION * gap).log())
        variation = profile.variance / profile.mean.square().clamp_min(1e-300)
        self.pooled_scale.copy_(variation.log1p().sqrt())

    @property
    def scale(self) -> Tensor:
        return self.log_scale.exp()

    def reported(self) -> list[Reported]:
        held = self._at_limit("scale")
        return [
            Reported("mean of log", self.loc, by_column, "real", held),
            Reported("sd of log", self.scale, by_column, "positive", held),
        ]

    def moments(self) -> tuple[Tensor, Tensor]:
        mean = (self.loc + self.scale.square() / 2).exp()
        return mean, mean.square() * self.scale.square().expm1()

    def to_distribution(self) -> distributions.Distribution:
        return distributions.Independent(distributions.LogNormal(self.loc, self.scale), 1)

    def start_features(self, x: Tensor) -> Tensor:
        return x.log()

    def divergence(self, x: Tensor, centers: Tensor) -> Tensor:
        scale = torch.where(self.pooled_scale > 0, self.pooled_scale, 1.0)
        rows, seeds = ((points - centers[0]) / scale for points in (x, centers))
        return torch.cdist(rows, seeds).square() / 2

    def units(self) -> Units:
        return {"loc": scaled_by(self.scale.detach())}

    def degenerate(self) -> Tensor:
        return ((self.log_scale <= self._log_least_scale() + 1) & (self.pooled_scale > 0)).any(1)

    def anchor(self) -> Sums:
        return {"center": self._center()}

    def recenter(self, statistics: Statistics) -> Statistics:
        anchor, observed = self.anchor(), statistics.sums["observed"]
        shift = anchor["center"] - statistics.anchor["center"]
        first, second = statistics.sums["sufficient"].chunk(2, 1)
        moved = first - observed * shift
        sufficient = torch.cat([moved, second - shift * (first + moved)], 1)
        sums = {"sufficient": sufficient, "observed": observed}
        return replace(statistics, sums=sums, anchor=anchor)

    def initialize(self, x: Tensor, responsibilities: Tensor) -> None:
        # The first round brings the centre near the data.
        for _ in range(2):
            super().initialize(x, responsibilities)

    def _center(self) -> Tensor:
        return self.loc.detach().double().sort(0).values[(self.n_components - 1) // 2]

    def _offset(self) -> Tensor:
        return self.loc.double() - self._center()

    def _log_least_scale(self) -> Tensor:
        return self.log_floor.maximum((_FLOOR_PER_OFFSET * self._offset().abs()).log())

    def _sufficient(self, x: Tensor) -> Tensor:
        centered = x.log() - self._center()
        return torch.cat([centered, centered.square()], 1)

    def _by_statistic(self, by_column: Tensor) -> Tensor:
        return by_column.repeat(1, 2)

    def _natural(self) -> Tensor:
        precision = (-2 * self.log_scale.double()).exp()
        return torch.cat([self._offset() * precision, -precision / 2], 1)

    def _log_partition(self) -> Tensor:
        log_scale = self.log_scale.double()
        return (self._offset() / log_scale.exp()).square() / 2 + log_scale

    def _log_base(self, x: Tensor) -> Tensor:
        return -x.log() - math.log(2 * math.pi) / 2

    def _expected(self) -> Tensor:
        offset = self._offset()
        return torch.cat([offset, offset.square() + (2 * self.log_scale.double()).exp()], 1)

    def _estimate(self, average: Tensor) -> dict[str, Tensor]:
        first, second = average.chunk(2, 1)
        offset = first if self.is_free("loc") else self._offset()
        variance = (second - offset * (2 * first - offset)).clamp_min(0)
        return {"loc": self._center() + offset, "scale": variance.log() / 2}

    def _bounds(self) -> Bounds:
        return {"scale": (self._log_least_scale(), None)}

    def _draw(self, component: Tensor) -> Tensor:
        return torch.normal(self.loc[component], self.scale[component]).exp()
