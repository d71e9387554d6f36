"""Factor analysers: Gaussian components whose covariance is low-rank plus diagonal."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from admix import kernels
from admix.data.profile import Profile
from admix.errors import InputError
from admix.models.covariance.base import cholesky, pooled
from admix.models.elliptical import definite
from admix.models.family import Expectation, Family
from admix.models.gaussian import Gaussian
from admix.models.guard import Guard
from admix.models.low_rank import LowRank, Posterior, principal_axes
from admix.models.registry import register
from admix.models.reported import Reported, by_column, by_column_and
from admix.models.statistics import Statistics, Sums, per_mass
from admix.models.units import Units

# A start leaves at least this share of a column's variance to the noise, and of the noise's to
# each factor: EM cannot move either of them away from zero.
_LEAST_START_SHARE = 0.05
_SHORT_LOADING = 0.1  # in noise standard deviations
_MOST_FUSED_COLUMNS = 64  # up to which the Gaussian kernel is quicker, for all its d² cost


@register
class FactorAnalyzer(Family):
    """x = loc + loadings z + noise, with `q` standard normal factors z and independent noise.

    Time and memory grow linearly with the columns. With y = x - loc, the sums are "first" and
    "second" (k, d), of y and y²; "cross" (k, d, q), of y zᵀ; and "factor" (k, q) and
    "factor_second" (k, q, q), of z and z zᵀ.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d.
        q: the number of factors.
        shared_loadings: give all components the same loadings.
        shared_noise: give all components the same noise variances.
        reg_covar: added to the noise variances. The default guard is free of units.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture(admix.models.FactorAnalyzer(2, 3, q=1))
        >>> model.log_prob(torch.tensor([[0.0, 1.0, 2.0]])).shape
        torch.Size([1])
    """

    name = "factor"

    def __init__(
        self,
        n_components: int,
        n_features: int,
        q: int = 1,
        *,
        shared_loadings: bool = False,
        shared_noise: bool = False,
        reg_covar: float | None = None,
    ) -> None:
        super().__init__(n_components, n_features)
        if isinstance(q, bool) or not isinstance(q, int | np.integer) or not 1 <= q < n_features:
            raise InputError(
                f"q is {q!r}, with {n_features} column(s). Give a whole number of factors, from "
                "1 to one fewer than the columns, or use the Gaussian family."
            )
        if shared_loadings not in (True, False) or shared_noise not in (True, False):
            raise InputError("shared_loadings and shared_noise must each be True or False.")
        k, d, self.q = n_components, n_features, int(q)
        self.shared_loadings, self.shared_noise = bool(shared_loadings), bool(shared_noise)
        self.loc = nn.Parameter(torch.randn(k, d, generator=torch.Generator().manual_seed(0)))
        self.loadings = nn.Parameter(torch.eye(d, self.q).repeat(1 if shared_loadings else k, 1, 1))
        self.log_noise = nn.Parameter(torch.zeros(1 if shared_noise else k, d))
        self.guard = Guard(d, reg_covar)

    def options(self) -> dict[str, Any]:
        return {
            "q": self.q,
            "shared_loadings": self.shared_loadings,
            "shared_noise": self.shared_noise,
            "reg_covar": self.guard.reg_covar,
        }

    def prepare(self, profile: Profile) -> None:
        self.guard.prepare(profile)

    @property
    def noise(self) -> Tensor:
        """The noise variances `(k, d)`."""
        return self.log_noise.exp().expand(self.n_components, -1)

    @property
    def chunk_rows(self) -> int:
        return max(2**18 // (self.n_components * max(self.n_features, self.q**2)), 32)

    def log_prob(self, x: Tensor) -> Tensor:
        return torch.cat([self.expect(chunk).log_prob for chunk in x.split(self.chunk_rows)])

    def sample(self, component: Tensor) -> Tensor:
        x = self.loc[component]
        x = x + torch.randn_like(x) * self.noise[component].sqrt()
        factors = torch.randn_like(x[:, : self.q])
        for index, loadings in enumerate(self.loadings.expand(self.n_components, -1, -1)):
            chosen = component == index
            x[chosen] += factors[chosen] @ loadings.T
        return x

    def to_distribution(self) -> torch.distributions.Distribution:
        return torch.distributions.LowRankMultivariateNormal(self.loc, self.loadings, self.noise)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.loc, self._covariance().variances().to(self.loc.dtype)

    def log_det(self) -> Tensor:
        return self._covariance().log_det().to(self.loc.dtype)

    def pairwise_kl(self) -> Tensor:
        return self._covariance().pairwise_kl(self.loc.double()).to(self.loc.dtype)

    def parameter_counts(self) -> dict[str, int]:
        counts = super().parameter_counts()
        counts["loadings"] -= len(self.loadings) * self.q * (self.q - 1) // 2  # rotations
        return counts

    @torch.no_grad()
    def units(self) -> Units:
        own = self._covariance()
        common = LowRank(own.loadings[:1], own.noise.mean(0, keepdim=True))
        return {
            "loc": own.whitening(vectors=True),
            "loadings": (common if self.shared_loadings else own).whitening(),
        }

    def reported(self) -> list[Reported]:
        variances = self.moments()[1]
        flat = self.guard.is_at_limit(variances.sqrt(), variances)
        explained = self.guard.is_at_limit(self.noise.sqrt(), variances)
        return [
            Reported("mean", self.loc, by_column, "real", flat),
            Reported("variance", variances, by_column, "positive", flat),
            Reported("loading", self.loadings.flatten(1), by_column_and("factor", self.q)),
            Reported("noise variance", self.noise, by_column, "positive", explained),
        ]

    def project(self) -> None:
        if self.is_free("log_noise"):
            least = (self.guard.ridge * self.moments()[1]).clamp_min(self.guard.lower_bound)
            self.log_noise.clamp_(min=(least.amax(0) if self.shared_noise else least).log())

    def degenerate(self) -> Tensor:
        variances = self.moments()[1]
        held = self.guard.holds_up(self.noise.sqrt(), variances)
        flat = self.guard.holds_up(variances.sqrt(), variances)
        # The factors can explain q columns exactly (a Heywood case) and leave the density bounded.
        own = ~held.all(0)
        return ((held & own).sum(-1) > self.q) | (flat & own).any(-1) | held.all(-1)

    def expect(self, x: Tensor) -> Expectation:
        offset = x.double() - self.loc.double()[:, None]
        given = self._covariance().posterior(offset)
        log_prob = _log_density(given, self.n_features).to(x.dtype)
        return Expectation(log_prob, lambda r: _sums(offset, given, r.double()))

    def expect_incomplete(self, x: Tensor) -> Expectation:
        covariance, observed, offset, given = self._conditioned(x)

        def summarize(responsibilities: Tensor) -> Sums:
            r, loadings = responsibilities.double(), covariance.loadings
            sums = _sums(offset + given.mean @ loadings.mT * (1 - observed), given, r)
            # A missing cell is Λ z + noise, so it inherits the uncertainty of both.
            unsure = torch.einsum(
                "nd,knqp->kdqp", 1 - observed, r.T[..., None, None] * given.covariance
            )
            cross = (unsure @ loadings[..., None])[..., 0]
            sums["cross"] += cross
            sums["second"] += (cross * loadings).sum(-1) + r.T @ (1 - observed) * covariance.noise
            return sums

        return Expectation(_log_density(given, observed.sum(1)).to(x.dtype), summarize)

    def impute(self, x: Tensor, responsibilities: Tensor) -> Tensor:
        covariance, _, _, given = self._conditioned(x)
        r = responsibilities.double()
        explained = torch.einsum("knq,kdq->nd", r.T[..., None] * given.mean, covariance.loadings)
        return torch.where(x.isnan(), (r @ self.loc.double() + explained).to(x.dtype), x)

    def natively(self, log_weights: Tensor, has_gaps: bool) -> kernels.Components | None:
        # The kernel prices cells in gaps by the whole precision, and this family by the noise.
        has_own_cells = has_gaps and self.guard.rounding is not None
        is_small = self.n_features <= _MOST_FUSED_COLUMNS and self.loc.dtype == torch.float64
        if type(self) is not FactorAnalyzer or has_own_cells or not is_small:
            return None
        loadings, noise = self._covariance()
        tril = cholesky(torch.baddbmm(noise.diag_embed(), loadings, loadings.mT))
        return kernels.Components(log_weights, self.loc, tril, False, has_gaps=has_gaps)

    def sums_from(self, moments: kernels.Moments) -> Sums:
        # The factors' mean is linear in the row, so the Gaussian moments hold all their sums.
        slopes, unsure = self._covariance().regression()
        cross = moments.second @ slopes
        return {
            "first": moments.first,
            "second": moments.second.diagonal(dim1=1, dim2=2),
            "cross": cross,
            "factor": (moments.first[:, None] @ slopes)[:, 0],
            "factor_second": torch.baddbmm(moments.mass[:, None, None] * unsure, slopes.mT, cross),
        }

    def cell_costs(self) -> Tensor | None:
        return None if self.guard.rounding is None else self.guard.rounding / (2 * self.noise)

    def with_cells(self, sums: Sums, observed: Tensor) -> Sums:
        rounding = self.guard.rounding
        return sums if rounding is None else sums | {"second": sums["second"] + observed * rounding}

    def anchor(self) -> Sums:
        return {"loc": self.loc.detach().to(torch.float64, copy=True)}

    def recenter(self, statistics: Statistics) -> Statistics:
        anchor = self.anchor()
        return replace(statistics, sums=_about(statistics, anchor["loc"]), anchor=anchor)

    def expected_log_prob(self, statistics: Statistics) -> Tensor:
        loadings, noise = self._covariance()
        squares = _residual_squares(_about(statistics, self.loc.double()), loadings)
        return -(squares / noise + statistics.mass[:, None] * noise.log()).sum() / 2

    def update(self, statistics: Statistics) -> None:
        # Parameter-expanded EM (Liu, Rubin and Wu): the factors get a free mean and covariance,
        # which then fold into loc and the loadings. It is monotone, and does not crawl as plain EM
        # does where the noise is small.
        mass = statistics.mass
        if self.is_free("loc"):
            self.loc.copy_(statistics.anchor["loc"] + statistics.mean("first"))
        sums = _about(statistics, self.loc.double())
        if self.is_free("loc"):
            middle = statistics.mean("factor")[:, None]
            sums["cross"] = sums["cross"] - sums["first"][..., None] * middle
            sums["factor_second"] = sums["factor_second"] - sums["factor"][..., None] * middle
        if self.is_free("loadings"):
            loadings, root = self._regress(sums, mass)
            self.loadings.copy_(loadings @ root)
        else:
            loadings = self._covariance().loadings
        squares = _residual_squares(sums, loadings)
        self._set_noise(per_mass(squares, mass), per_mass(sums["second"], mass), mass)

    def initialize(self, x: Tensor, responsibilities: Tensor) -> None:
        r, x = responsibilities.double(), x.double()
        mass = r.sum(0)
        if x.isnan().any():
            x = torch.where(x.isnan(), x.nanmean(0).nan_to_num(), x)
        if self.is_free("loc"):
            middle = x.mean(0)
            self.loc.copy_(middle + per_mass(r.T @ (x - middle), mass))

        def spread(index: int) -> Tensor:
            """Rows whose outer products sum to this component's covariance."""
            members = r[:, index] > 0
            return (x[members] - self.loc[index]) * (r[members, index, None] / mass[index]).sqrt()

        components = range(self.n_components)
        variances = torch.stack([spread(index).square().sum(0) for index in components])
        variances = self.with_cells({"second": variances}, variances.new_ones(()))["second"]
        common = pooled(variances, mass).clamp_min(self.guard.floor)
        variances = variances.clamp_min(_LEAST_START_SHARE**2 * common)
        if self.is_free("loadings") and self.shared_loadings:
            shares = (mass / mass.sum()).sqrt()
            rows = torch.cat([spread(index) * shares[index] for index in components])
            self.loadings.copy_(_principal_loadings(rows, common[0], self.q))
        elif self.is_free("loadings"):
            for index in components:
                self.loadings[index] = _principal_loadings(spread(index), variances[index], self.q)
        left = variances - self.loadings.square().sum(-1)
        self._set_noise(left.clamp_min(_LEAST_START_SHARE * variances), variances, mass)

    @torch.no_grad()
    def start_uncorrelated(self, variances: Tensor, *, unit_loadings: bool = False) -> None:
        if self.is_free("log_noise"):
            self.log_noise.copy_(variances.log())
        if self.is_free("loadings"):
            # Short, but not zero: the gradient would never move them from there.
            lengths = (self.loadings / variances.sqrt()[:, None]).norm(dim=1, keepdim=True)
            self.loadings.mul_(_SHORT_LOADING / lengths.clamp_min(_SHORT_LOADING))
        self.project()
        if unit_loadings and self.is_free("loadings"):
            self.loadings.copy_(torch.eye(self.n_features, self.q))

    def linear_image(self, matrix: Tensor, offset: Tensor, blur: Tensor) -> Gaussian:
        root = matrix.T @ self.loadings
        scale = root @ root.mT + (matrix.T * self.noise[:, None]) @ matrix
        return Gaussian.from_parameters(self.loc @ matrix + offset, definite(scale + blur))

    def _covariance(self) -> LowRank:
        k = self.n_components
        noise = self.log_noise.double().exp().expand(k, -1)
        return LowRank(self.loadings.double().expand(k, -1, -1), noise)

    def _conditioned(self, x: Tensor) -> tuple[LowRank, Tensor, Tensor, Posterior]:
        covariance, observed = self._covariance(), (~x.isnan()).double()
        offset = (x.nan_to_num().double() - self.loc.double()[:, None]) * observed
        return covariance, observed, offset, covariance.posterior(offset, observed)

    def _regress(self, sums: Sums, mass: Tensor) -> tuple[Tensor, Tensor]:
        """The best loadings at the current noise, and a root of the factors' covariance."""
        cross, gram = sums["cross"], sums["factor_second"]
        identity = torch.eye(self.q).to(gram)
        if not self.shared_loadings:
            alive = (mass > 1e-100)[:, None, None]
            spread = torch.where(alive, per_mass(gram, mass), identity)
            root = cholesky(spread)
            loadings = torch.cholesky_solve(per_mass(cross, mass).mT, root).mT
            return torch.where(alive, loadings, self.loadings), root
        precision = self._covariance().noise.reciprocal()
        normal = cholesky(torch.einsum("kd,kqp->dqp", precision, gram))
        loadings = torch.cholesky_solve((precision[..., None] * cross).sum(0)[..., None], normal)
        return loadings[None, ..., 0], cholesky(gram.sum(0) / mass.sum())

    def _set_noise(self, noise: Tensor, variances: Tensor, mass: Tensor) -> None:
        if self.is_free("log_noise"):
            noise = noise.clamp_min(self.guard.ridge * variances)
            noise = pooled(noise, mass) if self.shared_noise else noise
            noise = self.guard(noise, diagonal=True).clamp_min(self.guard.floor)
            self.log_noise.copy_(noise.log())


