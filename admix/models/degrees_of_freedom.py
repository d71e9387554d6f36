"""The degrees of freedom of t and skew-t components.

Both divide a row's scale matrix by a latent precision W ~ Gamma(df / 2, rate df / 2). The sums
"scaled_mass", sum r E[W], and "log_scale", sum r E[log W], are all that df depends on.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from admix.errors import InputError
from admix.models.reported import Reported, unnamed
from admix.models.statistics import Statistics, per_mass

DfOption = str | float | Sequence[float]

_ESTIMATED_RANGE = (1.0, 200.0)
_FIXED_RANGE = (0.1, 1e8)
_START = 10.0


class DegreesOfFreedom(nn.Module):
    """Calling it gives the values `(k,)` in float64.

    `option` is "each" or "shared" to estimate them, or one or k numbers to fix them.
    """

    def __init__(self, n_components: int, option: DfOption) -> None:
        super().__init__()
        self.n_components = n_components
        self.option: str | list[float]
        if isinstance(option, str) and option in ("each", "shared"):
            self.option = option
            count = n_components if option == "each" else 1
            self.log_value = nn.Parameter(torch.full((count,), math.log(_START)))
        else:
            self.option = _checked(option, n_components, _FIXED_RANGE)
            self.register_buffer("log_value", torch.tensor(self.option).log())

    def forward(self) -> Tensor:
        if isinstance(self.option, str):
            return self.log_value.double().exp().expand(self.n_components)
        # The option holds what the user gave; a float32 logarithm would round it.
        fixed = self.log_value.new_tensor(self.option, dtype=torch.float64)
        return fixed.expand(self.n_components)

    @torch.no_grad()
    def set(self, values: Any) -> None:
        """Give estimated degrees of freedom these values."""
        if not isinstance(self.option, str):
            raise InputError(f"df is fixed at {self.option}. Build the family with another df.")
        checked = _checked(values, len(self.log_value), _ESTIMATED_RANGE)
        self.log_value.copy_(torch.tensor(checked, dtype=torch.float64).log())

    def reported(self) -> Reported:
        values, (low, high) = self()[:, None], _ESTIMATED_RANGE
        held = (values < 1.001 * low) | (values > 0.999 * high)
        is_estimated = isinstance(self.option, str)
        return Reported("df", values, unnamed, "positive", held if is_estimated else None)

    def start(self) -> None:
        if self.log_value.requires_grad:
            self.log_value.fill_(math.log(_START))

    def project(self) -> None:
        if self.log_value.requires_grad:
            self.log_value.clamp_(*map(math.log, _ESTIMATED_RANGE))

    def fit(self, statistics: Statistics) -> None:
        """The M-step: with a = df / 2, solve log a - digamma(a) = mean(E[W] - E[log W]) - 1."""
        if not self.log_value.requires_grad:
            return
        mass, sums = statistics.mass, statistics.sums
        excess = sums["scaled_mass"] - sums["log_scale"] - mass
        if self.option == "shared":
            mass, excess = mass.sum(0, keepdim=True), excess.sum(0, keepdim=True)
        # These limits lie beyond the range of df, where `project` takes over.
        gap = per_mass(excess, mass).clamp(1e-3, 2.0)
        # Minka's approximation to a gamma shape, good to 1.5%, then his Newton steps in 1 / a.
        half = (3 - gap + ((gap - 3).square() + 24 * gap).sqrt()) / (12 * gap)
        for _ in range(3):
            residual = half.log() - half.digamma() - gap
            half = half / (1 + residual / (1 - half * half.polygamma(1)))
        self.log_value.copy_((2 * half).log())
        self.project()

    def expected_log_prob(self, statistics: Statistics) -> Tensor:
        """The terms of the expected log density of W that hold df."""
        half, sums = self() / 2, statistics.sums
        normalizer = half * half.log() - half.lgamma()
        return statistics.mass @ normalizer + half @ (sums["log_scale"] - sums["scaled_mass"])

    def sample_scale(self, component: Tensor) -> Tensor:
        """Draws `(n, 1)` of 1 / sqrt(W)."""
        half = self()[component, None] / 2
        return torch.distributions.Gamma(half, half, validate_args=False).sample().rsqrt()


def t_log_density(distance: Tensor, log_det: Tensor, df: Tensor, d: Tensor | int) -> Tensor:
    """The d-variate t density at these squared Mahalanobis distances."""
    peak = ((df + d) / 2).lgamma() - (df / 2).lgamma() - d / 2 * (math.pi * df).log()
    return peak - (log_det + (df + d) * (distance / df).log1p()) / 2


def _checked(values: Any, count: int, bounds: tuple[float, float]) -> list[float]:
    given = values.tolist() if hasattr(values, "tolist") else values
    numbers = given if isinstance(given, list | tuple) else [given]
    low, high = bounds
    valid = all(type(number) in (int, float) and low <= number <= high for number in numbers)
    if not valid or len(numbers) not in (1, count):
        raise InputError(
            f"df is {values!r}. Give a number from {low:g} to {high:g}"
            + (f", or {count} such numbers" if count > 1 else "")
            + (". 'each' and 'shared' estimate it." if bounds == _FIXED_RANGE else ".")
        )
    return [float(number) for number in numbers]
