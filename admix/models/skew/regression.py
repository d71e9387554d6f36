"""The M-step of skew components: a weighted regression of the rows on (1, U).

With e = x - anchor, the sums are "scaled_mass" r E[W], "first" r E[W e], "second" r E[W e eᵀ],
"cross" r E[W e Uᵀ], "latent_first" r E[W U] and "latent_second" r E[W U Uᵀ]. A `shift` is a
location less the anchor; None asks for the best location too.
"""

import torch
from torch import Tensor

from admix.models.covariance.base import solve_lower
from admix.models.statistics import Sums, per_mass


def cross_about(sums: Sums, shift: Tensor) -> Tensor:
    return sums["cross"] - shift[:, :, None] * sums["latent_first"][:, None, :]


def full_skew(sums: Sums, shift: Tensor | None) -> Tensor:
    """The best skew matrices `(k, d, q)`, whatever Σ is."""
    gram, cross = _normal_equations(sums, shift)
    return torch.linalg.solve_ex(gram, cross.mT).result.mT


def diagonal_skew(sums: Sums, shift: Tensor | None, scale_tril: Tensor) -> Tensor:
    """The best diagonals `(k, d)` for this Σ, which ties the columns' regressions together."""
    gram, cross = _normal_equations(sums, shift)
    scale = scale_tril.norm(dim=2)  # dividing by it keeps the columns' units out of the solve
    whiten = solve_lower(scale_tril, scale.diag_embed())
    precision = whiten.mT @ whiten
    right = (precision * (cross / scale[..., None]).mT).sum(2, keepdim=True)
    return torch.linalg.solve_ex(precision * gram, right).result[..., 0] * scale


def best_shift(sums: Sums, skew: Tensor) -> Tensor:
    explained = (skew @ sums["latent_first"][..., None])[..., 0]
    return per_mass(sums["first"] - explained, sums["scaled_mass"])


def residual(second: Tensor, sums: Sums, shift: Tensor, skew: Tensor) -> Tensor:
    """What the skew leaves of the second moments about the shifted location."""
    half = cross_about(sums, shift) - skew @ sums["latent_second"] / 2
    if second.ndim == 2:
        return second - 2 * (half * skew).sum(2)
    explained = half @ skew.mT
    return second - (explained + explained.mT)


def _normal_equations(sums: Sums, shift: Tensor | None) -> tuple[Tensor, Tensor]:
    gram, mass = sums["latent_second"], sums["scaled_mass"]
    if shift is None:
        shift = per_mass(sums["first"], mass)
        first = sums["latent_first"]
        gram = gram - first[:, :, None] * per_mass(first, mass)[:, None, :]
    # The ridge gives a component without mass no skew, and is below rounding for the others.
    ridge = sums["latent_second"].diagonal(dim1=1, dim2=2) * 1e-14 + 1e-200
    return gram + ridge.diag_embed(), cross_about(sums, shift)
