"""Where to put the points of an orthant integral: the order of the variables, and their tilt.

The event is radius * bound + tril z > 0, for standard normal z. The radius is chi(df) / sqrt(df),
or 1 without `df`. The leading axis, b, runs over separate integrals.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from admix.models.skew.special import normal_hazard

_NEWTON_STEPS = 60
_SOLVED = 1e-6


class Proposal(NamedTuple):
    """In the order of integration, constraint j is z_j + (coupling z)_j + radius * bound_j > 0."""

    order: Tensor  # (b, q)
    pivots: Tensor  # (b, q): the diagonal of tril, by which each constraint was divided
    coupling: Tensor  # (b, q, q), strictly lower
    bound: Tensor  # (b, q)
    tilt: Tensor  # (b, q): the mean that each z_j is drawn around
    radius: Tensor  # (b,): the factor on the drawn radius


def propose(bound: Tensor, covariance: Tensor, df: Tensor | None) -> Proposal:
    """For bounds `(b, q)`, covariances tril trilᵀ `(b, q, q)` and `df` `(b,)`."""
    order, tril, margin = _tightest_first(bound, covariance)
    pivots = tril.diagonal(dim1=-2, dim2=-1)
    coupling = (tril / pivots[..., None]).tril(-1)
    bound = bound.gather(1, order) / pivots
    return Proposal(order, pivots, coupling, bound, *_minimax_tilt(bound, coupling, margin, df))


def _tightest_first(bound: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Genz and Bretz's order: a Cholesky factorisation that pivots on the least likely constraint,
    given the means of the variables before it. Also returns each constraint's margin then."""
    each = torch.arange(len(bound), device=bound.device)
    least = covariance.diagonal(dim1=-2, dim2=-1) * 1e-15
    taken = torch.zeros_like(bound, dtype=torch.bool)
    picks, columns, margins = [], [], []
    for _ in range(bound.shape[1]):
        scale = covariance.diagonal(dim1=-2, dim2=-1).maximum(least).sqrt()
        margin, pick = (bound / scale).masked_fill(taken, torch.inf).min(1)
        column = covariance[each, pick] / scale[each, pick, None]
        column[each, pick] = scale[each, pick]
        taken[each, pick] = True
        covariance = covariance - column[:, :, None] * column[:, None, :]
        bound = bound + column * normal_hazard(margin)[:, None]
        picks.append(pick)
        columns.append(column)
        margins.append(margin)
    order = torch.stack(picks, 1)
    return order, torch.stack(columns, 2)[each[:, None], order], torch.stack(margins, 1)


def _minimax_tilt(
    bound: Tensor, coupling: Tensor, margin: Tensor, df: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Botev's saddle point, at which the importance weights vary least, by Newton's method.

    With N the coupling and h the normal hazard at the margins t, the tilt is Nᵀh, where

        t = radius * bound + (N + Nᵀ + N Nᵀ) h,    df (1 / radius - radius) + bound · h = 0.

    Any tilt leaves the estimate unbiased, so an integral whose search fails goes without.
    """
    links = coupling + coupling.mT + coupling @ coupling.mT
    radius = torch.ones_like(bound[:, 0])
    if df is not None:
        radius = (1 + margin.clamp_max(0).square().sum(1) / df).rsqrt()
    margin = margin * radius[:, None]
    # Each integral stops on its own, so that it does not depend on the others in its batch.
    active = torch.arange(len(bound), device=bound.device)
    for _ in range(_NEWTON_STEPS):
        t, r = margin[active], radius[active]
        step, next_radius = _newton(
            t, r, bound[active], links[active], None if df is None else df[active]
        )
        margin[active], radius[active] = t + step, next_radius
        moved = (step.abs() / (1 + t.abs())).amax(1) + (next_radius / r - 1).abs()
        active = active[moved > _SOLVED]
        if len(active) == 0:
            break
    margin[active] = torch.nan
    tilt = (normal_hazard(margin)[:, None] @ coupling)[:, 0]
    solved = tilt.isfinite().all(1) & radius.isfinite()
    return tilt.where(solved[:, None], 0.0), radius.where(solved, 1.0)


def _newton(
    margin: Tensor, radius: Tensor, bound: Tensor, links: Tensor, df: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The step in the margins, and the next radius."""
    hazard = normal_hazard(margin)
    slope = torch.where(margin < -1e3, 1 - margin.pow(-2), hazard * (hazard + margin))
    residual = radius[:, None] * bound + (links @ hazard[..., None])[..., 0] - margin
    if df is not None:
        # The radius's own equation is linear in the other steps, and is substituted into theirs.
        stiffness = df * (1 + radius.pow(-2))
        drift = (df * (1 / radius - radius) + (bound * hazard).sum(1)) / stiffness
        residual = residual + bound * drift[:, None]
        links = links + bound[:, :, None] * (bound / stiffness[:, None])[:, None, :]
    jacobian = links * slope[:, None, :]
    jacobian.diagonal(dim1=-2, dim2=-1).add_(1)
    step = torch.linalg.solve_ex(jacobian, residual[..., None]).result[..., 0]
    if df is None:
        return step, radius
    change = drift - (bound * slope * step).sum(1) / stiffness
    return step, (radius + change).maximum(radius / 10)
