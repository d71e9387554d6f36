"""Binomial components."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, distributions
from torch.nn.functional import logsigmoid

from admix import kernels
from admix.data.profile import Profile
from admix.models.exponential_families import _bregman, _checks
from admix.models.exponential_families.base import LEAST, Bounds, ExponentialFamily
from admix.models.registry import register
from admix.models.reported import Reported, by_column
from admix.models.units import Units, scaled_by


@register
class Binomial(ExponentialFamily):
    """Independent counts of successes in `trials` attempts, each with chance `probs`.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d.
        trials: one number, or one per column. A fit takes each column's largest value by default.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture(admix.models.Binomial(2, 1, trials=10))
        >>> model.log_prob(torch.tensor([[7.0]])).shape
        torch.Size([1])
    """

    name = "binomial"
    support = "whole numbers from 0 to the number of trials"
    groups = {"probs": "logits"}
    discrete = True

    def __init__(self, n_components: int, n_features: int, trials: int | Sequence[int] = 1) -> None:
        super().__init__(n_components, n_features)
        self.trials = _checks.sizes("trials", trials, n_features)
        self.logits = self._spread_out()
        self.register_buffer("_counts", torch.tensor(self.trials), persistent=False)

    @classmethod
    def for_data(cls, n_components: int, profile: Profile, **options: Any) -> Self:
        if cls.name == "binomial" and options.get("trials") is None:
            options["trials"] = profile.maximum.clamp(1, 2**53).ceil().long()
        return super().for_data(n_components, profile, **options)

    @classmethod
    def from_parameters(cls, probs: Any, *trials: Any, **options: Any) -> Self:
        """Components with chances `(k, d)` of success, and `trials` as the constructor takes it."""
        probs = _checks.table("probs", probs, "from 0 to 1")
        return cls(len(probs), probs.shape[1], *trials, **options).with_raw(probs=probs.logit())

    def options(self) -> dict[str, Any]:
        return {"trials": self.trials}

    @property
    def probs(self) -> Tensor:
        return self.logits.sigmoid()

    @property
    def _trials(self) -> Tensor:
        return self.get_buffer("_counts").double()

    def in_support(self, x: Tensor) -> Tensor:
        return _checks.is_count(x) & (x <= self._trials)

    def describe_support(self, column: int) -> str:
        return f"whole numbers from 0 to {self.trials[column]} (the option trials)"

    def reported(self) -> list[Reported]:
        return [Reported("probability", self.probs, by_column, "unit", self._at_limit("probs"))]

    def moments(self) -> tuple[Tensor, Tensor]:
        mean = self._trials.to(self.logits.dtype) * self.probs
        return mean, mean * (-self.logits).sigmoid()

    def to_distribution(self) -> distributions.Distribution:
        columns = distributions.Binomial(self._trials.to(self.logits.dtype), logits=self.logits)
        return distributions.Independent(columns, 1)

    def divergence(self, x: Tensor, centers: Tensor) -> Tensor:
        rows, seeds = (torch.cat([part, self._trials - part], 1) + 0.25 for part in (x, centers))
        return _bregman.relative_entropy(rows, seeds).to(x.dtype)

    def units(self) -> Units:
        return {"logits": scaled_by(self.moments()[1].detach().clamp_min(1).rsqrt())}

    def _as_discrete(self, log_weights: Tensor) -> kernels.Discrete:
        return kernels.Discrete.of(log_weights, self.logits, kernels.Kind.BINOMIAL, self.trials)

    def _natural(self) -> Tensor:
        return self.logits.double()

    def _log_partition(self) -> Tensor:
        return -self._trials * logsigmoid(-self._natural())

    def _log_base(self, x: Tensor) -> Tensor | None:
        return (self._trials + 1).lgamma() - (x + 1).lgamma() - (self._trials - x + 1).lgamma()

    def _estimate(self, average: Tensor) -> dict[str, Tensor]:
        return {"probs": (average / self._trials).clamp(0, 1).logit()}

    def _off_boundary(self, average: Tensor, pooled: Tensor) -> Tensor:
        successes = super()._off_boundary(average, pooled)
        failures = super()._off_boundary(self._trials - average, self._trials - pooled)
        return self._trials * successes / (successes + failures)

    def _bounds(self) -> Bounds:
        return {"probs": (math.log(LEAST), -math.log(LEAST))}

    def _draw(self, component: Tensor) -> Tensor:
        probs = self._natural().sigmoid()[component]
        return torch.binomial(self._trials.expand_as(probs), probs)
