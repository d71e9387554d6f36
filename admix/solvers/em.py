"""EM, and the alternating transport algorithm, which is EM at another temperature."""

from dataclasses import replace
from typing import Any

import torch

from admix.data.source import Source
from admix.errors import InputError
from admix.models.assignment import Assignment
from admix.models.mixture import Mixture
from admix.models.statistics import Statistics
from admix.solvers.acceleration import Squarem
from admix.solvers.data_pass import collect, refine
from admix.solvers.gradient_m_step import gradient_m_step
from admix.solvers.loop import Progress, Result, State, Step, StoppingRule, run
from admix.solvers.problem import Problem
from admix.solvers.reseeding import can_reseed, reseed, starved
from admix.solvers.settings import Settings
from admix.solvers.stopping import Aitken, SmallChange, choose_rule, tolerance

_MAX_ITER = 2000
_RESEEDS_PER_COMPONENT = 2


class EMStep(Step):
    """One data pass and one M-step."""

    def __init__(self, model: Mixture, problem: Problem, settings: Settings) -> None:
        super().__init__(model)
        self.problem, self.settings = problem, settings
        self.penalty = settings.em_penalty()
        self.n_reseeded = 0

    def __call__(self, iteration: int) -> Progress:
        progress, statistics = self.expectation(iteration)
        undisturbed = self.maximization(iteration, statistics)
        return progress._replace(comparable=progress.comparable and undisturbed)

    @torch.no_grad()
    def expectation(self, iteration: int) -> tuple[Progress, Statistics]:
        assignment = self.settings.assignment(iteration)
        statistics = collect(self.model, self.problem, assignment)
        loss = -float(statistics.objective)
        terms = {"nll" if assignment == Assignment() else "rot": loss}
        if self.penalty is not None:
            factor, term = self.penalty
            no_rows = self.model.logits.new_empty(0, self.model.n_features)
            terms[term.name] = float(term(self.model, no_rows))
            loss += factor * terms[term.name]
            statistics = replace(statistics, prior=term.prior(factor))
        comparable = not self.settings.is_annealing(iteration)
        return Progress(-loss / float(statistics.total), terms, comparable), statistics

    def maximization(self, iteration: int, statistics: Statistics) -> bool:
        """Update the model. False if it was also changed in a way that EM would not have."""
        model, assignment = self.model, self.settings.assignment(iteration)
        if not statistics.objective.isfinite():
            return True
        maximize(model, self.problem, assignment, statistics)
        empty = starved(statistics, self.problem)
        budget = _RESEEDS_PER_COMPONENT * model.n_components
        if self.n_reseeded < budget and can_reseed(model, assignment) and empty.any():
            reseed(model, self.problem, empty)
            self.n_reseeded += int(empty.sum())
            return False
        return not refine(model, self.problem)

    def state(self) -> State:
        return {"reseeded": self.n_reseeded} if self.n_reseeded else {}

    def restore(self, state: State) -> None:
        self.n_reseeded = state.get("reseeded", 0)

    def finish(self) -> dict[str, Any]:
        return self.state()


def maximize(
    model: Mixture,
    problem: Problem,
    assignment: Assignment,
    statistics: Statistics,
    source: Source | None = None,
) -> None:
    """The M-step: in closed form if the family has one, otherwise by gradient over the rows."""
    if model.components.has_closed_form:
        model.update(statistics)
    else:
        gradient_m_step(model, problem, assignment, source)
        model.update_weights(statistics)


def solve(
    model: Mixture, problem: Problem, settings: Settings, *, accelerate: bool | None = None
) -> Result:
    """Run EM. It is accelerated by default, unless `tol` or `stopping` is given."""
    if settings.batch_size is not None:
        raise InputError("solver='em' reads all rows each time. For batches use 'minibatch'.")
    plain = EMStep(model, problem, settings)
    tol = tolerance(model, problem, settings)
    if accelerate is None:
        is_smooth = settings.assignment().temperature > 0
        accelerate = is_smooth and settings.tol is None and settings.stopping == "auto"
    rule: StoppingRule = Aitken(tol) if settings.tol is None else SmallChange(tol)
    step: Step = plain
    if accelerate:
        step = Squarem(plain, tol)
        rule = step.has_converged
    return run(
        step, choose_rule(settings, tol, rule), settings.iterations(_MAX_ITER), settings.monitor
    )
