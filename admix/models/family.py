"""The base class of component distributions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from admix import kernels
from admix.data.profile import Profile
from admix.errors import InputError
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
    """

    name: ClassVar[str] = "custom"
    support: ClassVar[str] = "real numbers"
    accepts_sparse: ClassVar[bool] = False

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

    def prepare(self, profile: Profile) -> None:
        """See the data's scales before a fit, for floors. Must leave the parameters alone."""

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
        """Whether a fit may change this group. M-steps must ask."""
        return all(parameter.requires_grad for parameter in self.group(group))

    def units(self) -> Units:
        """Standardised units, by parameter name, for raw parameters that carry the data's units."""
        return {}

    def project(self) -> None:
        """Move parameters back inside their bounds after a gradient or extrapolated step."""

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
        """The M-step, in place. Must skip frozen groups and stay finite where the mass is zero."""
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

    # The fused pass

    def fused(self, log_weights: Tensor) -> kernels.Components | None:
        """The components in the form that `admix.kernels` takes, if it serves this family."""
        return None

    def sums_from(self, moments: kernels.Moments) -> Sums:
        """What `expect` would have summed, from the fused pass's result."""
        raise NotImplementedError

    # Starts

    def start_features(self, x: Tensor) -> Tensor:
        """Coordinates `(n, any)` in which clustering by distance gives fair first partitions."""
        return x

    def divergence(self, x: Tensor, centers: Tensor) -> Tensor | None:
        """Bregman divergences `(n, m)` from rows to `centers`, which are rows or means of rows of
        `start_features`, as `x` is. None leaves starts to Euclidean distance."""
        return None

    def initialize(self, x: Tensor, responsibilities: Tensor) -> None:
        """Start closed-form families from rows, which may hold NaN, and weighted responsibilities."""
        expectation = self.expect_incomplete(x) if x.isnan().any() else self.expect(x)
        mass = responsibilities.double().sum(0)
        sums = expectation.summarize(responsibilities)
        self.update(Statistics(mass.new_zeros(()), mass.sum(), mass, sums, self.anchor()))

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
