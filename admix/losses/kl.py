"""Kasa and Rajan's penalties on the divergences between components."""

from torch import Tensor

from admix.losses.base import Loss
from admix.models.mixture import Mixture


class _PairwiseKL(Loss):
    uses_rows = False

    def forward(
        self, model: Mixture, x: Tensor | None = None, weight: Tensor | None = None
    ) -> Tensor:
        return self.evaluate(model, x, weight, {})

    def evaluate(
        self, model: Mixture, x: Tensor | None, weight: Tensor | None, shared: dict[str, Tensor]
    ) -> Tensor:
        if "pairwise_kl" not in shared:
            shared["pairwise_kl"] = model.components.pairwise_kl()
        return self.counted(shared["pairwise_kl"]).sum()

    def counted(self, kl: Tensor) -> Tensor:
        """A `(k, k)` matrix with zeros for the pairs that this term leaves out."""
        raise NotImplementedError


class KLForward(_PairwiseKL):
    """KLF: the sum of KL(component i || component j) over i < j.

    With `KLBackward`, it favours components of similar size and orientation. Only equal factors on
    the two make a penalty that does not depend on the components' order.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture.gaussian([0.5, 0.5], [[0.0], [2.0]], [[[1.0]], [[1.0]]])
        >>> round(admix.losses.KLForward()(model).item(), 3)
        2.0
    """

    name = "klf"

    def counted(self, kl: Tensor) -> Tensor:
        return kl.triu(1)


class KLBackward(_PairwiseKL):
    """KLB: the sum of KL(component i || component j) over i > j.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture.gaussian([0.5, 0.5], [[0.0], [2.0]], [[[1.0]], [[1.0]]])
        >>> round(admix.losses.KLBackward()(model).item(), 3)
        2.0
    """

    name = "klb"

    def counted(self, kl: Tensor) -> Tensor:
        return kl.tril(-1)
