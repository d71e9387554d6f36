"""Rows as the components see them: whole, or with missing cells. Everything here is float64."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from admix.models.covariance.base import solve_lower
from admix.models.incomplete import condition
from admix.models.skew.latent import Latent, Posterior
from admix.models.statistics import Sums


class Projection(NamedTuple):
    """The observed cells against Ω = Σ + skew skewᵀ. Axes are as in `Posterior`."""

    center: Tensor  # (k, n, q): skewᵀ Ω⁻¹ (x - loc)
    spread: Tensor  # (k, 1|n, q, q): I - skewᵀ Ω⁻¹ skew
    inverse_spread: Tensor
    distance: Tensor  # (k, n): (x - loc)ᵀ Ω⁻¹ (x - loc)
    log_det: Tensor  # (k, 1|n): of Ω
    n_observed: Tensor  # (1, 1|n)
    # r (k, n) -> the sums of r E[W e], r E[W e eᵀ] and r E[W e Uᵀ], for e = x - loc
    summarize: Callable[[Tensor, Latent], Sums]

    def posterior(self, df: Tensor | None) -> Posterior:
        """For degrees of freedom `(k, 1)`, or None for skew-normal components."""
        gamma = (None, None) if df is None else (df + self.n_observed, df + self.distance)
        return Posterior(self.center, self.spread, self.inverse_spread, *gamma)


def project_whole(x: Tensor, loc: Tensor, scale: Tensor, skew: Tensor) -> Projection:
    """`scale` is as `Covariance.scale` gives it, and `skew` is `(k, d, q)`."""
    offset = x.T.contiguous() - loc[..., None]  # (k, d, n): rows last vectorise for any d
    whiten, log_det = _whitening(scale)
    white, white_skew = whiten(offset), whiten(skew)
    spread, inverse, log_gain = _spread(white_skew)
    center = spread @ white_skew.mT @ white
    # A sum of squares, where the usual difference would cancel as Σ nears singularity.
    left = torch.baddbmm(white, white_skew, center, alpha=-1)
    distance = (left * left).sum(1) + (center * center).sum(1)

    def summarize(r: Tensor, latent: Latent) -> Sums:
        weighted = offset * (r * latent.w)[:, None]
        return {
            "first": weighted.sum(2),
            "second": (weighted * offset).sum(2) if scale.ndim == 2 else weighted @ offset.mT,
            "cross": offset @ (r[..., None] * latent.wu),
        }

    log_det, n_observed = (log_det + log_gain)[:, None], x.new_full((1, 1), x.shape[1])
    return Projection(
        center.mT, spread[:, None], inverse[:, None], distance, log_det, n_observed, summarize
    )


def project_incomplete(x: Tensor, loc: Tensor, scale: Tensor, skew: Tensor) -> Projection:
    """The same for rows with NaN.

    Fill the gaps of two vectors by regression under Σ, and their product under Σ⁻¹ is that of their
    observed cells. Given (W, U), x - loc then has the mean residual + unseen U.
    """
    diagonal = scale.ndim == 2
    given = condition(x, loc, scale, diagonal)
    seen = filled_skew(x, scale, skew)
    (k, n, d, q), whiten = seen.shape, _whitening(scale)[0]
    white = whiten(given.residual.mT).mT[..., None]
    white_skew = whiten(seen.transpose(1, 2).flatten(2)).view(k, d, n, q).transpose(1, 2)
    spread, inverse, log_gain = _spread(white_skew)
    center = spread @ (white_skew.mT @ white)
    distance = (white - white_skew @ center).square().sum((2, 3)) + center.square().sum((2, 3))

    def summarize(r: Tensor, latent: Latent) -> Sums:
        # e = basis (1, U), and `products` is r E[W (1, U)(1, U)ᵀ].
        basis = torch.cat([given.residual[..., None], skew[:, None] - seen], 3)
        top = torch.cat([latent.w[..., None], latent.wu], 2)[:, :, None]
        products = torch.cat([top, torch.cat([latent.wu[..., None], latent.wuu], 3)], 2)
        weighted = basis @ (products * r[..., None, None])
        second = torch.einsum("kniq,kniq->ki" if diagonal else "kniq,knjq->kij", weighted, basis)
        summed = weighted.sum(1)
        return {
            "first": summed[..., 0],
            "second": second + given.leftover(r.T),
            "cross": summed[..., 1:],
        }

    log_det = given.log_det.T + log_gain
    return Projection(
        center[..., 0], spread, inverse, distance, log_det, given.n_observed.T, summarize
    )


def filled_skew(x: Tensor, scale: Tensor, skew: Tensor) -> Tensor:
    """Each row's copy `(k, n, d, q)` of `skew`, with its gaps regressed on its observed cells."""
    gaps = x.detach() * 0
    columns = [condition(gaps, -column, scale, scale.ndim == 2) for column in skew.unbind(2)]
    return torch.stack([column.residual for column in columns], 3)


def _whitening(scale: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """The map that whitens columns `(k, d, any)`, and log det Σ."""
    if scale.ndim == 2:
        return lambda columns: columns / scale[..., None], 2 * scale.log().sum(1)
    inverse = solve_lower(scale, torch.eye(scale.shape[-1]).to(scale))
    return inverse.matmul, 2 * scale.diagonal(dim1=1, dim2=2).log().sum(1)


def _spread(white_skew: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior's spread, its inverse, and log det Ω - log det Σ."""
    inverse = white_skew.mT @ white_skew + torch.eye(white_skew.shape[-1]).to(white_skew)
    if inverse.shape[-1] == 1:
        return inverse.reciprocal(), inverse, inverse[..., 0, 0].log()
    return torch.linalg.inv_ex(inverse).inverse, inverse, torch.linalg.slogdet(inverse).logabsdet
