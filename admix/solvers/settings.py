"""The options that all solvers share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from admix.data.source import Source
from admix.errors import InputError
from admix.losses import NLL, ROT, Loss
from admix.losses.base import Prior
from admix.models.assignment import Assignment
from admix.models.mixture import Mixture
from admix.solvers.loop import Monitor


class PenaltyValue(NamedTuple):
    terms: dict[str, float]  # for logs
    value: float  # times its factor
    prior: tuple[float, Tensor]


class EMPenalty(NamedTuple):
    """A penalty that EM takes as imagined rows, with its factor relative to the data term."""

    factor: float
    term: Prior

    def at(self, model: Mixture) -> PenaltyValue:
        value = float(self.term(model, model.logits.new_empty(0, model.n_features)))
        prior = self.term.prior(self.factor)
        return PenaltyValue({self.term.name: value}, self.factor * value, prior)


@dataclass(frozen=True)
class Settings:
    """None leaves the choice to the solver. `temperatures` go one per iteration; the last holds.

    `lead_in` has the last objectives of the fit that this one continues.
    """

    loss: Loss = field(default_factory=NLL)
    temperatures: Sequence[float] = (1.0,)
    regularizer: str = "entropy"
    tol: float | None = None
    stopping: str = "auto"
    max_iter: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    start_given: bool = False
    lead_in: Sequence[float] = ()
    monitor: Monitor = field(default_factory=Monitor)

    def assignment(self, iteration: int = -1) -> Assignment:
        """How the loss's first likelihood or transport term assigns rows; by default, at the end."""
        own = next((term for _, term in self.loss.terms() if is_transport(term)), None)
        if isinstance(own, ROT) and not isinstance(own, NLL):
            return own.assignment
        temperature = self.temperatures[min(iteration, len(self.temperatures) - 1)]
        return Assignment(temperature, self.regularizer)

    def is_annealing(self, iteration: int) -> bool:
        return iteration < len(self.temperatures) - 1

    def iterations(self, default: int) -> int:
        """`max_iter`, or else the solver's default, on top of any annealing."""
        return default + len(self.temperatures) - 1 if self.max_iter is None else self.max_iter

    @property
    def suits_em(self) -> bool:
        """Whether the loss is one likelihood or transport term, with at most one prior."""
        terms = self.loss.terms()
        data = [factor for factor, term in terms if is_transport(term)]
        penalties = [factor for factor, term in terms if isinstance(term, Prior)]
        counts_fit = len(data) == 1 and len(penalties) == len(terms) - 1 <= 1
        return counts_fit and data[0] > 0 and all(factor >= 0 for factor in penalties)

    def starting_prior(self, model: Mixture, source: Source) -> tuple[float, Tensor] | None:
        """The prior that a start takes as well, if the loss has one."""
        penalty = self.em_penalty() if self.suits_em else None
        if penalty is None or not penalty.term.shapes_starts:
            return None
        penalty.term.prepare(model, source)
        return penalty.term.prior(penalty.factor)

    def em_penalty(self) -> EMPenalty | None:
        """The loss's prior, if it has one. Raises unless `suits_em`."""
        if not self.suits_em:
            raise InputError(
                f"EM has no closed form for the loss {self.loss!r}. Use solver='adam' or 'lbfgs'."
            )
        data = next(factor for factor, term in self.loss.terms() if is_transport(term))
        found = [
            EMPenalty(f / data, term) for f, term in self.loss.terms() if isinstance(term, Prior)
        ]
        return found[0] if found else None


def is_transport(term: Loss) -> bool:
    """Whether the data pass gives this term's value; not so for subclasses that redefine it."""
    return type(term).forward is ROT.forward
