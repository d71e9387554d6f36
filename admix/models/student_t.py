"""Student t components."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from admix import kernels
from admix.models.degrees_of_freedom import DegreesOfFreedom, DfOption, t_log_density
from admix.models.elliptical import Elliptical
from admix.models.family import Expectation
from admix.models.registry import register
from admix.models.reported import Reported
from admix.models.statistics import Statistics, Sums, per_mass

_STRAY_DEVIATIONS = 10.0
_STRAY_SHARE = 0.15  # a row that holds more of its component is no stray
_STRAY_ROUNDS = 4


@register
class StudentT(Elliptical):
    """Multivariate t components, whose scale matrices take any covariance structure.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d.
        covariance_type: "full", "tied", "diag", "spherical", or one of mclust's 14 codes.
        parameterization: "cholesky", or "root" for U Uᵀ with U unconstrained.
        reg_covar: added to every variance. The default guard is free of units.
        df: "each" or "shared" to estimate the degrees of freedom, or 1 or K numbers to fix them.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture(admix.models.StudentT(3, 2, df=4))
        >>> model.log_prob(torch.tensor([[0.0, 1.0]])).shape
        torch.Size([1])
    """

    name = "t"
    reported_names = ("mean", "scale variance", "scale covariance")

    def __init__(
        self,
        n_components: int,
        n_features: int,
        covariance_type: str = "full",
        *,
        df: DfOption = "each",
        parameterization: str = "cholesky",
        reg_covar: float | None = None,
    ) -> None:
        super().__init__(
            n_components,
            n_features,
            covariance_type,
            parameterization=parameterization,
            reg_covar=reg_covar,
        )
        self.df = DegreesOfFreedom(n_components, df)

    def options(self) -> dict[str, Any]:
        return {**super().options(), "df": self.df.option}

    def log_prob(self, x: Tensor) -> Tensor:
        return kernels.component_log_prob(x, self.fused(self.loc.new_zeros(self.n_components)))

    def sample(self, component: Tensor) -> Tensor:
        noise = self.colored_noise(component)
        return self.loc[component] + noise * self.df.sample_scale(component).to(noise.dtype)

    def to_distribution(self) -> torch.distributions.Distribution:
        if self.n_features > 1:  # torch has only the univariate t
            return super().to_distribution()
        df = self.df().to(self.loc.dtype)[:, None]
        column = torch.distributions.StudentT(df, self.loc, self.covariance.pivots())
        return torch.distributions.Independent(column, 1)

    def fused(self, log_weights: Tensor) -> kernels.Components:
        scale, diagonal = self.covariance.scale(), self.covariance.diagonal
        return kernels.Components(log_weights, self.loc, scale, diagonal, self.df())

    def sums_from(self, moments: kernels.Moments) -> Sums:
        offset = _log_offset(self.df() + self.n_features)
        return {
            "first": moments.first,
            "second": moments.second,
            "scaled_mass": moments.scaled_mass,
            "log_scale": moments.log_scale + moments.mass * offset,
        }

    def expect(self, x: Tensor) -> Expectation:
        scale, diagonal = self.covariance.scale(), self.covariance.diagonal
        distance = kernels.squared_distances(x, self.loc, scale, diagonal).double()

        def summarize(r: Tensor) -> Sums:
            scaled, sums = self._precision_sums(r, distance, self.n_features)
            first, second = kernels.weighted_moments(x, scaled, self.loc, diagonal=diagonal)
            return {"first": first, "second": second, **sums}

        log_prob = t_log_density(distance, self.log_det(), self.df(), self.n_features)
        return Expectation(log_prob.to(x.dtype), summarize)

    def expect_incomplete(self, x: Tensor) -> Expectation:
        given = self.conditioned(x)

        def summarize(r: Tensor) -> Sums:
            scaled, sums = self._precision_sums(r, given.distance, given.n_observed)
            return {**self.completed_sums(given, r, scaled), **sums}

        log_prob = t_log_density(given.distance, given.log_det, self.df(), given.n_observed)
        return Expectation(log_prob.to(x.dtype), summarize)

    def update(self, statistics: Statistics) -> None:
        super().update(statistics)
        self.df.fit(statistics)

    def expected_log_prob(self, statistics: Statistics) -> Tensor:
        return super().expected_log_prob(statistics) + self.df.expected_log_prob(statistics)

    def initialize(self, x: Tensor, responsibilities: Tensor) -> None:
        super().initialize(x, without_strays(x, responsibilities))
        self.df.start()

    def reported(self) -> list[Reported]:
        return [*super().reported(), self.df.reported()]

    def project(self) -> None:
        super().project()
        self.df.project()

    def linear_image(self, matrix: Tensor, offset: Tensor, blur: Tensor, **options: Any) -> Self:
        return super().linear_image(matrix, offset, blur, df=self.df().tolist(), **options)

    def contour_roots(self, mass: float) -> tuple[Tensor, Tensor]:
        squares = self.df() * (-2 * math.log1p(-mass) / self.df()).expm1()
        return self.loc, self.scale_tril * squares.sqrt()[:, None, None]

    def _precision_sums(self, r: Tensor, distance: Tensor, d: Tensor | int) -> tuple[Tensor, Sums]:
        """r E[W] `(n, k)`, and the sums that the degrees of freedom need."""
        df, r = self.df(), r.double()
        precision = (df + d) / (df + distance)
        scaled = r * precision
        log_scale = torch.xlogy(r, precision) + r * _log_offset(df + d)
        return scaled, {"scaled_mass": scaled.sum(0), "log_scale": log_scale.sum(0)}


def without_strays(x: Tensor, responsibilities: Tensor) -> Tensor:
    """The responsibilities `(n, k)`, less rows that lie far from all the component's other rows.

    Heavy tails or noise can explain such a row, but not from a start whose moments it has swamped.
    """
    x, kept = x.double(), responsibilities.to(torch.float64, copy=True)
    x = torch.where(x.isnan(), x.nanmedian(0).values.nan_to_num(), x)
    for r in kept.T:
        for _ in range(_STRAY_ROUNDS):  # the farthest rows hide the next
            share = per_mass(r, r.sum())[:, None]
            squares = (x - (share * x).sum(0)).square()
            # Both sides are (1 - share)² times their values without the row itself.
            others = (1 - share) * (share * squares).sum(0) - share * squares
            far = (squares > _STRAY_DEVIATIONS**2 * others.abs()) & (share < _STRAY_SHARE)
            stray = far.any(1) & (r > 0)
            if not stray.any():
                break
            r[stray] = 0
    return kept


def _log_offset(posterior_df: Tensor) -> Tensor:
    """E[log W] - log E[W] for a gamma variable of shape `posterior_df` / 2."""
    half = posterior_df / 2
    return half.digamma() - half.log()
