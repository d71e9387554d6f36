"""EM, and the alternating transport algorithm, which is EM at another temperature."""

from dataclasses import dataclass

from admix.data.problem import Problem
from admix.errors import InputError
from admix.models.mixture import Mixture
from admix.solvers.acceleration import Squarem
from admix.solvers.em_step import EMStep
from admix.solvers.settings import Settings
from admix.solvers.solver import Course, Solver
from admix.solvers.stopping import Aitken, SmallChange, tolerance

_MAX_ITER = 2000


@dataclass(frozen=True)
class EM(Solver):
    """It is accelerated by default, unless `tol` or `stopping` is given."""

    name = "em"
    accelerate: bool | None = None

    def course(self, model: Mixture, problem: Problem, settings: Settings) -> Course:
        if settings.batch_size is not None:
            raise InputError("solver='em' reads all rows each time. For batches use 'minibatch'.")
        plain, tol = EMStep(model, problem, settings), tolerance(model, problem, settings)
        accelerate = self.accelerate
        if accelerate is None:
            is_smooth = settings.assignment().temperature > 0
            accelerate = is_smooth and settings.tol is None and settings.stopping == "auto"
        if accelerate:
            step = Squarem(plain, tol)
            return Course(step, step.has_converged, tol, _MAX_ITER)
        return Course(plain, (Aitken if settings.tol is None else SmallChange)(tol), tol, _MAX_ITER)
