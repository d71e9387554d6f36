"""Mini-batch EM (Nguyen, Forbes and McLachlan)."""

import math
from typing import Any

import torch

from admix.errors import InputError
from admix.models.mixture import Mixture
from admix.solvers.batches import Batches
from admix.solvers.data_pass import collect, refine
from admix.solvers.loop import Progress, Result, State, Step, run
from admix.solvers.problem import Problem
from admix.solvers.recursion import Options, Recursion, least_memory, term_name
from admix.solvers.settings import Settings
from admix.solvers.stopping import Stall, choose_rule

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
        self.recursion = Recursion(model, problem, options, memory, self.batches.per_epoch)

    @torch.no_grad()
    def __call__(self, iteration: int) -> Progress:
        recursion, batches, problem = self.recursion, self.batches, self.problem
        assignment = self.settings.assignment(iteration)
        terms, penalty, prior = {}, 0.0, None
        if self.penalty is not None:
            factor, term = self.penalty
            no_rows = self.model.logits.new_empty(0, self.model.n_features)
            terms[term.name] = float(term(self.model, no_rows))
            penalty, prior = factor * terms[term.name], term.prior(factor)
        disturbances = recursion.n_resets + recursion.n_reseeded
        objective, weight = recursion.advance(
            problem, batches.next, batches.per_epoch, batches.size, assignment, prior
        )
        if weight == 0:  # every batch was truncated or weightless
            whole = collect(self.model, problem, assignment)
            objective, weight = float(whole.objective), float(whole.total)
        refined = refine(self.model, problem)
        recursion.show_average()
        total = problem.profile.total_weight
        terms = {term_name(assignment): -objective / weight * total, **terms}
        disturbed = refined or recursion.n_resets + recursion.n_reseeded > disturbances
        return Progress(
            objective / weight - penalty / total,
            terms,
            not (disturbed or self.settings.is_annealing(iteration)),
        )

    def state(self) -> State:
        return {"recursion": self.recursion.state(), "batches": self.batches.state()}

    def restore(self, state: State) -> None:
        self.recursion.restore(state["recursion"])
        self.batches.restore(state["batches"])

    def finish(self) -> dict[str, Any]:
        recursion = self.recursion
        recursion.truncate()
        recursion.show_average()
        details = {"batch_size": math.ceil(self.batches.size), "truncations": recursion.n_resets}
        return details | ({"reseeded": recursion.n_reseeded} if recursion.n_reseeded else {})


def solve(
    model: Mixture,
    problem: Problem,
    settings: Settings,
    *,
    gain: float = Options.gain,
    gain_decay: float = Options.gain_decay,
    replace: bool = False,
    truncate: bool | float = True,
    average: bool | int = False,
) -> Result:
    """Run mini-batch EM; `max_iter` counts epochs. `Options` and `Batches` explain the rest."""
    if settings.learning_rate is not None:
        raise InputError("Mini-batch EM has no learning_rate. Set gain in solver_params.")
    options = Options(gain, gain_decay, truncate, average)
    step = MinibatchStep(model, problem, settings, options, replace)
    tol = settings.tol
    if tol is None:
        # The batches' noise moves the objective by a small share of a nat per parameter.
        tol = min(max(0.02 * model.n_parameters / problem.profile.n_rows, 1e-5), 2e-3)
    rule = choose_rule(settings, tol, Stall(tol, _PATIENCE))
    return run(step, rule, settings.iterations(_MAX_EPOCHS), settings.monitor)
