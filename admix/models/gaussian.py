"""Gaussian components."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from admix import kernels
from admix.errors import InputError
from admix.models.covariance import STRUCTURES, structure_code
from admix.models.covariance.base import solve_lower
from admix.models.elliptical import Elliptical
from admix.models.family import Expectation
from admix.models.registry import register
from admix.models.statistics import Statistics, Sums


@register
class Gaussian(Elliptical):
    """Multivariate normal components, with any of the 14 covariance structures.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d.
        covariance_type: "full", "tied", "diag", "spherical", or one of mclust's 14 codes.
        parameterization: "cholesky", or "root" for U Uᵀ with U unconstrained.
        reg_covar: added to every variance. The default guard is free of units.
        cells: for each column, the width of the cell that a value stands for, or 0.
        batch: leading axes of the parameters, for runs that go side by side.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture(admix.models.Gaussian(3, 2, "diag"))
        >>> model.log_prob(torch.tensor([[0.0, 1.0]])).shape
        torch.Size([1])
    """

    name = "gaussian"
    searched_structures = STRUCTURES

    def log_prob(self, x: Tensor) -> Tensor:
        return kernels.component_log_prob(x, self.fused(self.loc.new_zeros(self.loc.shape[:-1])))

    def sample(self, component: Tensor) -> Tensor:
        return self.loc[component] + self.colored_noise(component)

    def to_distribution(self) -> torch.distributions.Distribution:
        if self.covariance.diagonal:
            columns = torch.distributions.Normal(self.loc, self.covariance.scale())
            return torch.distributions.Independent(columns, 1)
        return torch.distributions.MultivariateNormal(self.loc, scale_tril=self.scale_tril)

    def fused(self, log_weights: Tensor) -> kernels.Components:
        covariance = self.covariance
        return kernels.Components(log_weights, self.loc, covariance.scale(), covariance.diagonal)

    def natively(self, log_weights: Tensor, has_gaps: bool) -> kernels.Fused | None:
        found = self.fused(log_weights)
        if not has_gaps:
            return found
        # A subclass may have its own way with gaps.
        is_own = type(self).expect_incomplete.__module__.startswith("admix.models")
        return replace(found, has_gaps=True, rounding=self.guard.rounding) if is_own else None

    def sums_from(self, moments: kernels.Moments) -> Sums:
        return {"first": moments.first, "second": moments.second}

    def fused_m_step(self) -> kernels.MStep | None:
        # A subclass may have changed any step.
        if type(self) is not Gaussian or not all(p.requires_grad for p in self.parameters()):
            return None
        guard = self.guard
        code = structure_code(self.covariance_type)
        return kernels.MStep(
            code, guard.ridge, guard.floor, guard.reg_covar, guard.varies, guard.rounding
        )

    def fused_terms(self, statistics: Statistics, *, penalties: bool) -> dict[str, Tensor]:
        if type(self) is not Gaussian or self.covariance.diagonal:
            return {}
        root, is_triangular = self.covariance.any_root()
        sums = statistics.mass, statistics.sums["first"], statistics.sums["second"]
        return kernels.gaussian_terms(
            self.loc, root, sums, triangular=is_triangular, penalties=penalties
        )

    @torch.no_grad()
    def start_uncorrelated(self, variances: Tensor, *, unit_loadings: bool = False) -> None:
        if self.is_free("covariance"):
            diagonal = self.covariance.diagonal
            self.set_covariance(variances.expand(self.loc.shape) if diagonal else variances.diag())
        self.project()

    def expect(self, x: Tensor) -> Expectation:
        def summarize(r: Tensor) -> Sums:
            first, second = kernels.weighted_moments(
                x, r, self.loc, diagonal=self.covariance.diagonal
            )
            return {"first": first, "second": second}

        return Expectation(self.log_prob(x), summarize)

    def expect_incomplete(self, x: Tensor) -> Expectation:
        given = self.conditioned(x)
        log_prob = -(given.distance + given.log_det + given.n_observed * math.log(2 * math.pi)) / 2
        return Expectation(log_prob.to(x.dtype), lambda r: self.completed_sums(given, r, r))

    def pairwise_kl(self) -> Tensor:
        covariance = self.covariance
        scale = covariance.scale()
        if covariance.diagonal:
            variances = scale.square()
            trace, pivots = variances @ variances.reciprocal().T, scale
        else:
            inverse = solve_lower(scale, torch.eye(self.n_features).to(scale))
            trace = (scale @ scale.mT).flatten(1) @ (inverse.mT @ inverse).flatten(1).T
            pivots = scale.diagonal(dim1=-2, dim2=-1)
        distance = kernels.squared_distances(self.loc, self.loc, scale, covariance.diagonal)
        half_log_det = pivots.log().sum(-1)
        kl = (trace + distance - self.n_features) / 2 + half_log_det - half_log_det[:, None]
        return kl * (1 - torch.eye(self.n_components).to(kl))

    def contour_roots(self, mass: float) -> tuple[Tensor, Tensor]:
        return self.loc, self.scale_tril * (-2 * math.log1p(-mass)) ** 0.5

    def marginal(self, columns: Sequence[int]) -> "Gaussian":
        kept = self._checked(columns)
        if self.covariance.diagonal:
            variances = self.covariance.variances()[:, kept]
            return Gaussian.from_parameters(self.loc[:, kept], variances, "diag")
        return Gaussian.from_parameters(
            self.loc[:, kept], self.covariance_matrix[:, kept][..., kept]
        )

    def conditional(self, columns: Sequence[int], values: Tensor) -> "Gaussian":
        given = self._checked(columns)
        rest = sorted(set(range(self.n_features)) - set(given))
        if not rest:
            raise InputError("Every column is given. Leave at least one to predict.")
        if self.covariance.diagonal:
            return self.marginal(rest)
        order, count = given + rest, len(given)
        root = self.scale_tril.double()[:, order]
        tril = torch.linalg.cholesky(root @ root.mT)
        white = solve_lower(
            tril[:, :count, :count], (values - self.loc[:, given]).double()[..., None]
        )
        loc = self.loc[:, rest] + (tril[:, count:, :count] @ white)[..., 0]
        remaining = tril[:, count:, count:]
        return Gaussian.from_parameters(loc.to(self.loc.dtype), remaining @ remaining.mT)

    def _checked(self, columns: Sequence[int]) -> list[int]:
        chosen = [int(column) for column in columns]
        if not chosen or len(set(chosen) & set(range(self.n_features))) != len(chosen):
            raise InputError(
                f"The columns are {chosen}. Give distinct numbers from 0 to {self.n_features - 1}."
            )
        return chosen
