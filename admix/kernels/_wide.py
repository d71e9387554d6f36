"""The likelihood of a partition of wide rows, from matrices no larger than its clusters."""

import math

import torch
from torch import Tensor

from admix.kernels._types import MStep


def interpolating_objective(x: Tensor, weight: Tensor, labels: Tensor, rule: MStep) -> float:
    """The log-likelihood after the M-step of free covariances, with fewer rows than columns.

    Each component is then flat, so it holds its own rows alone and EM moves no further. With
    Σ = S + D, where D is the default guard's, Σ has the eigenvalues 1 + λ relative to D, and the λ
    that are not zero are those of the rows' Gram matrix.
    """
    total = 0.0
    for cluster in labels.unique():
        rows, own = x[labels == cluster].double(), weight[labels == cluster]
        share = own / own.sum()
        spread = (rows - share @ rows) * share.sqrt()[:, None]
        variances = spread.square().sum(0)
        added = torch.maximum(rule.ridge * variances, rule.floor - variances)
        stretch = torch.linalg.eigvalsh((spread / added) @ spread.T)[1:].clamp_min(0)
        deviance = (2 * math.pi * added).log().sum() + (
            stretch.log1p() + stretch / (1 + stretch)
        ).sum()
        total += float(own.sum() * ((own.sum() / weight.sum()).log() - deviance / 2))
    return total
