"""Fitting by Adam, L-BFGS or any torch optimiser."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from admix.data.problem import Problem
from admix.errors import InputError
from admix.models.mixture import Mixture
from admix.solvers.batches import Batches
from admix.solvers.em_step import refine
from admix.solvers.gradient_m_step import finite_for_line_search, line_search
from admix.solvers.loop import Progress, Snapshot, State, Step
from admix.solvers.objective import Objective
from admix.solvers.settings import Settings
from admix.solvers.solver import Course, Solver
from admix.solvers.standardized import Standardized
from admix.solvers.stopping import Stall, tolerance

OptimizerFactory = Callable[..., torch.optim.Optimizer]

_LEARNING_RATE = 0.05
_MAX_ITER, _MAX_EPOCHS = 3000, 100
_PATIENCE, _PATIENCE_IN_EPOCHS = 10, 2
_SLOWDOWN = 0.4
_LINE_SEARCHES_PER_STEP = 4


def adam(steps: list[Tensor], lr: float) -> torch.optim.Optimizer:
    # A short memory for the second moment, since gradients shrink fast near the optimum.
    return torch.optim.Adam(steps, lr=lr, betas=(0.9, 0.99))


class GradientStep(Step):
    """One optimiser step on all rows, or one epoch of batches.

    With `standardize`, the optimiser works in the units that the family gives. With `decay`, the
    learning rate falls whenever the objective stops improving.
    """

    def __init__(
        self,
        model: Mixture,
        problem: Problem,
        settings: Settings,
        optimizer: OptimizerFactory = adam,
        *,
        standardize: bool = True,
        decay: bool = True,
    ) -> None:
        super().__init__(model)
        self.problem = problem
        self.objective = Objective(model, problem, settings)
        self.standardize, self.decay = standardize, decay
        self.build = lambda steps: optimizer(steps, lr=settings.learning_rate or _LEARNING_RATE)
        size = settings.batch_size
        self.batches = None if size is None else Batches(problem, size)
        self.best, self.waited = -torch.inf, 0
        self._begin()

    def _begin(self) -> None:
        self.origin = Snapshot(self.model)
        self.space = Standardized(self.model, self.standardize)
        if not self.space.steps:
            raise InputError("Every parameter is frozen, so there is nothing to fit. Free a group.")
        self.optimizer = self.build(self.space.steps)

    def __call__(self, iteration: int) -> Progress:
        if self.batches is None:
            progress = self._descend(iteration, None)
        else:
            seen = [
                self._descend(iteration, self.batches.next()) for _ in range(self.batches.per_epoch)
            ]
            terms = {name: sum(p.terms[name] for p in seen) / len(seen) for name in seen[0].terms}
            progress = Progress(
                sum(p.objective for p in seen) / len(seen), terms, seen[0].comparable
            )
        if refine(self.model, self.problem):
            progress = progress._replace(comparable=False)
        self._adapt(progress)
        return progress

    def _descend(self, iteration: int, batch: Any) -> Progress:
        seen: list[Progress] = []
        searches = isinstance(self.optimizer, torch.optim.LBFGS)

        def closure() -> Tensor:
            if seen:
                self.space.apply()
            seen.append(self.objective.evaluate(iteration, batch))
            self.space.pull_gradients()
            loss = torch.tensor(-seen[-1].objective, dtype=torch.float64)
            return finite_for_line_search(loss, self.space.steps) if searches else loss

        self.optimizer.step(closure)  # type: ignore[arg-type]
        self.space.apply()
        return seen[0]

    def _adapt(self, progress: Progress) -> None:
        if progress.objective > self.best or not progress.comparable:
            self.best, self.waited = progress.objective if progress.comparable else -torch.inf, 0
            return
        self.waited += 1
        if self.decay and self.waited >= (_PATIENCE_IN_EPOCHS if self.batches else _PATIENCE):
            self.best, self.waited = progress.objective, 0
            for group in self.optimizer.param_groups:
                group["lr"] *= _SLOWDOWN

    def state(self) -> State:
        return {
            "origin": self.origin.values,
            "steps": [step.detach() for step in self.space.steps],
            "optimizer": self.optimizer.state_dict(),
            "plateau": [self.best, self.waited],
            "batches": None if self.batches is None else self.batches.state(),
        }

    def restore(self, state: State) -> None:
        # The units were taken at the first parameters, so they are rebuilt there.
        latest = Snapshot(self.model)
        self.origin.values = state["origin"]
        self.origin.restore()
        self._begin()
        latest.restore()
        for step, saved in zip(self.space.steps, state["steps"], strict=True):
            step.data.copy_(saved)
        self.optimizer.load_state_dict(state["optimizer"])
        self.best, self.waited = state["plateau"]
        if self.batches is not None:
            self.batches.restore(state["batches"])


@dataclass(frozen=True)
class Adam(Solver):
    """`optimizer` is a name in `torch.optim`, or is called as `optimizer(parameters, lr=...)`."""

    name = "adam"
    optimizer: str | OptimizerFactory = adam
    standardize: bool = True
    decay: bool = True

    def course(self, model: Mixture, problem: Problem, settings: Settings) -> Course:
        build = _factory(self.optimizer)
        step = GradientStep(
            model, problem, settings, build, standardize=self.standardize, decay=self.decay
        )
        tol = tolerance(model, problem, settings)
        if settings.batch_size is None:
            return Course(step, Stall(tol, _PATIENCE), tol, _MAX_ITER)
        return Course(step, Stall(tol if settings.tol is not None else 1e-4, 3), tol, _MAX_EPOCHS)


@dataclass(frozen=True)
class LBFGS(Solver):
    """L-BFGS with a line search. An iteration is a few of its steps."""

    name = "lbfgs"
    standardize: bool = True

    def course(self, model: Mixture, problem: Problem, settings: Settings) -> Course:
        if settings.batch_size is not None:
            raise InputError(
                "A line search needs all the rows. With batch_size, use solver='adam'."
            )

        def optimizer(steps: list[Tensor], lr: float) -> torch.optim.Optimizer:
            return line_search(steps, _LINE_SEARCHES_PER_STEP, settings.learning_rate or 1.0)

        step = GradientStep(
            model, problem, settings, optimizer, standardize=self.standardize, decay=False
        )
        tol = tolerance(model, problem, settings)
        return Course(step, Stall(tol, 2), tol, _MAX_ITER)


def _factory(optimizer: str | OptimizerFactory) -> OptimizerFactory:
    if not isinstance(optimizer, str):
        return optimizer
    known = {
        name.lower(): member
        for name, member in vars(torch.optim).items()
        if isinstance(member, type) and torch.optim.Optimizer in member.__mro__[1:]
    }
    if optimizer.lower() not in known:
        raise InputError(f"Unknown optimizer {optimizer!r}. Use one of {', '.join(sorted(known))}.")
    return known[optimizer.lower()]
