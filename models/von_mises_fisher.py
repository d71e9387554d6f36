"""Von Mises-Fisher components, for directions and for embeddings compared by cosine.

python train.py embeddings.csv -k 10 --model models/von_mises_fisher.py
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from admix.models import Family, register

_NODES = 256


@register
class VonMisesFisher(Family):
    """Densities on the unit sphere, in two or more columns. Only a row's direction counts."""

    name = "von-mises-fisher"
    support = "rows that are not all zero, in two or more columns"

    def __init__(self, n_components: int, n_features: int) -> None:
        super().__init__(n_components, n_features)
        self.direction = nn.Parameter(torch.ones(n_components, n_features) / n_features**0.5)
        self.log_concentration = nn.Parameter(torch.zeros(n_components))

    def log_prob(self, x: Tensor) -> Tensor:
        concentration = self.log_concentration.exp()
        cosine = normalize(x) @ normalize(self.direction).T
        return concentration * (cosine - 1) - _log_integral(concentration, self.n_features)

    # The rest is optional.

    def in_support(self, x: Tensor) -> Tensor:
        return ((x != 0).any(1, keepdim=True) & (self.n_features > 1)).expand_as(x)

    def start_features(self, x: Tensor) -> Tensor:
        return normalize(x)

    def initialize(self, x: Tensor, responsibilities: Tensor) -> None:
        if self.is_free("direction"):
            self.direction.copy_(normalize(responsibilities.T @ normalize(x) + 1e-12))

    def parameter_counts(self) -> dict[str, int]:
        k, d = self.n_components, self.n_features
        return {"direction": k * (d - 1), "log_concentration": k}


def _log_integral(concentration: Tensor, d: int) -> Tensor:
    """The log of the integral of exp(κ (cos θ - 1)) over the sphere.

    torch has no Bessel functions of general order, so this is the midpoint rule in θ, over the
    angles that matter.
    """
    reach = ((d**0.5 + 10) / concentration.detach().sqrt()).clamp(max=math.pi)
    angle = reach * (torch.arange(_NODES).to(reach)[:, None] + 0.5) / _NODES
    terms = (d - 2) * angle.sin().log() - 2 * concentration * (angle / 2).sin().square()
    log_equator = math.log(2) + (d - 1) / 2 * math.log(math.pi) - math.lgamma((d - 1) / 2)
    return log_equator + terms.logsumexp(0) + (reach / _NODES).log()
