"""EM, and the alternating transport algorithm, which is EM at another temperature."""

from dataclasses import dataclass, replace

from admix.data.problem import Problem
from admix.errors import InputError
from admix.kernels import Stop, Stopping
from admix.models.mixture import Mixture
from admix.solvers import compiled
from admix.solvers.acceleration import Squarem
from admix.solvers.em_step import EMStep
from admix.solvers.loop import Result
from admix.solvers.reseeding import STARVED_ROWS
from admix.solvers.settings import Settings
from admix.solvers.solver import Course, Solver, follow
from admix.solvers.stopping import Aitken, SmallChange, tolerance
from admix.solvers.variational import VariationalStep

_MAX_ITER = 2000


@dataclass(frozen=True)
class EM(Solver):
    """It is accelerated by default, unless `tol` or `stopping` is given."""

    name = "em"
    accelerate: bool | None = None

    def solve(self, model: Mixture, problem: Problem, settings: Settings) -> Result:
        if (
            settings.tol is None
            and settings.em_penalty() is None
            and compiled.interpolates(model, problem)
        ):
            settings = replace(
                settings, tol=tolerance(model, problem, settings)
            )  # nothing to accelerate
        if settings.batch_size is not None:
            raise InputError("solver='em' reads all rows each time. For batches use 'minibatch'.")
        course, stop = (
            self.course(model, problem, settings),
            self._compiled_stop(model, problem, settings),
        )
        step = None if stop is None else compiled.in_place_of(course, problem, settings, stop)
        if step is not None:
            monitor = settings.monitor
            by_steps = monitor.callbacks or monitor.checkpoint or monitor.resume or settings.lead_in
            if not by_steps and (result := step.whole()) is not None:
                return result
            course = course._replace(step=step, rule=step.has_converged)
        return follow(course, settings)

    def course(self, model: Mixture, problem: Problem, settings: Settings) -> Course:
        kind = VariationalStep if model.components.is_variational else EMStep
        plain, tol = kind(model, problem, settings), tolerance(model, problem, settings)
        if self._accelerates(settings):
            step = Squarem(plain, tol)
            return Course(step, step.has_converged, tol, _MAX_ITER)
        return Course(plain, (Aitken if settings.tol is None else SmallChange)(tol), tol, _MAX_ITER)

    def _accelerates(self, settings: Settings) -> bool:
        if self.accelerate is not None:
            return self.accelerate
        is_smooth = settings.assignment().temperature > 0
        return is_smooth and settings.tol is None and settings.stopping == "auto"

    def _compiled_stop(self, model: Mixture, problem: Problem, settings: Settings) -> Stop | None:
        accelerates = self._accelerates(settings)
        if settings.stopping != "auto" or not (accelerates or settings.tol is not None):
            return None
        return Stop(
            Stopping.ACCELERATED if accelerates else Stopping.SMALL_CHANGE,
            settings.iterations(_MAX_ITER),
            tolerance(model, problem, settings),
            STARVED_ROWS * problem.profile.total_weight / problem.profile.n_rows,
        )
