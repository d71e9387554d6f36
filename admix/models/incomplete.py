"""Gaussian algebra on rows with missing cells, one factorisation per pattern of gaps."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from admix.models.covariance.base import cholesky, solve_lower

# With at least this many rows per pattern, a loop over patterns beats a matrix per row.
_ROWS_PER_PATTERN = 48


class Conditioned(NamedTuple):
    """Each component given each row's observed cells, in float64."""

    distance: Tensor  # (n, k): squared Mahalanobis distance of the observed cells
    log_det: Tensor  # (n, k): of the observed cells' covariance
    n_observed: Tensor  # (n, 1)
    residual: Tensor  # (k, n, d): x - loc, with conditional means in the gaps
    leftover: Callable[[Tensor], Tensor]  # r (n, k) -> sum of r * conditional covariance


def condition(x: Tensor, loc: Tensor, scale: Tensor, diagonal: bool) -> Conditioned:
    """`scale` is as `Covariance.scale` gives it; `leftover` sums come in the same shape."""
    observed = ~x.isnan()
    loc, scale = loc.double(), scale.double()
    residual = (x.nan_to_num().double() - loc[:, None]) * observed
    n_observed = observed.sum(1, keepdim=True).double()
    if diagonal:
        return Conditioned(
            (residual / scale[:, None]).square().sum(-1).T,
            2 * observed.double() @ scale.log().T,
            n_observed,
            residual,
            lambda r: r.double().T @ (~observed).double() * scale.square(),
        )

    patterns, which = _patterns(observed)
    seen = patterns.double()[:, None]  # (patterns, 1, d)
    covariance = (scale @ scale.mT).expand(len(loc), -1, -1)
    cross = covariance * seen[..., None, :]
    # An identity block in the gaps keeps every pattern's matrix d x d, so they factor as a batch.
    tril = cholesky(cross * seen[..., :, None] + torch.diag_embed(1 - seen))
    whiten = solve_lower(tril, torch.eye(x.shape[1]).to(tril))
    regress = cross @ whiten.mT * (1 - seen[..., :, None])
    white = _apply(whiten, which, residual)

    def leftover(r: Tensor) -> Tensor:
        mass = r.new_zeros(len(patterns), r.shape[1]).index_add_(0, which, r).double()
        gaps = covariance * (1 - seen[..., :, None]) * (1 - seen[..., None, :])
        return torch.einsum("pk,pkij->kij", mass, gaps - regress @ regress.mT)

    return Conditioned(
        white.square().sum(-1).T,
        2 * tril.diagonal(dim1=-2, dim2=-1).log().sum(-1)[which],
        n_observed,
        residual + _apply(regress, which, white),
        leftover,
    )


def _patterns(observed: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows of a mask, and each row's index among them."""
    which = observed.new_zeros(len(observed), dtype=torch.int64)
    # Sorting integers is far quicker than sorting rows, so rows are ranked 32 columns at a time.
    for columns in observed.split(32, dim=1):
        bits = (columns * 2 ** torch.arange(columns.shape[1], device=columns.device)).sum(1)
        codes, which = (which * 2**32 + bits).unique(return_inverse=True)
    patterns = observed.new_empty(len(codes), observed.shape[1])
    patterns[which] = observed
    return patterns, which


def _apply(matrices: Tensor, which: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each row's vectors `(k, n, d)` by its pattern's matrices `(patterns, k, d, d)`."""
    if len(which) < _ROWS_PER_PATTERN * len(matrices) or len(which) == 0:
        return (matrices[which] * vectors.transpose(0, 1)[..., None, :]).sum(-1).transpose(0, 1)
    order = which.argsort()
    groups = vectors[:, order].split(which.bincount().tolist(), dim=1)
    products = [group @ matrix.mT for group, matrix in zip(groups, matrices, strict=True)]
    return torch.cat(products, 1)[:, order.argsort()]
