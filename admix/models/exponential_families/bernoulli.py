"""Bernoulli components."""

from typing import Any

from torch import Tensor, distributions

from admix.models.exponential_families.binomial import Binomial
from admix.models.registry import register


@register
class Bernoulli(Binomial):
    """Independent yes-or-no columns, each 1 with chance `probs`.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture(admix.models.Bernoulli(2, 3))
        >>> model.log_prob(torch.tensor([[0.0, 1.0, 1.0]])).shape
        torch.Size([1])
    """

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
