"""Bregman divergences `(n, m)` from rows `(n, d)` to centres `(m, d)`, all of them positive.

Seeds are rows, which may lie on the boundary, so families shift rows and centres alike. The result
is still a Bregman divergence: zero from a row to itself, and least in sum at a cluster's mean.
"""

from torch import Tensor


def relative_entropy(x: Tensor, centers: Tensor) -> Tensor:
    """sum_j x log(x / c) - x + c."""
    rows, seeds = x.double(), centers.double()
    own = (rows * (rows.log() - 1)).sum(1, keepdim=True)
    return (own - rows @ seeds.log().T + seeds.sum(1)).clamp_min(0).to(x.dtype)


def itakura_saito(x: Tensor, centers: Tensor, weight: Tensor | None = None) -> Tensor:
    """sum_j weight_j (x / c - log(x / c) - 1)."""
    rows, seeds = x.double(), centers.double()
    weight = rows.new_ones(x.shape[1]) if weight is None else weight.double()
    own = (rows.log() + 1) @ weight
    value = rows @ (weight / seeds).T + seeds.log() @ weight - own[:, None]
    return value.clamp_min(0).to(x.dtype)
