"""Lloyd's algorithm, which is the hard pass with unit spheres."""

import torch
from torch import Tensor

from admix.kernels._dispatch import accumulate, labels
from admix.kernels._types import Components


def nearest_center(x: Tensor, centers: Tensor) -> Tensor:
    """Labels ``(runs, n)`` for centres ``(runs, k, d)``."""
    return torch.stack([labels(x, _spheres(own)) for own in centers])


def lloyd(x: Tensor, weight: Tensor, centers: Tensor, rounds: int) -> Tensor:
    """Labels ``(runs, n)`` after at most so many rounds from ``(runs, k, d)``, tightest run first."""
    for _ in range(rounds):
        found = accumulate(x, weight, _spheres(centers), temperature=0.0)
        shift = found.first / found.mass.clamp_min(1e-290)[..., None]
        centers = centers + shift
        if shift.abs().max() <= 1e-9 * centers.abs().max():
            break
    return nearest_center(x, centers[found.objective.argsort(descending=True, stable=True)])


def _spheres(centers: Tensor) -> Components:
    return Components(
        centers.new_zeros(centers.shape[:-1]), centers, torch.ones_like(centers), True
    )
