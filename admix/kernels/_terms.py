"""The Gaussian terms of SIA's objective, from one factorisation and with no graph of it.

With P = Σ⁻¹, masses N, scatters S and a weight a[i, j] on KL(i || j), a loss of -Q + sum a KL has

    2 ∂/∂Σ_k = c_k P_k - P_k B_k P_k + sum_j a[k, j] P_j
    c_k = N_k + sum_i a[i, k] - sum_j a[k, j] + 2 ∂loss/∂(log det Σ_k)
    B_k = S_k + sum_i a[i, k] (Σ_i + (μ_i - μ_k)(μ_i - μ_k)ᵀ)
"""

from typing import Any

import torch
from torch import Tensor


def gaussian_terms(
    loc: Tensor, root: Tensor, moments: tuple[Tensor, ...], *, triangular: bool, penalties: bool
) -> dict[str, Tensor]:
    """For covariances ``root @ root.mT``, and the mass, first and second moments about ``loc``.

    "expected_log_prob" is zero, with the gradient of EM's Q function. With ``penalties`` there are
    "pairwise_kl" ``(k, k)`` and "log_det" ``(k,)`` too. They are differentiable once.
    """
    roots = root.double().expand(len(loc), -1, -1)
    found = _Terms.apply(loc.double(), roots, *moments, triangular, penalties)
    return dict(zip(("expected_log_prob", "pairwise_kl", "log_det"), found, strict=False))


class _Terms(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, loc: Tensor, root: Tensor, *rest: Any) -> tuple[Tensor, ...]:
        *moments, triangular, penalties = rest
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        if triangular:
            factor, inverse = root, torch.linalg.solve_triangular(root, identity, upper=False)
        else:
            factor, pivots, _ = torch.linalg.lu_factor_ex(root)
            inverse = torch.linalg.lu_solve(factor, pivots, identity)
        precision = inverse.mT @ inverse
        context.kept = [*moments, inverse, precision]
        if not penalties:
            return (root.new_zeros(()),)
        log_det = 2 * factor.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
        matrix = root @ root.mT
        gap = loc - loc[:, None]  # μ_i - μ_j at [j, i]
        pull = gap @ precision
        trace = matrix.flatten(1) @ precision.flatten(1).T
        kl = (trace + (gap * pull).sum(-1).T - loc.shape[1] + log_det - log_det[:, None]) / 2
        context.kept += [root, matrix, gap, pull]
        return kl.new_zeros(()), kl.fill_diagonal_(0), log_det

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (mass, first, second, inverse, precision, *pairs), by_q = context.kept, gradients[0]
        count, spread, by_root = -by_q * mass, -by_q * second, second.new_zeros(())
        by_loc = by_q * (precision @ first[..., None])[..., 0]
        if pairs:
            (root, matrix, gap, pull), (a, by_log_det) = pairs, gradients[1:]
            count += a.sum(0) - a.sum(1) + 2 * by_log_det
            spread += (a.T @ matrix.flatten(1)).view_as(matrix) + gap.mT * a.T[:, None] @ gap
            by_root = (a @ precision.flatten(1)).view_as(matrix) @ root
            pull = pull * a.T[..., None]
            by_loc += pull.sum(0) - pull.sum(1)
        by_root = by_root + count[:, None, None] * inverse.mT - precision @ spread @ inverse.mT
        return by_loc, by_root, *[None] * 5
