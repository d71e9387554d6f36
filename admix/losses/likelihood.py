"""The negative log-likelihood, and its regularised optimal transport generalisation."""

from torch import Tensor

from admix.losses.base import Loss, weighted_sum
from admix.models.assignment import Assignment
from admix.models.mixture import Mixture


class ROT(Loss):
    """The cost of the best regularised transport of the rows to the components.

    With entropy, it is -temperature * sum_i logsumexp_k(log(weight_k p_k(x_i)) / temperature)
    (Dessein, Papadakis and Deledalle).

    Args:
        temperature: 0 gives the classification likelihood, and 1 the likelihood.
        regularizer: "entropy", "quadratic" for sparse memberships, or one that you have registered.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture.gaussian([0.5, 0.5], [[0.0], [2.0]], [[[1.0]], [[1.0]]])
        >>> round(admix.losses.ROT(0.0)(model, torch.tensor([[1.0]])).item(), 3)
        2.112
    """

    def __init__(self, temperature: float = 1.0, regularizer: str = "entropy") -> None:
        super().__init__()
        self.assignment = Assignment(temperature, regularizer)

    def forward(self, model: Mixture, x: Tensor, weight: Tensor | None = None) -> Tensor:
        return -weighted_sum(self.assignment(model.joint_log_prob(x))[0], weight)

    def plan(self, model: Mixture, x: Tensor, weight: Tensor | None = None) -> Tensor:
        """The transport plan `(n, k)`. It sums to 1, and each row to that row's share."""
        memberships = self.assignment(model.joint_log_prob(x))[1]
        if weight is None:
            return memberships / len(x)
        return memberships * (weight / weight.sum()).to(memberships.dtype)[:, None]

    def extra_repr(self) -> str:
        return f"{self.assignment.temperature:g}, {self.assignment.regularizer!r}"


class NLL(ROT):
    """The negative log-likelihood, summed over rows.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture.gaussian([0.5, 0.5], [[0.0], [2.0]], [[[1.0]], [[1.0]]])
        >>> round(admix.losses.NLL()(model, torch.tensor([[1.0]])).item(), 3)
        1.419
    """

    def __init__(self) -> None:
        super().__init__()

    def extra_repr(self) -> str:
        return ""
