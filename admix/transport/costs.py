"""Costs between Gaussians, each with its barycentre. Axes: m sources, k targets, d features."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from admix.errors import InputError
from admix.models.covariance.base import solve_lower, tril_from_root
from admix.transport.gaussians import Gaussians, join

# A difference this small beside its terms is rounding. It is made 0, so that equal Gaussians tie.
_ROUNDING = 1e-14
_RELIABLE_PIVOT = 1e-8  # as a share of the variance; a smaller one has lost half its digits
_ALIGNMENT_ROUNDS = 200
_ALIGNMENT_TOLERANCE = 1e-10


class Cost(NamedTuple):
    pairwise: Callable[[Gaussians, Gaussians], Tensor]  # (m, k)
    # Given shares (m, k) whose columns sum to 1, centres that cost no more than the current ones.
    barycenters: Callable[[Gaussians, Tensor, Gaussians], Gaussians]


def kl(source: Gaussians, target: Gaussians) -> Tensor:
    """KL(a‖b) = (tr(Σb⁻¹ Σa) + |Lb⁻¹ (μa - μb)|² - d) / 2 + log det Lb - log det La."""
    d = source.loc.shape[1]
    inverse = solve_lower(target.tril, torch.eye(d).to(target.tril))
    trace = source.covariance.flatten(1) @ (inverse.mT @ inverse).flatten(1).T
    distance = ((source.loc - target.loc[:, None]) @ inverse.mT).square().sum(-1).T
    own, other = (g.tril.diagonal(dim1=1, dim2=2).log().sum(-1) for g in (source, target))
    cost = (trace + distance - d) / 2 + other - own[:, None]
    return torch.where(cost > _ROUNDING * d, cost, 0.0)


def kl_barycenters(source: Gaussians, share: Tensor, _: Gaussians) -> Gaussians:
    """Moment matching: μ = Σ λ μi and Σ = Σ λ (Σi + (μi - μ)(μi - μ)ᵀ)."""
    loc = share.T @ source.loc
    gap = source.loc - loc[:, None]  # (k, m, d)
    within = torch.einsum("mk,mde->kde", share, source.covariance)
    between = (gap * share.T[..., None]).mT @ gap
    total = within + between
    tril, failed = torch.linalg.cholesky_ex(total)
    pivots, variances = tril.diagonal(dim1=1, dim2=2).square(), total.diagonal(dim1=1, dim2=2)
    blurred = failed.bool() | (pivots < _RELIABLE_PIVOT * variances).any(1)
    for k in blurred.nonzero()[:, 0].tolist():
        # Tight components far apart: the sum lost the narrow directions, but its roots keep them.
        roots = torch.cat([source.tril, gap[k, ..., None]], -1) * share[:, k, None, None].sqrt()
        tril[k] = tril_from_root(roots.transpose(0, 1).flatten(1))
    return Gaussians(loc, tril)


def w2(source: Gaussians, target: Gaussians) -> Tensor:
    """W2²(a, b) = |μa - μb|² + tr Σa + tr Σb - 2 (the sum of the singular values of Laᵀ Lb)."""
    own, other = (g.tril.square().sum((1, 2)) for g in (source, target))
    traces = own[:, None] + other
    shared = torch.stack([torch.linalg.svdvals(source.tril.mT @ t).sum(-1) for t in target.tril], 1)
    spread = traces - 2 * shared
    distance = (source.loc[:, None] - target.loc).square().sum(-1)
    cost = distance + spread
    return torch.where(cost > _ROUNDING * traces, cost, 0.0)


def w2_barycenters(source: Gaussians, share: Tensor, current: Gaussians) -> Gaussians:
    """μ = Σ λ μi. The root of Σ is the mean of the roots Li, each rotated to lie nearest to it.

    Rotating and averaging in turn is the usual fixed-point iteration, written without inverses.
    Each round lowers the cost, so starting from the current centres keeps MM monotone.
    """
    centers = []
    for column, root in zip(share.T, current.tril, strict=True):
        members, weight = source[column > 0], column[column > 0]
        for _ in range(_ALIGNMENT_ROUNDS):
            left, _, right = torch.linalg.svd(members.tril.mT @ root)
            previous, root = root, torch.einsum("m,mde->de", weight, members.tril @ left @ right)
            if ((root - previous).norm(dim=1) <= _ALIGNMENT_TOLERANCE * root.norm(dim=1)).all():
                break
        centers.append(Gaussians((weight @ members.loc)[None], tril_from_root(root)[None]))
    return join(centers)


def parameter_distance(source: Gaussians, target: Gaussians) -> Tensor:
    """|μa - μb| + |Σa^½ - Σb^½|, with symmetric square roots and the Frobenius norm."""

    def root(gaussians: Gaussians) -> Tensor:
        axes, scales, _ = torch.linalg.svd(gaussians.tril)
        return (axes * scales[:, None] @ axes.mT).flatten(1)

    exact = "donot_use_mm_for_euclid_dist"
    between_means = torch.cdist(source.loc, target.loc, compute_mode=exact)
    return between_means + torch.cdist(root(source), root(target), compute_mode=exact)


_COSTS = {"kl": Cost(kl, kl_barycenters), "w2": Cost(w2, w2_barycenters)}


def cost_named(name: str) -> Cost:
    if not isinstance(name, str) or name not in _COSTS:
        raise InputError(f"Unknown cost {name!r}. Use 'kl', or 'w2' for squared 2-Wasserstein.")
    return _COSTS[name]
