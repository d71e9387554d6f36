"""Exponential components."""

from typing import Any, Self

import torch
from torch import Tensor, distributions

from admix.data.profile import Profile
from admix.models.exponential_families import _bregman, _checks
from admix.models.exponential_families.base import Bounds, PositiveFamily
from admix.models.registry import register
from admix.models.reported import Reported, by_column

_FLOOR_SHARE = 1e-6


@register
class Exponential(PositiveFamily):
    """Independent waiting times with means 1 / `rate`.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture(admix.models.Exponential(2, 1))
        >>> model.log_prob(torch.tensor([[0.5]])).shape
        torch.Size([1])
    """

    name = "exponential"
    support = "numbers from 0 up"
    groups = {"rate": "log_mean"}
    log_floor: Tensor  # keeps a component that holds only zeros finite

    def __init__(self, n_components: int, n_features: int) -> None:
        super().__init__(n_components, n_features)
        self.log_mean = self._spread_out()
        self.register_buffer("log_floor", torch.full((n_features,), -80.0))

    @classmethod
    def from_parameters(cls, rate: Any) -> Self:
        """Components with rates `(k, d)`."""
        rate = _checks.table("rate", rate, "positive")
        return cls(*rate.shape).with_raw(rate=-rate.log())

    def prepare(self, profile: Profile) -> None:
        least = torch.where(profile.minimum > 0, profile.minimum, torch.inf)
        self.log_floor.copy_((_FLOOR_SHARE * least.minimum(profile.resolution)).log())

    @property
    def rate(self) -> Tensor:
        return (-self.log_mean).exp()

    def in_support(self, x: Tensor) -> Tensor:
        return x >= 0

    def reported(self) -> list[Reported]:
        return [Reported("rate", self.rate, by_column, "positive", self._at_limit("rate"))]

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.log_mean.exp(), (2 * self.log_mean).exp()

    def to_distribution(self) -> distributions.Distribution:
        return distributions.Independent(distributions.Exponential(self.rate), 1)

    def divergence(self, x: Tensor, centers: Tensor) -> Tensor:
        shift = self.log_floor.exp() / _FLOOR_SHARE
        return _bregman.itakura_saito(x + shift, centers + shift)

    def degenerate(self) -> Tensor:
        held = self.log_mean <= self.log_floor + 1
        # A column of zeros says nothing about one component.
        return (held & ~held.all(0)).any(1)

    def _natural(self) -> Tensor:
        return -(-self.log_mean.double()).exp()

    def _log_partition(self) -> Tensor:
        return self.log_mean.double()

    def _estimate(self, average: Tensor) -> dict[str, Tensor]:
        return {"rate": average.log()}

    def _bounds(self) -> Bounds:
        return {"rate": (self.log_floor, None)}

    def _draw(self, component: Tensor) -> Tensor:
        mean = self.log_mean[component].exp()
        return mean * torch.empty_like(mean).exponential_()
