"""Stochastic EM: blend a batch's statistics into a running mean, then take the M-step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from admix.data.problem import Problem
from admix.data.source import Source
from admix.errors import InputError
from admix.models.assignment import POSTERIOR, Assignment
from admix.models.mixture import Mixture
from admix.models.statistics import Statistics
from admix.passes.blending import blend_batches, can_blend
from admix.passes.statistics import collect
from admix.solvers.gradient_m_step import gradient_m_step
from admix.solvers.loop import Snapshot, State
from admix.solvers.reseeding import can_reseed, reseed, starved
from admix.solvers.truncation import Truncation

_BOUND = 1000.0
_STEPS_PER_REVIEW = 10
_SPARE_ROWS = 30
_RESEEDS_PER_COMPONENT = 2


@dataclass(frozen=True)
class Options:
    """The gain at step r is `gain` * r^-`gain_decay`.

    `truncate` is True, False or the first bound. `average` is False, True, or the number of epochs
    (of batches, in online EM) to leave out of the Polyak average.
    """

    gain: float = 1 - 1e-10
    gain_decay: float = 0.6
    truncate: bool | float = True
    average: bool | int = False

    def __post_init__(self) -> None:
        checks = {
            "gain": (lambda value: 0 < value <= 1, "a number above 0 and at most 1"),
            "gain_decay": (lambda value: 0 <= value <= 1, "a number from 0 to 1, such as 0.6"),
            "truncate": (
                lambda value: value == 0 or value >= 1,
                "True, False or a bound from 1 up",
            ),
            "average": (lambda value: value >= 0, "True, False or the number of epochs to skip"),
        }
        for name, (is_valid, wanted) in checks.items():
            value = getattr(self, name)
            if not (isinstance(value, Real) and is_valid(value)):
                raise InputError(f"{name} is {value!r}. Give {wanted}.")


@dataclass
class Position:
    """Where the running mean stands. Its tensors are replaced, never changed."""

    rows: float = 0.0
    statistics: Statistics | None = None  # scaled to the first profile's number of rows
    averaged: int = 0
    mean_statistics: Statistics | None = None
    mean_parameters: list[Tensor] | None = None  # only without a closed form


class StochasticEM:
    """What mini-batch and online EM share. It changes `model` in place and holds no data.

    The running mean spans at least `memory` rows, and the first M-step waits for that many, or a
    few rows would collapse the components onto themselves.

    Every few steps, a review reseeds starved components and applies truncation: parameters outside
    the bounds go back to where the last review found them.
    """

    def __init__(
        self, model: Mixture, problem: Problem, options: Options, memory: int, per_epoch: int
    ) -> None:
        self.model, self.options, self.memory = model, options, memory
        self.scale = problem.profile.n_rows
        self.steps = self.n_resets = self.n_reseeded = 0
        self.position = Position()
        self.truncation = None
        if options.truncate:
            bound = _BOUND if options.truncate is True else float(options.truncate)
            self.truncation = Truncation(model, problem.profile, bound)
        self._unaveraged = 0 if options.average is True else int(options.average) * per_epoch
        self._iterate: list[Tensor] | None = None  # set aside while the model shows the average
        self._prior: tuple[float, Tensor] | None = None
        self.remember()

    @torch.no_grad()
    def advance(
        self,
        problem: Problem,
        next_batch: Callable[[], Source],
        count: int,
        size: float,
        assignment: Assignment,
        prior: tuple[float, Tensor] | None = None,
    ) -> tuple[float, float]:
        """Take `count` batches of `size` rows on all processes; sum their objectives and weights.

        The objective is not finite if the model became so and truncation could not help.
        """
        self._show_iterate()
        self._prior = prior
        is_plain = count > 1 and prior is None and not self.options.average
        is_plain = is_plain and can_blend(self.model, problem, assignment)
        objective = weight = 0.0
        last = self.steps + count
        while self.steps < last:
            if is_plain and self._is_warm():
                ahead = max(min(last, self._next_review) - self.steps, 1)
                seen = self._blended_steps(problem, next_batch, ahead, size, assignment)
            else:
                seen = self._step(problem, next_batch(), size, assignment)
            if math.isfinite(seen[0]):
                objective, weight = objective + seen[0], weight + seen[1]
            elif count == 1 or not self.recover():
                return seen
            if self.steps >= self._next_review and self._is_warm():
                self._review(problem, assignment)
        return objective, weight

    def truncate(self) -> None:
        """Go back to the last review if the parameters have left the bounds."""
        self._show_iterate()
        if self.truncation is not None and not self.truncation.holds(self.model):
            self.recover()

    def recover(self) -> bool:
        """Go back to the last review and widen the bounds. False if truncation is off or spent."""
        if self.truncation is None or math.isinf(self.truncation.bound):
            return False
        self.truncation.grow(self.model)
        self.position = replace(self._remembered[0])
        _load(self.model, self._remembered[1])
        self.n_resets += 1
        return True

    def remember(self) -> None:
        self._remembered = replace(self.position), Snapshot(self.model).values
        # Later, when the gain is small, a fault takes longer to build up.
        self._next_review = self.steps + _STEPS_PER_REVIEW * max(self.steps // 100, 1)

    @torch.no_grad()
    def show_average(self) -> None:
        """Put the Polyak average in the model until the next step."""
        position = self.position
        if position.mean_statistics is None or self._iterate is not None:
            return
        self._iterate = Snapshot(self.model).values
        if position.mean_parameters is not None:
            for parameter, mean in zip(self._free(), position.mean_parameters, strict=True):
                parameter.copy_(mean)
        self._maximize(position.mean_statistics)

    def state(self) -> State:
        truncation = self.truncation
        return {
            "counts": [self.steps, self.n_resets, self.n_reseeded, self._next_review, self.scale],
            "position": _packed(self.position),
            "remembered": [_packed(self._remembered[0]), self._remembered[1]],
            "iterate": self._iterate,
            "bounds": None if truncation is None else truncation.state(),
        }

    def restore(self, state: State) -> None:
        self.steps, self.n_resets, self.n_reseeded, self._next_review, self.scale = state["counts"]
        device = self.model.logits.device
        self.position = _unpacked(state["position"], device)
        self._remembered = _unpacked(state["remembered"][0], device), state["remembered"][1]
        self._iterate = state["iterate"]
        if self.truncation is not None and state["bounds"] is not None:
            self.truncation.restore(state["bounds"])

    def _is_warm(self) -> bool:
        statistics = self.position.statistics
        enough = self.position.rows >= self.memory * (1 - 1e-9)
        return enough and statistics is not None and float(statistics.total) > 0

    def _next_gain(self, size: float) -> float:
        position, options = self.position, self.options
        self.steps += 1
        position.rows += size
        if position.rows - size < self.memory * (1 - 1e-9):
            return size / position.rows
        return min(options.gain * (size / position.rows) ** options.gain_decay, size / self.memory)

    def _step(
        self, problem: Problem, batch: Source, size: float, assignment: Assignment
    ) -> tuple[float, float]:
        fresh = collect(self.model, problem, assignment, batch)
        position, gain = self.position, self._next_gain(size)
        position.statistics = self._blend(position.statistics, fresh, gain, self.scale / size)
        objective, weight = float(fresh.objective), float(fresh.total)
        if math.isfinite(objective) and self._is_warm():
            if not self.model.components.has_closed_form and weight > 0:
                self._approach(problem, batch, assignment, gain)
            self._maximize(position.statistics)
            if self.options.average and self.steps > self._unaveraged:
                self._extend_average(position.statistics)
        return objective, weight

    def _blended_steps(
        self,
        problem: Problem,
        next_batch: Callable[[], Source],
        count: int,
        size: float,
        assignment: Assignment,
    ) -> tuple[float, float]:
        def factors() -> tuple[float, float]:
            gain = self._next_gain(size)
            return 1 - gain, gain * self.scale / size

        assert self.position.statistics is not None
        self.position.statistics, objective, weight = blend_batches(
            self.model, problem, assignment, self.position.statistics, next_batch, factors, count
        )
        self._maximize(self.position.statistics)
        return objective, weight

    def _show_iterate(self) -> None:
        if self._iterate is not None:
            _load(self.model, self._iterate)
            self._iterate = None

    def _review(self, problem: Problem, assignment: Assignment) -> None:
        if not self._reseeded(problem, assignment):
            self.truncate()
        elif self.truncation is not None:
            self.truncation.allow(self.model)
        self.remember()

    def _blend(
        self, old: Statistics | None, new: Statistics, gain: float, scale: float = 1.0
    ) -> Statistics:
        """(1 - gain) old + gain scale new. `new` must be about the model's current anchor."""
        if old is None:
            return new * scale
        return new * (gain * scale) + self.model.components.recenter(old) * (1 - gain)

    def _maximize(self, statistics: Statistics) -> None:
        if self.model.components.has_closed_form:
            self.model.update(replace(statistics, prior=self._prior))
        else:
            self.model.update_weights(statistics)

    def _approach(
        self, problem: Problem, batch: Source, assignment: Assignment, gain: float
    ) -> None:
        # With no statistics to blend, the parameters move part of the way to the batch's own fit.
        before = [parameter.clone() for parameter in self._free()]
        gradient_m_step(self.model, problem, assignment, batch)
        for parameter, old in zip(self._free(), before, strict=True):
            parameter.lerp_(old, 1 - gain)

    def _extend_average(self, statistics: Statistics) -> None:
        # Statistics average soundly where parameters, such as eigenvectors and loadings, do not.
        position, family = self.position, self.model.components
        position.averaged += 1
        share = 1 / position.averaged
        position.mean_statistics = self._blend(
            position.mean_statistics, family.recenter(statistics), share
        )
        if not family.has_closed_form:
            pairs = zip(position.mean_parameters or self._free(), self._free(), strict=True)
            position.mean_parameters = [mean.lerp(latest, share) for mean, latest in pairs]

    def _reseeded(self, problem: Problem, assignment: Assignment) -> bool:
        model, statistics = self.model, self.position.statistics
        budget = _RESEEDS_PER_COMPONENT * model.n_components
        if statistics is None or self.n_reseeded >= budget or not can_reseed(model, assignment):
            return False
        empty = starved(statistics, problem)
        if not (empty.any() and Snapshot(model).is_finite()):
            return False
        sample = problem.sample
        if len(sample.x) < 4 * model.n_components:
            return False
        reseed(model, problem, empty)
        self.n_reseeded += int(empty.sum())
        # A small batch would give the new components too few rows, so the mean starts afresh.
        fresh = collect(model, problem.on(sample), assignment)
        self.position = Position(self.position.rows, fresh * float(statistics.total / fresh.total))
        return True

    def _free(self) -> list[torch.nn.Parameter]:
        return [p for p in self.model.components.parameters() if p.requires_grad]


def least_memory(model: Mixture) -> int:
    """The rows that one M-step should rest on."""
    family = model.components
    if not family.has_closed_form:
        return max(50 * family.n_components, 5 * model.n_parameters)
    return family.n_components * (_SPARE_ROWS + 3 * family.rows_per_component())


def term_name(assignment: Assignment) -> str:
    return "nll" if assignment == POSTERIOR else "rot"


def _load(model: Mixture, values: list[Tensor]) -> None:
    snapshot = Snapshot(model)
    snapshot.values = values
    snapshot.restore()


def _packed(position: Position) -> State:
    return {
        name: {"statistics": dict(vars(value))} if isinstance(value, Statistics) else value
        for name, value in vars(position).items()
    }


def _unpacked(state: State, device: torch.device) -> Position:
    def revive(value: Any) -> Any:
        if isinstance(value, dict):
            fields = {name: revive(entry) for name, entry in value.items()}
            return Statistics(**fields["statistics"]) if "statistics" in fields else fields
        if isinstance(value, list):
            return [revive(entry) for entry in value]
        return value.to(device) if isinstance(value, Tensor) else value

    return Position(**{name: revive(value) for name, value in state.items()})
