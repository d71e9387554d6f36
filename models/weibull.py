"""Weibull components, for lifetimes and other positive values.

python train.py lifetimes.csv -k 2 --model models/weibull.py
"""

import torch
from torch import Tensor, nn

from admix.data.profile import Profile
from admix.models import Family, register


@register
class Weibull(Family):
    """Independent Weibull columns."""

    name = "weibull"
    support = "positive numbers"

    def __init__(self, n_components: int, n_features: int) -> None:
        super().__init__(n_components, n_features)
        self.log_scale = nn.Parameter(torch.zeros(n_components, n_features))
        self.log_shape = nn.Parameter(torch.zeros(n_components, n_features))

    def log_prob(self, x: Tensor) -> Tensor:
        log_x = x.log()[:, None]
        log_hazard = self.log_shape.exp() * (log_x - self.log_scale)  # cumulative
        return (self.log_shape - log_x + log_hazard - log_hazard.exp()).sum(-1)

    # The rest is optional.

    def in_support(self, x: Tensor) -> Tensor:
        return x > 0

    def start_features(self, x: Tensor) -> Tensor:
        return x.log()

    @classmethod
    def for_data(cls, n_components: int, profile: Profile, **options: object) -> "Weibull":
        """Begin at the data's scale, so that seconds fit as well as years."""
        family = super().for_data(n_components, profile, **options)
        family.log_scale.data.copy_(profile.mean.abs().log())
        return family

    def sample(self, component: Tensor) -> Tensor:
        scale, shape = self.log_scale[component].exp(), self.log_shape[component].exp()
        return torch.distributions.Weibull(scale, shape).sample()
