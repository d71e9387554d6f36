"""What a row says about the latent variables of a skew component.

    W ~ Gamma(df / 2, rate df / 2),  U | W ~ |N(0, I / W)|,  x | U, W ~ N(loc + skew U, Σ / W)

Given x, (W, U) is a gamma-normal pair conditioned on U > 0. The chance of that event is the factor
that skews the density. Skew-normal components have W = 1. Everything here is float64.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from admix.models.skew.special import normal_hazard, student_cdf


class Posterior(NamedTuple):
    """W ~ Gamma(df / 2, rate `rate` / 2) and U | W ~ N(center, spread / W), before U > 0.

    An axis written 1|n has length n where rows differ in which cells they lack.
    """

    center: Tensor  # (k, n, q)
    spread: Tensor  # (k, 1|n, q, q)
    inverse_spread: Tensor
    df: Tensor | None  # (k, 1|n); None if W = 1
    rate: Tensor | None  # (k, n)


class Latent(NamedTuple):
    """The posterior, conditioned on U > 0."""

    log_chance: Tensor  # (k, n): log P(U > 0)
    log_w: Tensor  # (k, n): E[log W]
    w: Tensor  # (k, n): E[W]
    wu: Tensor  # (k, n, q): E[W U]
    wuu: Tensor  # (k, n, q, q): E[W U Uᵀ]
    error: Tensor | None = None  # (k, n): the standard error of an estimated `log_chance`


def half_line(posterior: Posterior) -> Latent:
    """The closed forms for q = 1. `log_chance` is differentiable."""
    center, variance = posterior.center[..., 0], posterior.spread[..., 0, 0]
    df, rate = posterior.df, posterior.rate
    if df is None or rate is None:
        scale = variance.sqrt()
        z = center / scale
        log_chance, hazard = torch.special.log_ndtr(z), normal_hazard(z)
        log_w, w = torch.zeros_like(z), torch.ones_like(z)
    else:
        z = center * (variance * rate).rsqrt()
        scale = (variance / rate).sqrt()
        log_chance, hazard, by_df = student_cdf(z, df)
        log_w = (df / 2).digamma() - (rate / 2).log() + 2 * by_df
        w = (df + z * hazard).clamp_min(0) / rate
    # The clamps only catch rounding, far out on the side that the component does not reach.
    wu = (center * w + scale * hazard).clamp_min(0)
    wuu = (center * wu + variance).clamp_min(0)
    return Latent(log_chance, log_w, w, wu[..., None], wuu[..., None, None])


def with_gradient(latent: Latent, posterior: Posterior) -> Latent:
    """Give an estimated `log_chance` its first derivatives, by Fisher's identity.

    They are those of the expected log density of (W, U), so no graph spans the sample points.
    """
    center, inverse = posterior.center, posterior.inverse_spread
    if not any(part is not None and part.requires_grad for part in posterior):
        return latent
    pulled = (inverse @ center[..., None])[..., 0]
    quadratic = (inverse * latent.wuu).sum((-2, -1))
    quadratic = quadratic + (pulled * (latent.w[..., None] * center - 2 * latent.wu)).sum(-1)
    expected = (torch.linalg.slogdet(inverse).logabsdet - quadratic) / 2
    if posterior.df is not None and posterior.rate is not None:
        shape, rate = posterior.df / 2, posterior.rate
        expected = expected + shape * (rate.log() - math.log(2) + latent.log_w) - shape.lgamma()
        expected = expected - rate * latent.w / 2
    return latent._replace(log_chance=latent.log_chance + (expected - expected.detach()))
