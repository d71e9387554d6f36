"""Chen and Tan's penalty against degenerate covariances."""

from torch import Tensor

from admix.data.profile import profile
from admix.data.source import Source
from admix.errors import InputError
from admix.losses.base import Prior
from admix.models.elliptical import Elliptical
from admix.models.mixture import Mixture
from admix.passes.statistics import scatter_about


class ChenTan(Prior):
    """strength * sum_k (tr(S Σ_k⁻¹) + log det Σ_k), with S the covariance of all the data.

    In a fit, n and S come from the whole data set. Called directly on rows, the loss takes them
    from those rows. EM handles it in closed form.

    Args:
        strength: n^(-1/2) by default.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture.gaussian([0.5, 0.5], [[0.0], [2.0]], [[[1.0]], [[1.0]]])
        >>> round(admix.losses.ChenTan(0.5)(model, torch.tensor([[-1.0], [1.0]])).item(), 3)
        1.0
    """

    name = "chen-tan"

    def __init__(self, strength: float | None = None) -> None:
        super().__init__()
        self.strength = strength
        self._fitted: tuple[float, Tensor] | None = None

    def prepare(self, model: Mixture, source: Source) -> None:
        diagonal = elliptical_part(model).covariance.diagonal
        facts = profile(source)
        covariance = scatter_about(source, facts.mean, diagonal=diagonal) / facts.total_weight
        self._fitted = self._strength(facts.total_weight), covariance

    def prior(self, factor: float = 1.0) -> tuple[float, Tensor]:
        assert self._fitted is not None, "prepare() comes first"
        return 2 * factor * self._fitted[0], self._fitted[1]

    def forward(self, model: Mixture, x: Tensor, weight: Tensor | None = None) -> Tensor:
        family = elliptical_part(model)
        if len(x) == 0:
            rows, covariance = self.prior()
        else:
            share = x.new_ones(len(x)).double() if weight is None else weight.double()
            total = float(share.sum())
            centered = x.double() - share @ x.double() / total
            weighted = centered * share[:, None] / total
            diagonal = family.covariance.diagonal
            covariance = (weighted * centered).sum(0) if diagonal else weighted.T @ centered
            rows = 2 * self._strength(total)
        return imagined_rows_cost(model, rows, covariance)

    def _strength(self, total_weight: float) -> float:
        return total_weight**-0.5 if self.strength is None else self.strength


def imagined_rows_cost(model: Mixture, rows: float, covariance: Tensor) -> Tensor:
    """The negative log-likelihood of so many rows with this covariance, in every component."""
    value = elliptical_part(model).scatter_log_prob(rows * covariance, covariance.new_tensor(rows))
    return -value.to(model.logits.dtype)


def elliptical_part(model: Mixture) -> Elliptical:
    if not isinstance(model.components, Elliptical):
        raise InputError(
            f"A penalty such as Chen-Tan acts on covariance matrices, which the "
            f"{model.components.label} family lacks. Leave the penalty out."
        )
    return model.components
