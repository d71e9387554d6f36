"""The skew-normal and skew-t families."""

from typing import Any

from torch import Tensor

from admix import kernels
from admix.models.degrees_of_freedom import DegreesOfFreedom, DfOption
from admix.models.registry import register
from admix.models.skew import fused
from admix.models.skew.base import MAX_ERROR, Skewed
from admix.models.statistics import Sums

_MOST_FUSED_COLUMNS = 64  # with a diagonal Σ, since the kernel works with the whole matrix


@register
class SkewNormal(Skewed):
    """Canonical fundamental skew-normal components. For q > 1 the density is an estimate.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d.
        covariance_type: "full", "tied", "diag", "spherical", or one of mclust's 14 codes.
        parameterization: "cholesky", or "root" for U Uᵀ with U unconstrained.
        reg_covar: added to every variance. The default guard is free of units.
        q: the number of skew directions; 1 by default.
        skew_type: "full" for a d x q skew matrix, or "diag".
        n_points: the quasi-random points that a fit starts with, for q > 1.
        max_error: a fit adds points until a row's log density is typically this exact.
        seed: randomises the points.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture(admix.models.SkewNormal(3, 2))
        >>> model.log_prob(torch.tensor([[0.0, 1.0]])).shape
        torch.Size([1])
    """

    name = "skew-normal"


@register
class SkewT(Skewed):
    """Canonical fundamental skew-t (CFUST) components. For q > 1 the density is an estimate.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d.
        covariance_type: "full", "tied", "diag", "spherical", or one of mclust's 14 codes.
        parameterization: "cholesky", or "root" for U Uᵀ with U unconstrained.
        reg_covar: added to every variance. The default guard is free of units.
        df: "each" or "shared" to estimate the degrees of freedom, or 1 or K numbers to fix them.
        q: the number of skew directions; 1 by default.
        skew_type: "full" for a d x q skew matrix, or "diag".
        n_points: the quasi-random points that a fit starts with, for q > 1.
        max_error: a fit adds points until a row's log density is typically this exact.
        seed: randomises the points.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture(admix.models.SkewT(3, 2))
        >>> model.log_prob(torch.tensor([[0.0, 1.0]])).shape
        torch.Size([1])
    """

    name = "skew-t"
    df: DegreesOfFreedom

    def __init__(
        self,
        n_components: int,
        n_features: int,
        covariance_type: str = "full",
        *,
        df: DfOption = "each",
        q: int | None = None,
        skew_type: str = "full",
        n_points: int | None = None,
        max_error: float = MAX_ERROR,
        seed: int = 0,
        parameterization: str = "cholesky",
        reg_covar: float | None = None,
    ) -> None:
        super().__init__(
            n_components,
            n_features,
            covariance_type,
            q=q,
            skew_type=skew_type,
            n_points=n_points,
            max_error=max_error,
            seed=seed,
            parameterization=parameterization,
            reg_covar=reg_covar,
        )
        self.df = DegreesOfFreedom(n_components, df)

    def options(self) -> dict[str, Any]:
        return {**super().options(), "df": self.df.option}

    def natively(self, log_weights: Tensor, has_gaps: bool) -> kernels.Components | None:
        is_cheap = not self.covariance.diagonal or self.n_features <= _MOST_FUSED_COLUMNS
        if type(self) is not SkewT or self.q > 1 or has_gaps or not is_cheap:
            return None
        parts = self.loc, self.scale_tril.expand(self.n_components, -1, -1), self.skew_matrix
        loc, tril, skew = (part.double() for part in parts)
        return fused.components(log_weights, loc, tril, skew, self.df())

    def sums_from(self, moments: kernels.Moments) -> Sums:
        return fused.sums_from(moments, diagonal=self.covariance.diagonal)
