"""First skew matrices, by the method of moments."""

import math

import torch
from torch import Tensor

from admix.models.covariance.base import cholesky, solve_lower
from admix.models.guard import Guard
from admix.models.statistics import per_mass

HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
HALF_NORMAL_VARIANCE = 1 - 2 / math.pi
_HALF_NORMAL_THIRD = HALF_NORMAL_MEAN * (4 / math.pi - 1)

# The share of the variance that the skew may explain along any direction. EM cannot leave either
# end: no skew is a stationary point, and with no variance left the latent variables never move.
_SHARE_RANGE = (0.1, 0.8)
_POWER_STEPS = 8


def match_moments(
    x: Tensor, r: Tensor, guard: Guard, q: int, *, diagonal_skew: bool, diagonal: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Means `(k, d)`, skew matrices `(k, d, q)` and the Σ with which skew-normal components have
    about the rows' first three moments. Σ is `(k, d)` if `diagonal`."""
    middle = x.mean(0)
    shares = per_mass(r.T, r.sum(0))
    means = middle + shares @ (x - middle)
    skews, noises = [], []
    for mean, share in zip(means, shares, strict=True):
        rows = x - mean
        sample = share @ rows.square() if diagonal else (rows.T * share) @ rows
        sample = guard(sample, diagonal=diagonal)
        scale = sample.sqrt() if diagonal else cholesky(sample)
        if diagonal_skew:
            deviations = scale if diagonal else scale.norm(dim=1)
            skew = (deviations * _length(share @ (rows / deviations).pow(3))).diag()
        else:
            white = _directions(_whitened(rows.T, scale).T, share, q)
            skew = scale[:, None] * white if diagonal else scale @ white
        skew = skew * _shrinkage(_whitened(skew, scale))
        explained = skew.square().sum(1) if diagonal else skew @ skew.T
        skews.append(skew)
        noises.append(sample - HALF_NORMAL_VARIANCE * explained)
    return means, torch.stack(skews), torch.stack(noises)


def _whitened(columns: Tensor, scale: Tensor) -> Tensor:
    return columns / scale[:, None] if scale.ndim == 1 else solve_lower(scale, columns)


def _directions(white: Tensor, share: Tensor, q: int) -> Tensor:
    """A whitened skew matrix `(d, q)` for whitened rows `(n, d)` whose weights `share` sum to one.

    Each column is the direction of greatest third moment at right angles to the ones before it.
    """
    d = white.shape[1]
    columns: list[Tensor] = []
    rest = torch.eye(d).to(white)
    for _ in range(min(q, d)):
        rows = white @ rest
        # The small axis decides for symmetric rows, whose third moments all vanish.
        spare = 1e-6 * rest[rest.diagonal().argmax()]
        direction = _unit((share * rows.square().sum(1)) @ rows + spare)
        for _ in range(_POWER_STEPS):
            direction = _unit((share * (rows @ direction).square()) @ rows + spare)
        columns.append(direction * _length(share @ (rows @ direction).pow(3)))
        rest = rest - direction.outer(direction)
    # Equal columns would stay equal for ever, so any beyond d differ in sign and length.
    columns += [columns[j % d] * (-0.5) ** (j // d) for j in range(d, q)]
    return torch.stack(columns, 1)


def _shrinkage(white_skew: Tensor) -> Tensor:
    """The factor, at most 1, with which a whitened skew matrix leaves enough variance over."""
    explained = HALF_NORMAL_VARIANCE * torch.linalg.matrix_norm(white_skew.nan_to_num(), 2) ** 2
    return (_SHARE_RANGE[1] / explained).clamp_max(1).sqrt()


def _length(skewness: Tensor) -> Tensor:
    low, high = (math.sqrt(share / HALF_NORMAL_VARIANCE) for share in _SHARE_RANGE)
    return (skewness.abs() / _HALF_NORMAL_THIRD).pow(1 / 3).clamp(low, high).copysign(skewness)


def _unit(vector: Tensor) -> Tensor:
    return vector / vector.norm()
