"""Regressions of measurements, counts and successes."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from admix.data.profile import Profile
from admix.errors import InputError
from admix.models.exponential_families._checks import is_count
from admix.models.guard import Guard
from admix.models.registry import register
from admix.models.regression.base import Regression
from admix.models.reported import Reported, unnamed
from admix.models.statistics import Statistics, per_mass
from admix.models.units import Units, scaled_by

_MOST_LOG_RATE = 200.0  # so that a rate times a responsibility of 0 is 0


@register
class GaussianRegression(Regression):
    """Linear regressions, each with its own residual standard deviation, `scale`.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d, with the response.
        response: the response's column in a list; the last by default.
        levels: for each column, how many categories it codes, or 0 for a number.

    Examples:
        >>> import admix
        >>> admix.Mixture(admix.models.GaussianRegression(2, 3)).n_parameters
        9
    """

    name = "gaussian-regression"
    is_linear = True

    def __init__(
        self,
        n_components: int,
        n_features: int,
        response: Sequence[int] | None = None,
        levels: Sequence[int] | None = None,
    ) -> None:
        super().__init__(n_components, n_features, response, levels)
        self.log_scale = nn.Parameter(torch.zeros(n_components, 1))
        self.guard = Guard(1)

    @property
    def scale(self) -> Tensor:
        return self.log_scale.exp()

    def prepare(self, profile: Profile) -> None:
        super().prepare(profile)
        self.guard.prepare(profile.select(self.response))

    def reported(self) -> list[Reported]:
        held = self.degenerate()[:, None]
        return [
            super().reported()[0]._replace(at_limit=held),
            Reported("scale", self.scale, unnamed, "positive", held),
        ]

    def units(self) -> Units:
        return {"slopes": scaled_by(self.scale.detach())}

    def degenerate(self) -> Tensor:
        return self.guard.holds_up(self.scale, self.scale.square())[:, 0]

    @torch.no_grad()
    def project(self) -> None:
        if self.is_free("log_scale"):
            self.log_scale.clamp_(min=self.guard.lower_bound.log() / 2)

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        super().update(statistics)
        if self.is_free("log_scale"):
            sums = self.recenter(statistics).sums
            variance = per_mass(sums["squares"], sums["hessian"][:, 0, 0])[:, None]
            self.log_scale.copy_(self.guard(variance, diagonal=True).log() / 2)

    def _log_prob(self, eta: Tensor, y: Tensor) -> Tensor:
        log_scale = self.log_scale.double().T
        return -((y - eta) / log_scale.exp()).square() / 2 - log_scale - math.log(2 * math.pi) / 2

    def _derivatives(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return y - eta, eta.new_ones(())

    def _mean(self, eta: Tensor) -> Tensor:
        return eta

    def _linked(self, y: Tensor) -> Tensor:
        return y[:, 0]

    def _draw(self, eta: Tensor, y: Tensor, component: Tensor) -> Tensor:
        return eta + self.scale[component] * torch.randn_like(eta)


@register
class PoissonRegression(Regression):
    """Counts whose log rate is linear in the other columns.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d, with the response.
        response: the response's column in a list; the last by default.
        levels: for each column, how many categories it codes, or 0 for a number.

    Examples:
        >>> import admix
        >>> admix.Mixture(admix.models.PoissonRegression(2, 3)).n_parameters
        7
    """

    name = "poisson-regression"
    support = "a response of whole numbers from 0 up"

    def _log_prob(self, eta: Tensor, y: Tensor) -> Tensor:
        return y * eta - self._mean(eta) - (y + 1).lgamma()

    def _derivatives(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        rate = self._mean(eta)
        return y - rate, rate

    def _mean(self, eta: Tensor) -> Tensor:
        return eta.clamp_max(_MOST_LOG_RATE).exp()

    def _linked(self, y: Tensor) -> Tensor:
        return (y[:, 0] + 0.5).log()

    def _draw(self, eta: Tensor, y: Tensor, component: Tensor) -> Tensor:
        return torch.poisson(self._mean(eta))

    def _is_response(self, y: Tensor) -> Tensor:
        return is_count(y)


@register
class BinomialRegression(Regression):
    """Successes whose log odds are linear in the other columns.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d, with the response.
        response: one column of 0 and 1, or two of successes and failures; the last by default.
        levels: for each column, how many categories it codes, or 0 for a number.

    Examples:
        >>> import admix
        >>> admix.Mixture(admix.models.BinomialRegression(2, 4, response=[2, 3])).n_parameters
        7
    """

    name = "binomial-regression"
    support = "a response of 0 or 1, or two columns that count successes and failures"
    most_responses = 2

    def _log_prob(self, eta: Tensor, y: Tensor) -> Tensor:
        won, lost = _outcomes(y)
        orders = (won + lost + 1).lgamma() - (won + 1).lgamma() - (lost + 1).lgamma()
        return won * logsigmoid(eta) + lost * logsigmoid(-eta) + orders

    def _derivatives(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        (won, lost), chance, against = _outcomes(y), eta.sigmoid(), (-eta).sigmoid()
        return won * against - lost * chance, (won + lost) * chance * against

    def _mean(self, eta: Tensor) -> Tensor:
        return eta.sigmoid()

    def _linked(self, y: Tensor) -> Tensor:
        won, lost = _outcomes(y)
        return ((won + 0.5) / (lost + 0.5)).log()[:, 0]

    def _draw(self, eta: Tensor, y: Tensor, component: Tensor) -> Tensor:
        trials = torch.add(*_outcomes(y))
        won = torch.binomial(trials, eta.sigmoid())
        return torch.cat([won, trials - won], 1)[:, : y.shape[1]]

    def _is_response(self, y: Tensor) -> Tensor:
        return is_count(y) & ((y <= 1) | (len(self.response) == 2))


def _outcomes(y: Tensor) -> tuple[Tensor, Tensor]:
    return y[:, :1], 1 - y if y.shape[1] == 1 else y[:, 1:]


def regression_for(family: Any) -> type[Regression]:
    """The regression whose response has this family's distribution."""
    kinds: dict[Any, type[Regression]] = {
        "gaussian": GaussianRegression,
        "poisson": PoissonRegression,
        "binomial": BinomialRegression,
        "bernoulli": BinomialRegression,
    }
    if not isinstance(family, str) or family.removesuffix("-regression") not in kinds:
        raise InputError(f"The response's family is {family!r}. Use gaussian, poisson or binomial.")
    return kinds[family.removesuffix("-regression")]
