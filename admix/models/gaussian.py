"""Gaussian components."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from admix import kernels
from admix.errors import InputError
from admix.models.covariance.base import solve_lower
from admix.models.elliptical import Elliptical
from admix.models.family import Expectation
from admix.models.statistics import Sums


class Gaussian(Elliptical):
    """Multivariate normal components, with any of the 14 covariance structures."""

    name = "gaussian"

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

    def sums_from(self, moments: kernels.Moments) -> Sums:
        return {"first": moments.first, "second": moments.second}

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
