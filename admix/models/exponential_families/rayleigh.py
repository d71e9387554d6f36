"""Rayleigh components."""

from typing import Any, Self

import torch
from torch import Tensor, distributions

from admix.models.exponential_families import _bregman, _checks
from admix.models.exponential_families.base import Bounds, PositiveFamily
from admix.models.registry import register


@register
class Rayleigh(PositiveFamily):
    """Independent magnitudes, each of a plane Gaussian vector with standard deviation `scale`.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture(admix.models.Rayleigh(2, 1))
        >>> model.log_prob(torch.tensor([[0.5]])).shape
        torch.Size([1])
    """

    name = "rayleigh"
    groups = {"scale": "log_scale"}

    def __init__(self, n_components: int, n_features: int) -> None:
        super().__init__(n_components, n_features)
        self.log_scale = self._spread_out()

    @classmethod
    def from_parameters(cls, scale: Any) -> Self:
        """Components with scales `(k, d)`."""
        scale = _checks.table("scale", scale, "positive")
        return cls(*scale.shape).with_raw(scale=scale.log())

    @property
    def scale(self) -> Tensor:
        return self.log_scale.exp()

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.scale * (torch.pi / 2) ** 0.5, self.scale.square() * (2 - torch.pi / 2)

    def to_distribution(self) -> distributions.Distribution:
        columns = distributions.Weibull(self.scale * 2**0.5, torch.full_like(self.log_scale, 2))
        return distributions.Independent(columns, 1)

    def start_features(self, x: Tensor) -> Tensor:
        return x.square()

    def divergence(self, x: Tensor, centers: Tensor) -> Tensor:
        tiny = torch.finfo(x.dtype).tiny
        return _bregman.itakura_saito(x + tiny, centers + tiny)

    def _sufficient(self, x: Tensor) -> Tensor:
        return x.square() / 2

    def _natural(self) -> Tensor:
        return -(-self._log_partition()).exp()

    def _log_partition(self) -> Tensor:
        return 2 * self.log_scale.double()

    def _log_base(self, x: Tensor) -> Tensor:
        return x.log()

    def _expected(self) -> Tensor:
        return self._log_partition().exp()

    def _estimate(self, average: Tensor) -> dict[str, Tensor]:
        return {"scale": average.log() / 2}

    def _bounds(self) -> Bounds:
        return {"scale": (-350.0, None)}

    def _draw(self, component: Tensor) -> Tensor:
        scale = self.scale[component]
        return scale * (2 * torch.empty_like(scale).exponential_()).sqrt()
