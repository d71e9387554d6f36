"""The base class of component distributions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from admix import kernels
from admix.data.profile import Profile
from admix.data.source import Source
from admix.errors import InputError
from admix.models.covariance import Covariance
from admix.models.mixing import Mixing
from admix.models.reported import Reported, from_raw
from admix.models.statistics import Statistics, Sums
from admix.models.units import Units


class Expectation(NamedTuple):
    """Half an E-step: densities now, and sums once the mixture has assigned the rows."""

    log_prob: Tensor  # (n, k)
    summarize: Callable[[Tensor], Sums]  # weighted responsibilities (n, k) -> float64 sums


class Family(nn.Module):
    """K distributions of one kind, with the components on each parameter's leading axis.

    A subclass creates unconstrained parameters in `__init__(n_components, n_features, **options)`
    and defines `log_prob`. That is enough for Adam, and for EM with a gradient M-step. Every other
    method is an optional override. A parameter that all components share has a leading axis of 1.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d.

    Examples:
        >>> import torch, admix
        >>> class Laplace(admix.models.Family):
        ...     def __init__(self, n_components, n_features):
        ...         super().__init__(n_components, n_features)
        ...         self.loc = torch.nn.Parameter(torch.zeros(n_components, n_features))
        ...
        ...     def log_prob(self, x):
        ...         return torch.distributions.Laplace(self.loc, 1.0).log_prob(x[:, None]).sum(-1)
        >>> admix.Mixture(Laplace(3, 2)).n_parameters
        8
    """

    name: ClassVar[str] = "custom"
    support: ClassVar[str] = "real numbers"
    accepts_sparse: ClassVar[bool] = False
    is_normalized: ClassVar[bool] = True  # whether `log_prob` is a density in the rows' own units
    # The values of `covariance_type` that a search compares; none if it takes no such option.
    searched_structures: ClassVar[Sequence[str]] = ()
    # Options that steer a fit, but do not change what the parameters mean.
    fitting_options: ClassVar[Sequence[str]] = ("reg_covar", "cells")
    is_variational: ClassVar[bool] = False  # whether the parameters describe a posterior

    def __init__(self, n_components: int, n_features: int) -> None:
        super().__init__()
        self.n_components = n_components
        self.n_features = n_features

    @classmethod
    def for_data(cls, n_components: int, profile: Profile, **options: Any) -> Self:
        """Build the family for a data set. Override to derive options, such as sizes, from it."""
        family = cls(n_components, profile.n_features, **options)
        family.to(profile.mean.device, profile.dtype).prepare(profile)
        return family

    @classmethod
    def coded_columns(cls, options: Mapping[str, Any]) -> list[str]:
        """The names of the columns whose text is to be read as category codes; "*" for all."""
        return []

    @classmethod
    def with_column_positions(
        cls, options: Mapping[str, Any], columns: Sequence[str] | None
    ) -> dict[str, Any]:
        """The options, with any column names in them replaced by their positions in `columns`."""
        return dict(options)

    def prepare(self, profile: Profile) -> None:
        """See the data's scales before a fit, for floors. Must leave the parameters alone."""

    def check_rows(self, source: Source) -> None:
        """Raise if the rows, taken together, cannot be fitted."""

    def options(self) -> dict[str, Any]:
        """The constructor's keyword arguments, as JSON values, for saving."""
        return {}

    # The distribution

    def log_prob(self, x: Tensor) -> Tensor:
        """Log densities `(n, k)` of complete rows `(n, d)`."""
        raise NotImplementedError(f"{type(self).__name__} must define log_prob(x) -> (n, k).")

    def log_prob_error(self, x: Tensor) -> Tensor | None:
        """Standard errors `(n, k)` of `log_prob` where it is an estimate; None where it is exact."""
        return None

    def in_support(self, x: Tensor) -> Tensor | None:
        """Which cells `(n, d)` the family can explain; None if it takes any."""
        return None

    def describe_support(self, column: int) -> str:
        return self.support

    def sample(self, component: Tensor) -> Tensor:
        """One row `(n, d)` from each listed component, using torch's global generator."""
        raise self._lacks("sampling", "sample(component)")

    def redraw(self, x: Tensor, component: Tensor) -> Tensor:
        """New rows in the place of `x`. Columns that the family only conditions on stay as they are."""
        return self.sample(component)

    def to_distribution(self) -> torch.distributions.Distribution:
        """The components as one distribution with batch shape `(k,)` and event shape `(d,)`."""
        raise self._lacks("a torch.distributions form", "to_distribution()")

    def moments(self) -> tuple[Tensor, Tensor] | None:
        """Centres and per-column squared spreads, `(k, d)` each, for summaries and truncation."""
        return None

    def pairwise_kl(self) -> Tensor:
        """KL(component i || component j) at `[i, j]`."""
        raise self._lacks("divergences between components", "pairwise_kl()")

    def log_det(self) -> Tensor:
        """Log-determinants `(k,)` of the covariance or scale matrices."""
        raise self._lacks("covariance determinants", "log_det()")

    def covariance_structure(self) -> Covariance | None:
        """The covariance or scale matrices, if they take one of the 14 structures."""
        return None

    def rows_per_component(self) -> int:
        """The fewest rows that determine what a component does not share with the others."""
        structure = self.covariance_structure()
        return 0 if structure is None else structure.rows_needed

    # Parameter groups

    def parameter_counts(self) -> dict[str, int]:
        """Degrees of freedom by group. A group is a top-level parameter or submodule."""
        counts: dict[str, int] = {}
        for name, parameter in self.named_parameters():
            group = name.partition(".")[0]
            counts[group] = counts.get(group, 0) + parameter.numel()
        return counts

    def group(self, name: str) -> list[nn.Parameter]:
        member = getattr(self, name)
        return list(member.parameters()) if isinstance(member, nn.Module) else [member]

    def is_free(self, group: str) -> bool:
        """Whether a fit may change this group. Ask where one group's estimate depends on another."""
        return all(parameter.requires_grad for parameter in self.group(group))

    @contextmanager
    def holding_frozen(self) -> Iterator[None]:
        """Put the frozen parameters back after a block that may have moved them."""
        held = {name: p.clone() for name, p in self.named_parameters() if not p.requires_grad}
        yield
        for name, value in held.items():
            self.get_parameter(name).requires_grad_(False).copy_(value)

    def reported(self) -> list[Reported]:
        """The parameters as tables of standard errors show them.

        By default the raw ones, with `log_x` as a positive x and `logit_x` as a probability x.
        """
        sizes = self.n_components, self.n_features
        return [from_raw(name, raw, *sizes) for name, raw in self.named_parameters()]

    @property
    def has_second_derivatives(self) -> bool:
        """Whether autograd can differentiate `log_prob` twice. If not, gradients are differenced."""
        return True

    def units(self) -> Units:
        """Standardised units, by parameter name, for raw parameters that carry the data's units."""
        return {}

    def project(self) -> None:
        """Move parameters back inside their bounds after a gradient or extrapolated step."""

    def magnitudes(self, mean: Tensor, scale: Tensor) -> list[Tensor]:
        """Values that are all bounded just when the parameters lie in a compact set.

        `mean` and `scale` are the data's. Stochastic EM resets a fit whose magnitudes run away.
        """
        if (moments := self.moments()) is None:
            return [parameter.abs().double() for parameter in self.parameters()]
        center, variance = moments
        # Variances given the earlier columns stand in for eigenvalues, which cost far more.
        structure = self.covariance_structure()
        least = variance.sqrt() if structure is None else structure.pivots()
        return [(center - mean).abs() / scale, variance / scale**2, (scale / least).square()]

    # Closed-form EM. Solvers call these under torch.no_grad(), except expected_log_prob.

    def expect(self, x: Tensor) -> Expectation:
        """The E-step on complete rows."""
        return Expectation(self.log_prob(x), lambda responsibilities: {})

    def expect_incomplete(self, x: Tensor) -> Expectation:
        """The E-step on rows with NaN. Its `log_prob` is the observed cells', and differentiable."""
        raise InputError(
            f"The data has missing values, which the {self.label} family cannot take. Fill or "
            "remove them, or use a Gaussian, t, skew or per-column family."
        )

    def impute(self, x: Tensor, responsibilities: Tensor) -> Tensor:
        """`x` with each NaN replaced by its conditional mean."""
        raise self._lacks("imputation", "impute(x, responsibilities)")

    def update(self, statistics: Statistics) -> None:
        """The M-step, in place. Must stay finite where the mass is zero."""
        raise NotImplementedError

    def expected_log_prob(self, statistics: Statistics) -> Tensor:
        """The expected complete log-likelihood, up to a constant; differentiable in the parameters."""
        raise NotImplementedError

    def anchor(self) -> Sums:
        """Float64 copies of what `expect` centres its sums on."""
        return {}

    def recenter(self, statistics: Statistics) -> Statistics:
        """The same statistics about the current `anchor()`, so that they add to fresh ones."""
        return replace(statistics, anchor=self.anchor())

    def refine(self, x: Tensor, weight: Tensor | None) -> bool:
        """Improve an estimated `log_prob` if these rows need it; says whether it changed.

        Solvers call this between iterations, with the same sample on every process.
        """
        return False

    @property
    def has_closed_form(self) -> bool:
        return type(self).update is not Family.update

    @property
    def has_expected_log_prob(self) -> bool:
        return type(self).expected_log_prob is not Family.expected_log_prob

    @property
    def chunk_rows(self) -> int:
        """Rows per call of `expect` that keep its temporaries small."""
        return max(2**18 // (self.n_components * self.n_features), 64)

    # Variational Bayes

    def new_mixing(self) -> Mixing:
        """How a mixture of these components weighs them."""
        return Mixing()

    def take_priors_from(self, profile: Profile, scatter: Tensor) -> None:
        """Set the priors. `scatter` is the data's summed squares, shaped like one component's."""

    def log_normalizer(self) -> Tensor:
        """Of the posterior, summed over components."""
        raise NotImplementedError

    # Cells. The mixture and the passes apply these two, so `log_prob` stays the plain density.

    def cell_costs(self) -> Tensor | None:
        """What each observed column `(k, d)` takes off the log density; None without cells."""
        return None

    def with_cells(self, sums: Sums, observed: Tensor) -> Sums:
        """The sums with the spread within cells added. `observed` is the mass behind each column."""
        return sums

    def over_cells(self, expectation: Expectation, x: Tensor) -> Expectation:
        """An E-step on the rows `x`, with each value standing for its cell."""
        if (costs := self.cell_costs()) is None:
            return expectation
        seen = ~x.isnan()
        return Expectation(
            expectation.log_prob - seen.to(x.dtype) @ costs.to(x.dtype).mT,
            lambda r: self.with_cells(expectation.summarize(r), r.double().mT @ seen.double()),
        )

    # The fused pass

    def fused(self, log_weights: Tensor) -> kernels.Components | None:
        """The components in the form that `admix.kernels` takes, if it serves this family."""
        return None

    def natively(self, log_weights: Tensor, has_gaps: bool) -> kernels.Fused | None:
        """As `fused`, with the forms that only the compiled kernel takes."""
        return None if has_gaps else self.fused(log_weights)

    def sums_from(self, moments: kernels.Moments) -> Sums:
        """What `expect` would have summed, from the fused pass's result."""
        raise NotImplementedError

    def fused_m_step(self) -> kernels.MStep | None:
        """`update` in the form that `admix.kernels` takes, if the two are equal."""
        return None

    def fused_terms(self, statistics: Statistics, *, penalties: bool) -> dict[str, Tensor]:
        """Differentiable terms that share one factorisation, from statistics just taken."""
        return {}

    # Starts

    def start_features(self, x: Tensor) -> Tensor:
        """Coordinates `(n, any)` in which clustering by distance gives fair first partitions."""
        return x

    def divergence(self, x: Tensor, centers: Tensor) -> Tensor | None:
        """Bregman divergences `(n, m)` from rows to `centers`, which are rows or means of rows of
        `start_features`, as `x` is. None leaves starts to Euclidean distance."""
        return None

    def propose_partitions(self, x: Tensor, rng: np.random.Generator) -> list[Tensor]:
        """More first partitions `(n,)`, where clustering by distance may miss the components."""
        return []

    def initialize(self, x: Tensor, responsibilities: Tensor) -> None:
        """Start closed-form families from rows, which may hold NaN, and weighted responsibilities."""
        expectation = self.expect_incomplete(x) if x.isnan().any() else self.expect(x)
        mass = responsibilities.double().sum(0)
        sums = expectation.summarize(responsibilities)
        self.update(Statistics(mass.new_zeros(()), mass.sum(), mass, sums, self.anchor()))

    def start_uncorrelated(self, variances: Tensor, *, unit_loadings: bool = False) -> None:
        """Give every component these variances `(d,)` and next to no correlation, for SIA.

        With `unit_loadings`, factors begin on the first columns, as Kasa and Rajan have them.
        """
        raise NotImplementedError

    @property
    def can_start_uncorrelated(self) -> bool:
        return type(self).start_uncorrelated is not Family.start_uncorrelated

    # Pictures

    def linear_image(self, matrix: Tensor, offset: Tensor, blur: Tensor) -> "Family":
        """The components of `x @ matrix + offset`, with the covariance `blur` added to their scale."""
        raise NotImplementedError

    @property
    def has_linear_images(self) -> bool:
        # A user's subclass of such a family may have any density.
        inherited = type(self).linear_image.__module__.startswith("admix.models")
        is_own = type(self).__module__.startswith("admix.models") or not inherited
        return is_own and type(self).linear_image is not Family.linear_image

    def contour_roots(self, mass: float) -> tuple[Tensor, Tensor] | None:
        """For two columns: centres, and the maps from the unit circle to ellipses holding `mass`."""
        return None

    # Diagnosis

    def regularization_notes(self, occupied: Tensor, named: Callable[[Tensor], str]) -> list[str]:
        """Warnings on what held the `occupied` components up. `named` words a mask of columns."""
        return []

    def held_up(self) -> Tensor | None:
        """Where `(k, d)` a column's variance, given the columns before it, is only the guard's."""
        return None

    def degenerate(self) -> Tensor | None:
        """Which components `(k,)` have collapsed onto a floor; None if none can."""
        return None

    @property
    def label(self) -> str:
        return type(self).__name__ if self.name == "custom" else self.name

    def extra_repr(self) -> str:
        settings = {"k": self.n_components, "d": self.n_features, **self.options()}
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())

    def _lacks(self, ability: str, method: str) -> InputError:
        return InputError(
            f"The {self.label} family does not offer {ability}. Use a family that defines {method}."
        )
