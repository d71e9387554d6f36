"""Chen and Tan's penalty against degenerate covariances."""

import torch
from torch import Tensor

from admix import kernels
from admix.data.profile import profile
from admix.data.source import Source
from admix.errors import InputError
from admix.losses.base import Loss
from admix.models.elliptical import Elliptical
from admix.models.mixture import Mixture
from admix.models.statistics import sum_together


class ChenTan(Loss):
    """strength * sum_k (tr(S Σ_k⁻¹) + log det Σ_k), with S the covariance of all the data.

    `strength` defaults to n^(-1/2). In a fit, n and S come from the whole data set. Called
    directly on rows, the loss takes them from those rows. EM handles it in closed form.
    """

    uses_rows = False
    name = "chen-tan"

    def __init__(self, strength: float | None = None) -> None:
        super().__init__()
        self.strength = strength
        self._fitted: tuple[float, Tensor] | None = None

    def prepare(self, model: Mixture, source: Source) -> None:
        diagonal = _elliptical(model).covariance.diagonal
        facts = profile(source)
        mean = facts.mean[None]
        scatter = mean.new_zeros(
            mean.shape if diagonal else (1, source.n_features, source.n_features)
        )
        for rows in source.chunks(max(2**18 // source.n_features, 64)):
            x = torch.where(rows.x.isnan(), mean, rows.x.double())
            r = rows.weights()[:, None]
            scatter += kernels.weighted_moments(x, r, mean, diagonal=diagonal)[1]
        covariance = sum_together(source.peers, [scatter])[0][0] / facts.total_weight
        self._fitted = self._strength(facts.total_weight), covariance

    def prior(self, factor: float = 1.0) -> tuple[float, Tensor]:
        """The prepared penalty, as rows with covariance S added to every component."""
        assert self._fitted is not None, "prepare() comes first"
        return 2 * factor * self._fitted[0], self._fitted[1]

    def forward(self, model: Mixture, x: Tensor, weight: Tensor | None = None) -> Tensor:
        family = _elliptical(model)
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
        scatter = (rows * covariance).expand(model.n_components, *covariance.shape)
        mass = covariance.new_full((model.n_components,), rows)
        return -family.scatter_log_prob(scatter, mass).to(model.logits.dtype)

    def _strength(self, total_weight: float) -> float:
        return total_weight**-0.5 if self.strength is None else self.strength


def _elliptical(model: Mixture) -> Elliptical:
    if not isinstance(model.components, Elliptical):
        raise InputError(
            f"The Chen-Tan penalty acts on covariance matrices, which the "
            f"{model.components.label} family lacks. Leave the penalty out."
        )
    return model.components
