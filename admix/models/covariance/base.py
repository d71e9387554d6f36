"""The base class of covariance structures."""

import torch
from torch import Tensor, nn

from admix.models.units import Unit, Units, scaled_by


class Covariance(nn.Module):
    """The covariances of K components: parameters, M-step and parameter count.

    Parameters may carry leading `batch` axes, written `...`, for fits that run side by side. What
    the components share has a k axis of length 1.
    """

    diagonal = False
    settling_rounds = 0  # further calls of `fit` after which it has converged on a fixed sample
    n_parameters: int
    rows_needed = 0  # by each component, to estimate what it does not share

    def __init__(self, n_components: int, n_features: int) -> None:
        super().__init__()
        self.n_components = n_components
        self.n_features = n_features

    def scale(self) -> Tensor:
        """Lower Cholesky factors `(..., k, d, d)`; standard deviations `(..., k, d)` if diagonal."""
        raise NotImplementedError

    def fit(self, sample: Tensor, mass: Tensor) -> None:
        """Raise the likelihood of per-component sample covariances with masses `(..., k)`.

        `sample` is float64 and shaped like `scale()`. Structures without a closed form improve on
        their current value, which keeps EM monotone.
        """
        raise NotImplementedError

    def start(self, sample: Tensor, mass: Tensor) -> None:
        """Like `fit`, when the current value means nothing."""
        self.fit(sample, mass)

    def raise_to(self, floor: Tensor) -> None:
        """Widen what a gradient step has narrowed below the variances `floor` `(d,)`."""
        raise NotImplementedError

    def units(self) -> Units:
        return {}

    def raw_parts(self) -> dict[str, Tensor] | None:
        """The tensors that hold all its state, by the compiled loop's names; None if that lacks it."""
        return None

    def scale_tril(self) -> Tensor:
        """Lower Cholesky factors, one per component: `(..., k, d, d)`."""
        scale = torch.diag_embed(self.scale()) if self.diagonal else self.scale()
        return scale.expand(*scale.shape[:-3], self.n_components, -1, -1)

    def any_root(self) -> tuple[Tensor, bool]:
        """The cheapest R `(..., k, d, d)` with R Rᵀ the covariances, and whether it is triangular."""
        return self.scale(), True

    def matrix(self) -> Tensor:
        tril = self.scale_tril()
        return tril @ tril.mT

    def variances(self, scale: Tensor | None = None) -> Tensor:
        """The diagonals `(..., k, d)`. Give `scale()` if it is at hand."""
        squares = (self.scale() if scale is None else scale).square()
        return self._per_component(squares if self.diagonal else squares.sum(-1))

    def pivots(self, scale: Tensor | None = None) -> Tensor:
        """Each column's standard deviation given the columns before it, `(..., k, d)`."""
        scale = self.scale() if scale is None else scale
        return self._per_component(scale if self.diagonal else scale.diagonal(dim1=-2, dim2=-1))

    def log_det(self) -> Tensor:
        return 2 * self.pivots().log().sum(-1)

    def whitening(self) -> Unit:
        """The unit in which vectors `(..., k, d)` have these covariances equal to the identity."""
        scale = self.scale().detach()
        if self.diagonal:
            return scaled_by(scale)
        return Unit(
            lambda step: (scale @ step[..., None])[..., 0],
            lambda change: solve_lower(scale, change[..., None])[..., 0],
        )

    def _per_component(self, values: Tensor) -> Tensor:
        return values.expand(*values.shape[:-2], self.n_components, self.n_features)


def solve_lower(tril: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(tril, right, upper=False)


def pooled(values: Tensor, mass: Tensor) -> Tensor:
    """The mass-weighted mean of `(..., k, *)` over components, keeping that axis."""
    axis = mass.ndim - 1
    share = mass / mass.sum(-1, keepdim=True).clamp_min(1e-290)
    return (values * share.reshape(share.shape + (1,) * (values.ndim - mass.ndim))).sum(axis, True)


def cholesky(matrix: Tensor) -> Tensor:
    """Cholesky factors; NaN where there is none, so that one failed run spares its batch."""
    tril, failed = torch.linalg.cholesky_ex(matrix)
    return tril.masked_fill((failed > 0)[..., None, None], torch.nan)


def tril_from_root(root: Tensor) -> Tensor:
    """The Cholesky factor of root @ root.T, without forming the product and squaring its condition."""
    upper = torch.linalg.qr(root.mT).R
    return upper.mT * upper.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]
