"""Mini-batch EM (Nguyen, Forbes and McLachlan)."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from admix.data.problem import Problem
from admix.errors import InputError
from admix.models.mixture import Mixture
from admix.passes.statistics import collect
from admix.solvers.batches import Batches
from admix.solvers.em_step import refine
from admix.solvers.loop import Progress, State, Step
from admix.solvers.settings import Settings
from admix.solvers.solver import Course, Solver
from admix.solvers.stochastic_em import Options, StochasticEM, least_memory, term_name
from admix.solvers.stopping import Stall

_MAX_EPOCHS, _PATIENCE = 100, 3
_BATCHES_PER_EPOCH, _LARGEST_DEFAULT_BATCH = 10, 2**18


class MinibatchStep(Step):
    """One epoch. Its objective is the mean over the batches, each at the parameters that met it."""

    def __init__(
        self, model: Mixture, problem: Problem, settings: Settings, options: Options, replace: bool
    ) -> None:
        super().__init__(model)
        self.problem, self.settings = problem, settings
        self.penalty = settings.em_penalty()
        n_rows, size = problem.profile.n_rows, settings.batch_size
        memory = min(least_memory(model), n_rows)
        if size is None:
            size = min(math.ceil(n_rows / _BATCHES_PER_EPOCH), _LARGEST_DEFAULT_BATCH)
        self.batches = Batches(problem, size, replace)
        if not model.components.has_closed_form and self.batches.size < memory:
            self.batches = Batches(problem, math.ceil(n_rows / (n_rows // memory)), replace)
        self.stochastic = StochasticEM(model, problem, options, memory, self.batches.per_epoch)

    @torch.no_grad()
    def __call__(self, iteration: int) -> Progress:
        stochastic, batches, problem = self.stochastic, self.batches, self.problem
        assignment = self.settings.assignment(iteration)
        terms, penalty, prior = self.penalty.at(self.model) if self.penalty else ({}, 0.0, None)
        disturbances = stochastic.n_resets + stochastic.n_reseeded
        objective, weight = stochastic.advance(
            problem, batches.next, batches.per_epoch, batches.size, assignment, prior
        )
        if weight == 0:  # every batch was truncated or weightless
            whole = collect(self.model, problem, assignment)
            objective, weight = float(whole.objective), float(whole.total)
        refined = refine(self.model, problem)
        stochastic.show_average()
        total = problem.profile.total_weight
        terms = {term_name(assignment): -objective / weight * total, **terms}
        disturbed = refined or stochastic.n_resets + stochastic.n_reseeded > disturbances
        return Progress(
            objective / weight - penalty / total,
            terms,
            not (disturbed or self.settings.is_annealing(iteration)),
        )

    def state(self) -> State:
        return {"recursion": self.stochastic.state(), "batches": self.batches.state()}

    def restore(self, state: State) -> None:
        self.stochastic.restore(state["recursion"])
        self.batches.restore(state["batches"])

    def finish(self) -> dict[str, Any]:
        stochastic = self.stochastic
        stochastic.truncate()
        stochastic.show_average()
        details = {"batch_size": math.ceil(self.batches.size), "truncations": stochastic.n_resets}
        return details | ({"reseeded": stochastic.n_reseeded} if stochastic.n_reseeded else {})


@dataclass(frozen=True)
class MinibatchEM(Options, Solver):
    """`max_iter` counts epochs. `Options` and `Batches` explain the fields."""

    name = "minibatch"
    replace: bool = False

    def course(self, model: Mixture, problem: Problem, settings: Settings) -> Course:
        if settings.learning_rate is not None:
            raise InputError("Mini-batch EM has no learning_rate. Set gain in solver_params.")
        tol = settings.tol
        if tol is None:
            # The batches' noise moves the objective by a small share of a nat per parameter.
            tol = min(max(0.02 * model.n_parameters / problem.profile.n_rows, 1e-5), 2e-3)
        step = MinibatchStep(model, problem, settings, self, self.replace)
        return Course(step, Stall(tol, _PATIENCE), tol, _MAX_EPOCHS)
