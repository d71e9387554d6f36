"""Truncated EM for very many components: a row meets only those near its best one.

Leaving components out of the E-step makes the objective a lower bound on the log-likelihood
(Hirschberger, Forster and Lücke).
"""

from dataclasses import dataclass
from typing import Any

import torch

from admix import kernels
from admix.data.problem import Problem
from admix.errors import InputError
from admix.models.mixture import Mixture
from admix.models.statistics import Statistics
from admix.passes.nearby import Cells, collect_nearby
from admix.passes.statistics import collect, fused_components
from admix.solvers.em_step import EMStep
from admix.solvers.settings import Settings
from admix.solvers.solver import Course, Solver
from admix.solvers.stopping import Stall

_TOLERANCE, _MAX_ITER, _PERIOD = 1e-3, 300, 4


@dataclass(frozen=True)
class TruncatedEM(Solver):
    """Each row meets `neighbors` components. `details_["truncation"]` has what that cost."""

    name = "truncated"
    neighbors: int = 24

    def course(self, model: Mixture, problem: Problem, settings: Settings) -> Course:
        if (
            isinstance(self.neighbors, bool)
            or not isinstance(self.neighbors, int)
            or self.neighbors < 1
        ):
            raise InputError(f"neighbors is {self.neighbors!r}. Give a whole number from 1 up.")
        is_regular = problem.source.known is None and settings.batch_size is None
        fused = fused_components(model, settings.assignment(), problem.profile.has_missing)
        if not (is_regular and fused):
            raise InputError(
                "solver='truncated' takes Gaussian or t components and complete rows, without known "
                "labels, covariates, noise or batch_size. Use solver='em'."
            )
        tol = _TOLERANCE if settings.tol is None else settings.tol
        step = NearbyStep(model, problem, settings, min(self.neighbors, model.n_components))
        return Course(step, Stall(tol, _PERIOD), tol, _MAX_ITER)


class NearbyStep(EMStep):
    """Every few iterations, the neighbours are found again and each row moves to its best one."""

    def __init__(self, model: Mixture, problem: Problem, settings: Settings, count: int) -> None:
        super().__init__(model, problem, settings)
        self.count, self.cells = count, Cells(problem)

    def statistics(self, iteration: int) -> Statistics:
        assignment = self.settings.assignment(iteration)
        fused = fused_components(self.model, assignment, False)
        assert isinstance(fused, kernels.Components)
        if iteration % _PERIOD == 0 or self.cells.neighbors is None:
            self.cells.regroup(fused, self.count)
        return collect_nearby(self.model, fused, self.cells, assignment.temperature)

    def finish(self) -> dict[str, Any]:
        with torch.no_grad():
            exact = collect(self.model, self.problem, self.settings.assignment())
            lost = float(exact.objective - self.statistics(-1).objective)
        return super().finish() | {
            "truncation": {"neighbors": self.count, "log_likelihood_loss": lost}
        }
