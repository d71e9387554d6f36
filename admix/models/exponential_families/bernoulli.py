"""Bernoulli components."""

from typing import Any

from torch import Tensor, distributions

from admix.models.exponential_families.binomial import Binomial


class Bernoulli(Binomial):
    """Independent yes-or-no columns, each 1 with chance `probs`."""

    name = "bernoulli"
    support = "0 or 1"

    def __init__(self, n_components: int, n_features: int) -> None:
        super().__init__(n_components, n_features, trials=1)

    def options(self) -> dict[str, Any]:
        return {}

    def describe_support(self, column: int) -> str:
        return self.support

    def to_distribution(self) -> distributions.Distribution:
        return distributions.Independent(distributions.Bernoulli(logits=self.logits), 1)

    def _log_base(self, x: Tensor) -> None:
        return None
