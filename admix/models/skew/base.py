"""What skew-normal and skew-t components share: x = loc + skew U + noise, with U > 0."""

import math
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from admix.errors import InputError
from admix.models.covariance.base import solve_lower, tril_from_root
from admix.models.degrees_of_freedom import DegreesOfFreedom, t_log_density
from admix.models.elliptical import Elliptical
from admix.models.family import Expectation
from admix.models.reported import Reported, by_column_and
from admix.models.skew import regression, start
from admix.models.skew.latent import Latent, Posterior, half_line, with_gradient
from admix.models.skew.orthant import orthant
from admix.models.skew.points import REPLICATES, row_keys
from admix.models.skew.rows import Projection, filled_skew, project_incomplete, project_whole
from admix.models.statistics import Statistics, Sums
from admix.models.student_t import without_strays
from admix.models.units import Unit, Units, scaled_by

MAX_ERROR = 0.005
_POINTS_RANGE = (2 * REPLICATES, 2**20)
_POINTS_UNFITTED, _POINTS_AT_START, _POINTS_MOST_REFINED = 1024, 128, 2**14
_POINTS_DRAWN = 256
_ROWS_CHECKED = 32


class Skewed(Elliptical):
    """`covariance` is Σ, the scale matrix of the noise. Without `df`, the noise is normal."""

    df: DegreesOfFreedom | None
    n_points: Tensor
    reported_names = ("location", "scale variance", "scale covariance")

    def __init__(
        self,
        n_components: int,
        n_features: int,
        covariance_type: str = "full",
        *,
        q: int | None = None,
        skew_type: str = "full",
        n_points: int | None = None,
        max_error: float = MAX_ERROR,
        seed: int = 0,
        parameterization: str = "cholesky",
        reg_covar: float | None = None,
    ) -> None:
        k, d = n_components, n_features
        super().__init__(
            k, d, covariance_type, parameterization=parameterization, reg_covar=reg_covar
        )
        if skew_type not in ("full", "diag"):
            raise InputError(f"Unknown skew_type {skew_type!r}. Use 'full' or 'diag'.")
        if skew_type == "diag" and q not in (None, d):
            raise InputError(f"q is {q}, but a diagonal skew matrix has q = {d}. Leave q out.")
        if not (isinstance(max_error, int | float) and 0 < max_error < math.inf):
            raise InputError(f"max_error is {max_error!r}. Give a positive, finite number.")
        default_q = d if skew_type == "diag" else 1
        self.q = _whole("q", default_q if q is None else q, 1, 1000)
        self.skew_type, self.max_error = skew_type, float(max_error)
        self.seed = _whole("seed", seed, 0, 2**31)
        self._points_given = (
            None if n_points is None else _whole("n_points", n_points, *_POINTS_RANGE)
        )
        self.register_buffer("n_points", torch.tensor(self._points_given or _POINTS_UNFITTED))
        # Small and distinct: gradients can move neither a zero skew nor equal columns apart.
        shape = (k, d) if skew_type == "diag" else (k, d, self.q)
        noise = torch.randn(shape, generator=torch.Generator().manual_seed(1))
        self.skew = nn.Parameter(noise / 4)
        self.df = None

    def options(self) -> dict[str, Any]:
        names = ("q", "skew_type", "max_error", "seed")
        own = {name: getattr(self, name) for name in names}
        return {**super().options(), **own, "n_points": self._points_given}

    @property
    def skew_matrix(self) -> Tensor:
        """`(k, d, q)`, also where `skew` holds only the diagonals."""
        return self.skew.diag_embed() if self.skew_type == "diag" else self.skew

    @property
    def chunk_rows(self) -> int:
        return max(2**18 // (self.n_components * (self.n_features + self.q**2)), 16)

    def log_prob(self, x: Tensor) -> Tensor:
        parts = [self._expect(rows, False).log_prob for rows in x.split(self.chunk_rows)]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    @torch.no_grad()
    def log_prob_error(self, x: Tensor) -> Tensor | None:
        if self.q == 1:
            return None
        chunks = x.split(self.chunk_rows)
        return torch.cat([self._score_with_error(rows)[1] for rows in chunks]).to(x.dtype)

    @torch.no_grad()
    def refine(self, x: Tensor, weight: Tensor | None) -> bool:
        """Double the points until the rows' root-mean-square error is within `max_error`."""
        if self.q == 1:
            return False
        stride = max(math.ceil(len(x) / _ROWS_CHECKED), 1)
        rows = x[::stride]
        share = torch.ones_like(rows[:, 0]) if weight is None else weight[::stride]
        before = int(self.n_points)
        while 2 * self.n_points <= _POINTS_MOST_REFINED:
            log_prob, error = self._score_with_error(rows)
            variance = (log_prob.softmax(1) * error).square().sum(1)
            if not (share * variance).sum() > self.max_error**2 * share.sum():
                break
            self.n_points *= 2
        return int(self.n_points) != before

    def sample(self, component: Tensor) -> Tensor:
        noise = self.colored_noise(component)
        latent = torch.randn(len(component), self.q, dtype=noise.dtype, device=noise.device).abs()
        for index, skew in enumerate(self.skew_matrix):
            chosen = component == index
            noise[chosen] += latent[chosen] @ skew.T
        if self.df is not None:
            noise = noise * self.df.sample_scale(component).to(noise.dtype)
        return self.loc[component] + noise

    def moments(self) -> tuple[Tensor, Tensor]:
        """The means and variances at W = 1, which exist however heavy the tails are."""
        skew = self.skew_matrix
        return (
            self.loc + start.HALF_NORMAL_MEAN * skew.sum(2),
            self.covariance.variances() + start.HALF_NORMAL_VARIANCE * skew.square().sum(2),
        )

    def reported(self) -> list[Reported]:
        terms = by_column_and("direction", self.q if self.skew_type == "full" else 1)
        found = [*super().reported(), Reported("skew", self.skew.flatten(1), terms)]
        return found if self.df is None else [*found, self.df.reported()]

    @property
    def has_second_derivatives(self) -> bool:
        return False  # the chance that U > 0 comes with its gradient attached

    def units(self) -> Units:
        # Steps are sized by the whole spread: Σ alone may be nearly flat along the skew.
        whole = self.moments()[1].detach().sqrt()
        if self.covariance.diagonal:
            loc = scaled_by(whole)
            columns = scaled_by(whole[..., None])
        else:
            lean = self.skew_matrix * math.sqrt(start.HALF_NORMAL_VARIANCE)
            tril = tril_from_root(torch.cat([self.scale_tril, lean], 2).detach())
            columns = Unit(tril.matmul, lambda change: solve_lower(tril, change))
            loc = Unit(
                lambda step: columns.to_raw(step[..., None])[..., 0],
                lambda change: columns.from_raw(change[..., None])[..., 0],
            )
        skew = scaled_by(whole) if self.skew_type == "diag" else columns
        return {**super().units(), "loc": loc, "skew": skew}

    def project(self) -> None:
        super().project()
        if self.df is not None:
            self.df.project()

    def expect(self, x: Tensor) -> Expectation:
        return self._expect(x, False)

    def expect_incomplete(self, x: Tensor) -> Expectation:
        return self._expect(x, True)

    def impute(self, x: Tensor, responsibilities: Tensor) -> Tensor:
        posterior = self._projection(x, True).posterior(
            None if self.df is None else self.df()[:, None]
        )
        if posterior.df is not None:
            # E[U] is E[W U] / E[W] with two degrees of freedom fewer; the clamp keeps it finite.
            posterior = posterior._replace(df=(posterior.df - 2).clamp_min(1))
        latent = self._latent(x, posterior)
        skew = self.skew_matrix.double()
        unseen = skew[:, None] - filled_skew(x, self.covariance.scale(), skew)
        u = latent.wu / latent.w[..., None].clamp_min(1e-290)
        lift = torch.einsum("nk,kndq,knq->nd", responsibilities.double(), unseen, u)
        return super().impute(x, responsibilities) + lift.to(x.dtype)

    def recenter(self, statistics: Statistics) -> Statistics:
        moved = super().recenter(statistics)
        shift = moved.anchor["loc"] - statistics.anchor["loc"]
        cross = regression.cross_about(statistics.sums, shift)
        return replace(moved, sums={**moved.sums, "cross": cross})

    def update(self, statistics: Statistics) -> None:
        sums, free_loc = statistics.sums, self.is_free("loc")
        if self.is_free("skew"):
            shift = None if free_loc else self.loc.double() - statistics.anchor["loc"]
            if self.skew_type == "diag":
                self.skew.copy_(regression.diagonal_skew(sums, shift, self.scale_tril.double()))
            else:
                self.skew.copy_(regression.full_skew(sums, shift))
        if free_loc:
            shift = regression.best_shift(sums, self.skew_matrix.double())
            self.loc.copy_(statistics.anchor["loc"] + shift)
        self.fit_covariance(self._scatter(statistics), statistics)
        if self.df is not None:
            self.df.fit(statistics)

    def expected_log_prob(self, statistics: Statistics) -> Tensor:
        expected = self.scatter_log_prob(self._scatter(statistics), statistics.mass)
        return expected if self.df is None else expected + self.df.expected_log_prob(statistics)

    def initialize(self, x: Tensor, responsibilities: Tensor) -> None:
        r, x = responsibilities.double(), x.double()
        if self.df is not None:
            r = without_strays(x, r)
        x = torch.where(x.isnan(), x.nanmean(0).nan_to_num(), x)
        mass = r.sum(0)
        mean, skew, noise = start.match_moments(
            x,
            r,
            self.guard,
            self.q,
            diagonal_skew=self.skew_type == "diag",
            diagonal=self.covariance.diagonal,
        )
        if self.is_free("skew"):
            self.skew.copy_(skew.diagonal(dim1=1, dim2=2) if self.skew_type == "diag" else skew)
        if self.is_free("loc"):
            self.loc.copy_(mean - start.HALF_NORMAL_MEAN * self.skew_matrix.double().sum(2))
        scatter = noise * mass.view(-1, *[1] * (noise.ndim - 1))
        statistics = Statistics(mass.new_zeros(()), mass.sum(), mass, {})
        self.fit_covariance(scatter, statistics, first_time=True)
        if self.df is not None:
            self.df.start()
        self.n_points.fill_(self._points_given or _POINTS_AT_START)

    def linear_image(self, matrix: Tensor, offset: Tensor, blur: Tensor, **options: Any) -> Self:
        if self.df is not None:
            options["df"] = self.df().tolist()
        image = super().linear_image(
            matrix, offset, blur, q=self.q, n_points=_POINTS_DRAWN, **options
        )
        image.skew.data.copy_(matrix.T @ self.skew_matrix)
        return image

    def _scatter(self, statistics: Statistics) -> Tensor:
        """The sum of r E[W e eᵀ] for the noise e = x - loc - skew U, at the current parameters."""
        loc = self.loc.double()
        second = self._about(statistics, loc)["second"]
        shift = loc - statistics.anchor["loc"]
        return regression.residual(second, statistics.sums, shift, self.skew_matrix.double())

    def _expect(self, x: Tensor, incomplete: bool) -> Expectation:
        projection = self._projection(x, incomplete)
        log_prob, latent = self._score(x, projection)

        def summarize(responsibilities: Tensor) -> Sums:
            r = responsibilities.double().T.contiguous()
            return {
                **projection.summarize(r, latent),
                "scaled_mass": (r * latent.w).sum(1),
                "log_scale": (r * latent.log_w).sum(1),
                "latent_first": torch.einsum("kn,knq->kq", r, latent.wu),
                "latent_second": torch.einsum("kn,knij->kij", r, latent.wuu),
            }

        return Expectation(log_prob.to(x.dtype), summarize)

    def _score_with_error(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_prob, latent = self._score(x, self._projection(x, bool(x.isnan().any())))
        assert latent.error is not None
        return log_prob, latent.error.T

    def _projection(self, x: Tensor, incomplete: bool) -> Projection:
        parts = (x, self.loc, self.covariance.scale(), self.skew_matrix)
        return (project_incomplete if incomplete else project_whole)(*(p.double() for p in parts))

    def _score(self, x: Tensor, projection: Projection) -> tuple[Tensor, Latent]:
        """Float64 log densities `(n, k)`: a symmetric density times 2^q P(U > 0)."""
        distance, log_det, d = projection.distance, projection.log_det, projection.n_observed
        df = None if self.df is None else self.df()[:, None]
        if df is None:
            symmetric = -(distance + log_det + d * math.log(2 * math.pi)) / 2
        else:
            symmetric = t_log_density(distance, log_det, df, d)
        latent = self._latent(x, projection.posterior(df))
        return (symmetric + latent.log_chance + self.q * math.log(2)).T, latent

    def _latent(self, x: Tensor, posterior: Posterior) -> Latent:
        if self.q == 1:
            return half_line(posterior)
        # The buffer may come from a file, so it is checked like the option.
        n_points = _whole("n_points", int(self.n_points), *_POINTS_RANGE)
        keys = row_keys(x, self.n_components, self.seed)
        return with_gradient(orthant(posterior, keys, n_points), posterior)


def _whole(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not low <= value <= high:
        raise InputError(f"{name} is {value!r}. Give a whole number from {low} to {high}.")
    return int(value)
