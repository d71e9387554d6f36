"""Skew-t components with one direction, in the form that the compiled kernel takes."""

import torch
from torch import Tensor

from admix import kernels
from admix.models.covariance.base import cholesky
from admix.models.skew.special import log_beta_with_half, mills_polynomials
from admix.models.statistics import Sums


def components(
    log_weights: Tensor, loc: Tensor, tril: Tensor, skew: Tensor, df: Tensor
) -> kernels.Components:
    """From Σ's Cholesky factors and `skew` `(k, d, 1)`, all in float64."""
    pulled = torch.cholesky_solve(skew, tril)
    variance = 1 / (1 + (pulled * skew).sum(1))
    posterior_df = df[:, None] + loc.shape[1]
    bend, (ratio, ratio_by_df) = mills_polynomials(posterior_df)
    log_w_at_peak = (posterior_df / 2).digamma() - (posterior_df / 2).log()
    constants = variance, bend, *log_beta_with_half(posterior_df), log_w_at_peak
    table = torch.cat([*constants, ratio, ratio_by_df, pulled[..., 0] * variance], 1)
    whole = cholesky(torch.baddbmm(skew @ skew.mT, tril, tril.mT))
    return kernels.Components(log_weights, loc, whole, False, df, skew=table)


def sums_from(moments: kernels.Moments, *, diagonal: bool) -> Sums:
    d = moments.second.shape[-1]
    first, cross, latent_first, latent_second = moments.first.split([d, d, 1, 1], 1)
    return {
        "first": first,
        "second": moments.second.diagonal(dim1=1, dim2=2) if diagonal else moments.second,
        "cross": cross[..., None],
        "scaled_mass": moments.scaled_mass,
        "log_scale": moments.log_scale,
        "latent_first": latent_first,
        "latent_second": latent_second[..., None],
    }
