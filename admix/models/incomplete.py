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

    # Given the rest, the gaps have covariance inv(P[gaps, gaps]), where P is the precision. So each
    # pattern factors a matrix only as large as its gaps, padded with an identity to the widest.
    (k, d), (patterns, which) = loc.shape, _patterns(observed)
    width = max(most_gaps(patterns), 1)
    gaps = patterns.argsort(dim=1, stable=True)[:, :width]
    is_gap = 1 - patterns.gather(1, gaps).double()
    both = (is_gap[:, :, None] * is_gap[:, None, :])[:, None]  # (patterns, 1, width, width)
    cells = gaps[:, :, None] * d + gaps[:, None, :]

    whiten = solve_lower(scale, torch.eye(d).to(scale))
    precision = whiten.mT @ whiten
    block = precision.flatten(1)[:, cells].transpose(0, 1) * both
    tril = cholesky(block + torch.diag_embed(1 - is_gap)[:, None])
    root = solve_lower(tril, torch.eye(width).to(tril)) * both

    own_gaps = gaps[which].expand(k, -1, -1)
    pull = (residual @ precision).gather(2, own_gaps)
    residual = residual.scatter_add(2, own_gaps, -_apply(root.mT, which, _apply(root, which, pull)))

    def leftover(r: Tensor) -> Tensor:
        mass = r.new_zeros(len(patterns), k).index_add_(0, which, r).double()
        terms = (mass[..., None, None] * (root.mT @ root)).transpose(0, 1).flatten(1)
        return terms.new_zeros(k, d * d).index_add_(1, cells.flatten(), terms).view(k, d, d)

    log_det = 2 * (_log_pivots(scale) + _log_pivots(tril))
    distance = (residual @ whiten.mT).square().sum(-1).T
    return Conditioned(distance, log_det[which].expand(-1, k), n_observed, residual, leftover)


def most_gaps(observed: Tensor) -> int:
    """The most cells that any row lacks."""
    return observed.shape[1] - int(observed.sum(1).min()) if len(observed) else 0


def _log_pivots(tril: Tensor) -> Tensor:
    return tril.diagonal(dim1=-2, dim2=-1).log().sum(-1)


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
