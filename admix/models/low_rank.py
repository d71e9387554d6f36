"""Gaussian algebra for covariances Λ Λᵀ + Ψ with Ψ diagonal, without any d x d matrix."""

from typing import NamedTuple

import torch
from torch import Tensor

from admix.models.covariance.base import cholesky, solve_lower
from admix.models.units import Unit

_EXTRA_DIRECTIONS = 6
_POWER_ROUNDS = 4


class Posterior(NamedTuple):
    """The factors z in x = loc + Λ z + noise, given each row's observed cells."""

    mean: Tensor  # (k, n, q)
    covariance: Tensor  # (k, 1, q, q) for complete rows, else (k, n, q, q)
    distance: Tensor  # (k, n): squared Mahalanobis distance of the observed cells
    log_det: Tensor  # (k, 1) or (k, n): of the observed cells' covariance


class LowRank(NamedTuple):
    """K covariances, in float64."""

    loadings: Tensor  # (k, d, q)
    noise: Tensor  # (k, d)

    def variances(self) -> Tensor:
        return self.loadings.square().sum(-1) + self.noise

    def log_det(self) -> Tensor:
        return self.noise.log().sum(-1) + _log_det(self._capacitance())

    def posterior(self, offset: Tensor, observed: Tensor | None = None) -> Posterior:
        """For offsets `(k, n, d)` from loc, which are zero where `observed` `(n, d)` is zero."""
        scaled = self.loadings / self.noise[..., None]
        identity = torch.eye(scaled.shape[-1]).to(scaled)
        if observed is None:
            tril = self._capacitance()[:, None]
            noise_log_det = self.noise.log().sum(-1, keepdim=True)
        else:
            outer = scaled[..., :, None] * self.loadings[..., None, :]
            tril = cholesky(identity + torch.einsum("nd,kdqp->knqp", observed, outer))
            noise_log_det = self.noise.log() @ observed.T
        inverse = solve_lower(tril, identity)
        covariance = inverse.mT @ inverse
        projected = offset @ scaled
        if observed is None:
            mean = projected @ covariance[:, 0]
        else:
            mean = (covariance @ projected[..., None])[..., 0]
        # A sum of squares, since Woodbury's difference cancels where the noise is small.
        left = torch.baddbmm(offset, mean, self.loadings.mT, alpha=-1).square_()
        left = left if observed is None else left * observed
        distance = (left @ self.noise.reciprocal()[..., None])[..., 0] + mean.square().sum(-1)
        return Posterior(mean, covariance, distance, noise_log_det + _log_det(tril))

    def regression(self) -> tuple[Tensor, Tensor]:
        """The slopes `(k, d, q)` of the factors on a complete row, and their covariance about that."""
        scaled = self.loadings / self.noise[..., None]
        gram = self.loadings.mT @ scaled
        gram.diagonal(dim1=1, dim2=2).add_(1)
        covariance = torch.linalg.inv_ex(gram).inverse
        return scaled @ covariance, covariance

    def pairwise_kl(self, loc: Tensor) -> Tensor:
        """KL(i || j) at `[i, j]`, from Σ⁻¹ = Ψ⁻¹ - BᵀB with B `(k, q, d)`."""
        k, d, q = self.loadings.shape
        tril = self._capacitance()
        b = solve_lower(tril, (self.loadings / self.noise[..., None]).mT)
        overlap = self.loadings.mT.reshape(k * q, d) @ b.reshape(k * q, d).T
        trace = (
            self.variances() @ self.noise.reciprocal().T
            - self.noise @ b.square().sum(1).T
            - overlap.square().view(k, q, k, q).sum((1, 3))
        )
        gap = loc - loc[:, None]  # [j, i]
        distance = (gap.square() / self.noise[:, None]).sum(-1) - (gap @ b.mT).square().sum(-1)
        log_det = self.noise.log().sum(-1) + _log_det(tril)
        kl = (trace + distance.T - d + log_det - log_det[:, None]) / 2
        return kl * (1 - torch.eye(k).to(kl))

    def whitening(self, *, vectors: bool = False) -> Unit:
        """The unit in which Σ is the identity, for `(k, d, any)` or for `vectors` `(k, d)`."""
        scale = self.noise.sqrt()[..., None]
        axes, lengths, _ = torch.linalg.svd(self.loadings / scale, full_matrices=False)
        stretch = (1 + lengths.square()).sqrt()[..., None]

        def convert(given: Tensor, to_raw: bool) -> Tensor:
            values = given.double()[..., None] if vectors else given.double()
            values = values if to_raw else values / scale
            factor = stretch if to_raw else 1 / stretch
            values = values + axes @ ((factor - 1) * (axes.mT @ values))
            return (values * scale if to_raw else values).reshape(given.shape).to(given.dtype)

        return Unit(lambda step: convert(step, True), lambda change: convert(change, False))

    def _capacitance(self) -> Tensor:
        """The Cholesky factor of I + Λᵀ Ψ⁻¹ Λ."""
        gram = self.loadings.mT @ (self.loadings / self.noise[..., None])
        return cholesky(gram + torch.eye(gram.shape[-1]).to(gram))


def principal_axes(rows: Tensor, q: int) -> tuple[Tensor, Tensor]:
    """The q leading eigenvalues `(q,)` and eigenvectors `(d, q)` of rowsᵀ rows, approximately."""
    d = rows.shape[1]
    # A generator of its own makes the result repeatable and spares the global one.
    generator = torch.Generator().manual_seed(0)
    basis = torch.randn(d, min(q + _EXTRA_DIRECTIONS, d), generator=generator).to(rows)
    for _ in range(_POWER_ROUNDS):
        basis = torch.linalg.qr(rows.T @ (rows @ basis)).Q
    reduced = rows @ basis
    values, vectors = torch.linalg.eigh(reduced.T @ reduced)
    axes = basis @ vectors.flip(1)[:, :q]
    signs = torch.where(axes.pow(3).sum(0) < 0, -1.0, 1.0)
    return values.flip(0)[:q].clamp_min(0), axes * signs


def _log_det(tril: Tensor) -> Tensor:
    return 2 * tril.diagonal(dim1=-2, dim2=-1).log().sum(-1)
