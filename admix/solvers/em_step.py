"""The EM step: `collect`, then `maximize`."""

import math
from dataclasses import replace
from typing import Any

import torch

from admix.data.problem import Problem
from admix.data.source import Source
from admix.models.assignment import Assignment
from admix.models.family import Family
from admix.models.mixture import Mixture
from admix.models.statistics import Statistics
from admix.passes.statistics import collect
from admix.solvers.gate_step import fit_network_gate
from admix.solvers.gradient_m_step import gradient_m_step
from admix.solvers.loop import Progress, State, Step
from admix.solvers.reseeding import can_reseed, reseed, starved
from admix.solvers.settings import Settings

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
        statistics = self.statistics(iteration)
        self._starved = starved(statistics, self.problem)
        # In one piece, since an accelerator is waited for at each reading.
        figures = torch.stack(
            [statistics.objective, statistics.total, self._starved.sum().double()]
        )
        self._objective, total, self._n_starved = figures.tolist()
        loss = -self._objective
        terms = {"nll" if assignment == Assignment() else "rot": loss}
        if self.penalty is not None:
            penalty = self.penalty.at(self.model)
            terms, loss = terms | penalty.terms, loss + penalty.value
            statistics = replace(statistics, prior=penalty.prior)
        comparable = not self.settings.is_annealing(iteration)
        return Progress(-loss / total, terms, comparable), statistics

    def statistics(self, iteration: int) -> Statistics:
        return collect(self.model, self.problem, self.settings.assignment(iteration))

    def maximization(self, iteration: int, statistics: Statistics) -> bool:
        """Follows `expectation`. False if the model was also changed in a way that EM would not have."""
        model, assignment = self.model, self.settings.assignment(iteration)
        if not math.isfinite(self._objective):
            return True
        maximize(model, self.problem, assignment, statistics)
        budget = _RESEEDS_PER_COMPONENT * model.n_components
        if self.n_reseeded < budget and can_reseed(model, assignment) and self._n_starved:
            reseed(model, self.problem, self._starved)
            self.n_reseeded += int(self._n_starved)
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
    fit_network_gate(model, problem, assignment)


@torch.no_grad()
def refine(model: Mixture, problem: Problem) -> bool:
    """Let a family whose density is an estimate improve it; says whether it did."""
    family = model.components
    if type(family).refine is Family.refine:
        return False
    return family.refine(problem.sample.x, problem.sample.weight)
