"""SIA's penalised objective, and the ways of descending it."""

from dataclasses import dataclass, replace
from typing import Any

import torch

from admix.data.problem import Problem
from admix.errors import InputError
from admix.losses import Loss
from admix.losses.determinant import Determinant
from admix.losses.kl import KLBackward, KLForward
from admix.models.mixture import Mixture
from admix.solvers import gradient
from admix.solvers.loop import Result
from admix.solvers.settings import Settings
from admix.solvers.solver import Course, follow
from admix.solvers.stopping import SmallChange

# The paper omits its learning rate. This one reproduces its pinwheel figure.
_PAPER_STEPS, _PAPER_TOLERANCE, _PAPER_RATE = 100, 1e-5, 0.01
_SHORT_STEPS, _SHORT_RATE = 15, 0.02
_LINE_SEARCH_ITERATIONS, _TOLERANCE = 50, 1e-4


@dataclass(frozen=True)
class Penalty:
    """What step two adds to the loss. The fields are JSON values, for summaries and checkpoints."""

    kl_weights: list[float]
    det_weight: float = 0.0
    det_form: str = "log"
    det_targets: Any = None

    def __post_init__(self) -> None:
        if self.det_form not in ("log", "literal"):
            raise InputError(f"Unknown det_form {self.det_form!r}. Use 'log' or 'literal'.")

    def settled(self, model: Mixture) -> "Penalty":
        """With the determinant targets that this model calls for, unless they are given."""
        if not self.det_weight:
            return self
        term = self._determinant()
        term.prepare(model)
        return replace(self, det_targets=term.targets_for(model).tolist())

    def added_to(self, loss: Loss) -> Loss:
        terms = KLForward(), KLBackward(), self._determinant()
        factors = *self.kl_weights, self.det_weight
        return sum((f * term for f, term in zip(factors, terms, strict=True) if f), start=loss)

    def scaled(self, factor: float) -> "Penalty":
        """The same strength against `factor` times as many rows."""
        weights = [factor * weight for weight in self.kl_weights]
        return replace(self, kl_weights=weights, det_weight=factor * self.det_weight)

    @property
    def is_zero(self) -> bool:
        return not (any(self.kl_weights) or self.det_weight)

    def _determinant(self) -> Determinant:
        return Determinant(self.det_targets, log=self.det_form == "log")


def to_convergence(model: Mixture, problem: Problem, settings: Settings) -> Result:
    """L-BFGS; or Adam where a line search does not apply, or a learning rate is given."""
    is_smooth = settings.assignment().temperature > 0 and settings.batch_size is None
    if not is_smooth or settings.learning_rate is not None:
        return gradient.Adam().solve(model, problem, settings)
    settings = _with_defaults(settings, max_iter=_LINE_SEARCH_ITERATIONS, tol=_TOLERANCE)
    return gradient.LBFGS().solve(model, problem, settings)


def briefly(model: Mixture, problem: Problem, settings: Settings) -> Result:
    """A few small Adam steps. Stopping early keeps the components near their common start."""
    # Adam moves each entry of a d x d factor by about the rate, so the factor by up to d times it.
    rate = _SHORT_RATE / model.n_features
    steps = min(settings.iterations(_SHORT_STEPS), _SHORT_STEPS)
    settings = _with_defaults(replace(settings, max_iter=steps), learning_rate=rate)
    result = _run(gradient.GradientStep(model, problem, settings), settings, tol=0.0)
    if result.reason == "max_iter" and steps == _SHORT_STEPS:
        result.reason = "stopped early"
    return result


def as_published(model: Mixture, problem: Problem, settings: Settings) -> Result:
    """Plain Adam on the raw parameters, until the summed objective changes by less than 1e-5."""
    settings = _with_defaults(settings, learning_rate=_PAPER_RATE)
    step = gradient.GradientStep(
        model, problem, settings, torch.optim.Adam, standardize=False, decay=False
    )
    return _run(step, settings, tol=_PAPER_TOLERANCE / problem.profile.total_weight)


DESCENTS = {"converge": to_convergence, "brief": briefly, "paper": as_published}


def _run(step: gradient.GradientStep, settings: Settings, tol: float) -> Result:
    tol = tol if settings.tol is None else settings.tol
    return follow(Course(step, SmallChange(tol), tol, _PAPER_STEPS), settings)


def _with_defaults(settings: Settings, **defaults: Any) -> Settings:
    unset = {name: value for name, value in defaults.items() if getattr(settings, name) is None}
    return replace(settings, **unset)