def _log_density(given: Posterior, n_observed: Tensor | int) -> Tensor:
    return -(given.distance + given.log_det + n_observed * math.log(2 * math.pi)).T / 2


def _sums(offset: Tensor, given: Posterior, r: Tensor) -> Sums:
    share = r.T[:, None]  # (k, 1, n)
    weighted = given.mean.mT * share
    unsure = (share[:, 0, :, None, None] * given.covariance).sum(1)
    return {
        "first": (share @ offset)[:, 0],
        "second": (share @ offset.square())[:, 0],
        "cross": (weighted @ offset).mT,
        "factor": weighted.sum(-1),
        "factor_second": weighted @ given.mean + unsure,
    }


def _about(statistics: Statistics, loc: Tensor) -> Sums:
    sums, shift = statistics.sums, loc - statistics.anchor["loc"]
    first = sums["first"] - statistics.mass[:, None] * shift
    return {
        **sums,
        "first": first,
        "second": sums["second"] - shift * (sums["first"] + first),
        "cross": sums["cross"] - shift[..., None] * sums["factor"][:, None],
    }


def _residual_squares(sums: Sums, loadings: Tensor) -> Tensor:
    """The summed expectation of (y - Λ z)², `(k, d)`."""
    fitted = loadings @ sums["factor_second"]
    return sums["second"] + ((fitted - 2 * sums["cross"]) * loadings).sum(-1)


def _principal_loadings(rows: Tensor, variances: Tensor, q: int) -> Tensor:
    """Probabilistic PCA's loadings for standardised columns, in the columns' own units."""
    d, scale = len(variances), variances.sqrt()
    values, axes = principal_axes(rows / scale, q)
    noise = (d - values.sum()) / (d - q)
    strength = (values - noise).clamp_min(_LEAST_START_SHARE * noise.clamp_min(_LEAST_START_SHARE))
    return scale[:, None] * axes * strength.sqrt()
