"""Mixing by a variational posterior over the weights."""

import torch
from torch import Tensor, nn

from admix.errors import InputError
from admix.models.mixing import Mixing


class WeightPosterior(Mixing):
    """The E-step sees the expected log-weights, and the mixture's logits hold the expected weights.

    `prior` is the prior's concentration.
    """

    def __init__(self, n_components: int, prior: float) -> None:
        super().__init__()
        self.prior = prior
        self.log_concentration = nn.Parameter(self.after(torch.zeros(n_components)).log())

    @property
    def concentration(self) -> Tensor:
        return self.log_concentration.double().exp()

    def after(self, mass: Tensor) -> Tensor:
        """The posterior's concentrations, given the components' masses."""
        raise NotImplementedError

    def log_expected_weights(self) -> Tensor:
        """Up to a constant."""
        raise NotImplementedError

    def update(self, logits: Tensor, mass: Tensor, total: Tensor) -> None:
        self.log_concentration.copy_(self.after(mass).log())
        logits.copy_(self.log_expected_weights())


class Dirichlet(WeightPosterior):
    """The concentrations are `(k,)`."""

    def after(self, mass: Tensor) -> Tensor:
        return self.prior + mass

    def log_expected_weights(self) -> Tensor:
        return self.log_concentration

    def log_weights(self, logits: Tensor) -> Tensor:
        alpha = self.concentration
        return (alpha.digamma() - alpha.sum().digamma()).to(logits.dtype)

    def log_normalizer(self) -> Tensor:
        alpha = self.concentration
        return alpha.lgamma().sum() - alpha.sum().lgamma()


class StickBreaking(WeightPosterior):
    """A Dirichlet process cut off at K. Each component takes a Beta share of what those before left.

    The concentrations are `(2, k)`: for taking the stick, and for leaving it.
    """

    def after(self, mass: Tensor) -> Tensor:
        later = _sum_before(mass.flip(0)).flip(0)
        return torch.stack([1 + mass, self.prior + later])

    def log_expected_weights(self) -> Tensor:
        taken, left = self.log_concentration.double().log_softmax(0)
        return taken + _sum_before(left)

    def log_weights(self, logits: Tensor) -> Tensor:
        beta = self.concentration
        taken, left = beta.digamma() - beta.sum(0).digamma()
        return (taken + _sum_before(left)).to(logits.dtype)

    def log_normalizer(self) -> Tensor:
        beta = self.concentration
        return beta.lgamma().sum() - beta.sum(0).lgamma().sum()


_KINDS = {"dirichlet_process": StickBreaking, "dirichlet_distribution": Dirichlet}


def posterior_class(name: str) -> type[WeightPosterior]:
    if not isinstance(name, str) or name not in _KINDS:
        raise InputError(
            f"Unknown weight_concentration_prior_type {name!r}. Use {' or '.join(_KINDS)}."
        )
    return _KINDS[name]


def _sum_before(values: Tensor) -> Tensor:
    return torch.cat([values.new_zeros(1), values[:-1].cumsum(0)])
