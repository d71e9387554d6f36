"""What families with a location and a covariance structure share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import psutil
import torch
from torch import Tensor, nn

from admix import kernels
from admix.data.profile import Profile
from admix.errors import InputError
from admix.models.arrays import all_finite, tensor_from
from admix.models.covariance import Covariance, build_covariance, structure_code
from admix.models.covariance.base import solve_lower
from admix.models.family import Family
from admix.models.guard import Guard
from admix.models.incomplete import Conditioned, condition
from admix.models.reported import Reported, by_column, off_diagonal
from admix.models.statistics import Statistics, Sums, per_mass
from admix.models.units import Units, prefixed

# Parameters, statistics and their temporaries are each about one k x d x d array.
_MATRIX_COPIES = 10
_RESCUE_RIDGES = (1e-7, 1e-5, 1e-3, 1e-1)


class Elliptical(Family):
    """Components with a `loc` and a `covariance`, fitted from moments about `loc`.

    The sums are "first" (k, d) and "second" (k, d, d), or (k, d) for diagonal structures. Scale
    mixtures weight each row's terms by its expected precision u and add "scaled_mass", sum r u.
    `batch` puts leading axes on the parameters, for starts that run side by side.
    """

    searched_structures: ClassVar[Sequence[str]] = ("full",)
    # What tables call `loc`, and the entries on and off the diagonal of `covariance`.
    reported_names: ClassVar[Sequence[str]] = ("mean", "variance", "covariance")

    def __init__(
        self,
        n_components: int,
        n_features: int,
        covariance_type: str = "full",
        *,
        parameterization: str = "cholesky",
        reg_covar: float | None = None,
        batch: tuple[int, ...] = (),
        cells: Sequence[float] | None = None,
    ) -> None:
        super().__init__(n_components, n_features)
        self.covariance_type = covariance_type
        self.parameterization = parameterization
        if not structure_code(covariance_type).endswith("I"):
            _check_memory(n_components, n_features)
        self.loc = nn.Parameter(_spread_out(n_components, n_features).repeat(*batch, 1, 1))
        self.covariance = build_covariance(
            covariance_type, n_components, n_features, batch, parameterization
        )
        self.guard = Guard(n_features, reg_covar, cells)
        self.extra_ridge = 0.0  # the largest share of the variances that a singular matrix needed

    @classmethod
    def from_parameters(
        cls, loc: Any, covariance: Any, covariance_type: str = "full", **options: Any
    ) -> Self:
        """Components with means `(k, d)` and covariances shaped as `set_covariance` takes them."""
        means = tensor_from(loc, "loc")
        if means.ndim != 2 or not means.isfinite().all():
            raise InputError(f"loc must be finite and (k, d); its shape is {tuple(means.shape)}.")
        family = cls(len(means), means.shape[1], covariance_type, **options).to(means)
        family.loc.data.copy_(means)
        family.set_covariance(covariance)
        return family

    def options(self) -> dict[str, Any]:
        return {
            "covariance_type": self.covariance_type,
            "parameterization": self.parameterization,
            "reg_covar": self.guard.reg_covar,
            **({} if self.guard.cells is None else {"cells": self.guard.cells}),
        }

    def prepare(self, profile: Profile) -> None:
        self.guard.prepare(profile)

    @property
    def scale_tril(self) -> Tensor:
        return self.covariance.scale_tril()

    @property
    def covariance_matrix(self) -> Tensor:
        return self.covariance.matrix()

    @torch.no_grad()
    def set_covariance(self, covariance: Any) -> None:
        """Set the covariances to the nearest that the structure allows.

        Takes `(k, d, d)`, or scikit-learn's shapes: `(d, d)` if tied, and `(k, d)` or `(k,)` for
        diagonal structures.
        """
        k, d, diagonal = self.n_components, self.n_features, self.covariance.diagonal
        given = tensor_from(covariance, "covariance").to(self.loc.device, torch.float64)
        shapes = [(k, d), (k,), (k, d, d)] if diagonal else [(k, d, d), (d, d)]
        if given.shape not in shapes:
            raise InputError(
                f"The covariances have shape {tuple(given.shape)}. With covariance_type="
                f"{self.covariance_type!r}, give {' or '.join(map(str, shapes))}."
            )
        if diagonal:
            given = given.diagonal(dim1=1, dim2=2) if given.ndim == 3 else given.reshape(k, -1)
            given = given.expand(k, d)
            valid = bool((given > 0).all())
        else:
            given = given.expand(k, d, d)
            symmetric = (given - given.mT).abs().amax() <= 1e-5 * given.abs().amax()
            valid = bool(symmetric and not torch.linalg.cholesky_ex(given).info.any())
        if not (valid and given.isfinite().all()):
            raise InputError("The covariances must be finite, symmetric and positive definite.")
        mass = given.new_ones(k)
        self.covariance.start(given, mass)
        for _ in range(self.covariance.settling_rounds):
            self.covariance.fit(given, mass)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.loc, self.covariance.variances()

    def log_det(self) -> Tensor:
        return self.covariance.log_det()

    def covariance_structure(self) -> Covariance:
        return self.covariance

    def parameter_counts(self) -> dict[str, int]:
        return {
            **super().parameter_counts(),
            "loc": self.n_components * self.n_features,
            "covariance": self.covariance.n_parameters,
        }

    def reported(self) -> list[Reported]:
        center, diagonal, pairs = self.reported_names
        variances = self.covariance.variances()
        held = self.guard.is_at_limit(self.covariance.pivots(), variances)
        if not self.covariance.diagonal:
            held = held.any(-1, keepdim=True)  # a singular matrix is on the boundary as a whole
        found = [
            Reported(center, self.loc, by_column, "real", held),
            Reported(diagonal, variances, by_column, "positive", held),
        ]
        if self.covariance.diagonal or self.n_features == 1:
            return found
        return [*found, off_diagonal(pairs, self.covariance_matrix, held)]

    def units(self) -> Units:
        return {
            "loc": self.covariance.whitening(),
            **prefixed("covariance", self.covariance.units()),
        }

    def project(self) -> None:
        if self.is_free("covariance"):
            self.covariance.raise_to(self.guard.lower_bound)

    def degenerate(self) -> Tensor:
        held = self.held_up()
        # Columns that depend on others throughout the data say nothing about one component.
        return (held & ~held.all(-2, keepdim=True)).any(-1) | held.all(-1)

    def regularization_notes(self, occupied: Tensor, named: Callable[[Tensor], str]) -> list[str]:
        notes, dependent = [], self.held_up()[occupied].all(0)
        if dependent.any() and not dependent.all():
            notes.append(
                f"Within every cluster, {named(dependent)} can be computed from the columns "
                "before, so the covariances were regularised. Drop such columns, or use a diagonal "
                "covariance_type or the factor family if there are few rows per column."
            )
        if self.extra_ridge:
            notes.append(
                f"A covariance matrix was singular, so its variances were raised by {self.extra_ridge:g} "
                "of themselves. Use float64, a larger reg_covar or a simpler covariance_type."
            )
        return notes

    def held_up(self) -> Tensor:
        scale = self.covariance.scale()
        return self.guard.holds_up(self.covariance.pivots(scale), self.covariance.variances(scale))

    def cell_costs(self) -> Tensor | None:
        if (rounding := self.guard.rounding) is None:
            return None
        scale = self.covariance.scale()
        if self.covariance.diagonal:
            return rounding / (2 * scale.square())
        inverse = solve_lower(scale, torch.eye(self.n_features).to(scale))
        return (rounding / 2 * inverse.square().sum(-2)).expand_as(self.loc)

    def with_cells(self, sums: Sums, observed: Tensor) -> Sums:
        if (rounding := self.guard.rounding) is None:
            return sums
        within = observed * rounding
        return sums | {
            "second": sums["second"] + (within if self.covariance.diagonal else within.diag_embed())
        }

    def anchor(self) -> Sums:
        return {"loc": self.loc.detach().to(torch.float64, copy=True)}

    def recenter(self, statistics: Statistics) -> Statistics:
        anchor = self.anchor()
        moved = self._about(statistics, anchor["loc"])
        return replace(statistics, sums={**statistics.sums, **moved}, anchor=anchor)

    def update(self, statistics: Statistics) -> None:
        self._estimate(statistics, first_time=False)

    def initialize(self, x: Tensor, responsibilities: Tensor) -> None:
        self.start_from_moments(x, responsibilities)

    def start_from_moments(
        self, x: Tensor, responsibilities: Tensor, prior: tuple[float, Tensor] | None = None
    ) -> None:
        r, x = responsibilities.double(), x.double()
        mass = r.sum(-2)
        if x.isnan().any():
            x = torch.where(x.isnan(), x.nanmean(0).nan_to_num(), x)
        if self.is_free("loc"):
            middle = x.mean(0)
            self.loc.copy_(middle + per_mass(r.mT @ (x - middle), mass))
        anchor = self.anchor()
        first, second = kernels.weighted_moments(
            x, r, anchor["loc"], diagonal=self.covariance.diagonal
        )
        sums = self.with_cells({"first": first, "second": second}, mass[..., None])
        self._estimate(
            Statistics(mass.new_zeros(()), mass.sum(), mass, sums, anchor, prior), first_time=True
        )

    def expected_log_prob(self, statistics: Statistics) -> Tensor:
        scatter = self._about(statistics, self.loc.double())["second"]
        return self.scatter_log_prob(scatter, statistics.mass)

    def scatter_log_prob(self, scatter: Tensor, mass: Tensor) -> Tensor:
        """-(mass log det Σ + tr(Σ⁻¹ scatter)) / 2, summed over components."""
        scale = self.covariance.scale().double()
        if self.covariance.diagonal:
            trace, pivots = (scatter / scale.square()).sum(-1), scale
        else:
            inverse = solve_lower(scale, torch.eye(self.n_features).to(scale))
            trace, pivots = (
                (inverse @ scatter * inverse).sum((-2, -1)),
                scale.diagonal(dim1=-2, dim2=-1),
            )
        terms = trace / 2 + mass * pivots.log().sum(-1)
        return -terms.expand(self.loc.shape[:-1]).sum(-1)

    def fit_covariance(
        self, scatter: Tensor, statistics: Statistics, *, first_time: bool = False
    ) -> None:
        """The covariance half of an M-step, from each component's summed scatter."""
        if not self.is_free("covariance"):
            return
        mass, diagonal = statistics.mass, self.covariance.diagonal
        if statistics.prior is not None:
            rows, covariance = statistics.prior
            scatter, mass = scatter + rows * covariance, mass + rows
        sample = self.guard(per_mass(scatter, mass), diagonal=diagonal)
        self.fit_structure(sample, mass, first_time=first_time)

    def fit_structure(self, sample: Tensor, mass: Tensor, *, first_time: bool) -> None:
        """Fit the structure to sample covariances, widening them if they are singular."""
        diagonal = self.covariance.diagonal
        (self.covariance.start if first_time else self.covariance.fit)(sample, mass)
        for ridge in _RESCUE_RIDGES:
            if sample.is_meta or all_finite(p.detach() for p in self.covariance.parameters()):
                break
            self.extra_ridge = max(self.extra_ridge, ridge)
            self.covariance.start(self.guard.widened(sample, ridge, diagonal=diagonal), mass)

    def conditioned(self, x: Tensor) -> Conditioned:
        """The components given each row's observed cells."""
        return condition(x, self.loc, self.covariance.scale(), self.covariance.diagonal)

    def completed_sums(self, given: Conditioned, r: Tensor, scaled: Tensor) -> Sums:
        """ "first" and "second" over incomplete rows; `scaled` is r times the expected precision."""
        weighted = given.residual * scaled.double().T[..., None]
        if self.covariance.diagonal:
            second = (weighted * given.residual).sum(1)
        else:
            second = weighted.mT @ given.residual
        return {"first": weighted.sum(1), "second": second + given.leftover(r.double())}

    def impute(self, x: Tensor, responsibilities: Tensor) -> Tensor:
        means = self.loc[:, None] + self.conditioned(x).residual
        return torch.einsum("nk,knd->nd", responsibilities.double(), means).to(x.dtype)

    def linear_image(self, matrix: Tensor, offset: Tensor, blur: Tensor, **options: Any) -> Self:
        if self.covariance.diagonal:
            scale = (matrix.T * self.covariance.variances()[:, None]) @ matrix
        else:
            root = matrix.T @ self.scale_tril
            scale = root @ root.mT
        return self.from_parameters(self.loc @ matrix + offset, definite(scale + blur), **options)

    def colored_noise(self, component: Tensor) -> Tensor:
        """Zero-mean Gaussian rows with the listed components' covariances."""
        noise = torch.randn(
            len(component), self.n_features, dtype=self.loc.dtype, device=self.loc.device
        )
        if self.covariance.diagonal:
            return noise * self.covariance.scale()[component]
        for index, tril in enumerate(self.scale_tril):
            chosen = component == index
            noise[chosen] = noise[chosen] @ tril.T
        return noise

    def _estimate(self, statistics: Statistics, *, first_time: bool) -> None:
        if self.is_free("loc"):
            shift = per_mass(statistics.sums["first"], _scaled_mass(statistics))
            self.loc.copy_(statistics.anchor["loc"] + shift)
        scatter = self._about(statistics, self.loc.double())["second"]
        self.fit_covariance(scatter, statistics, first_time=first_time)

    def _about(self, statistics: Statistics, loc: Tensor) -> Sums:
        shift = loc - statistics.anchor["loc"]
        first, second = statistics.sums["first"], statistics.sums["second"]
        moved = first - _scaled_mass(statistics)[..., None] * shift
        halfway = first + moved
        if self.covariance.diagonal:
            return {"first": moved, "second": second - shift * halfway}
        outer = shift[..., :, None] * halfway[..., None, :]
        return {"first": moved, "second": torch.add(second, outer + outer.mT, alpha=-0.5)}


def definite(matrices: Tensor) -> Tensor:
    return matrices + (1e-9 * matrices.diagonal(dim1=1, dim2=2) + 1e-300).diag_embed()


def _spread_out(k: int, d: int) -> Tensor:
    # Distinct, so that gradients can tell components apart; fixed, to spare the global generator.
    return torch.randn(k, d, generator=torch.Generator().manual_seed(0))


def _scaled_mass(statistics: Statistics) -> Tensor:
    return statistics.sums.get("scaled_mass", statistics.mass)


def _check_memory(k: int, d: int) -> None:
    needed = _MATRIX_COPIES * 8 * k * d * d
    if needed > 2**30 and needed > (installed := psutil.virtual_memory().total):
        raise InputError(
            f"{k} covariance matrices of {d} x {d} need about {math.ceil(needed / 1e9):,} GB of "
            f"memory, and this machine has {installed / 1e9:.0f} GB. Use covariance_type='diag', "
            "the 'factor' family, or PCA first."
        )
