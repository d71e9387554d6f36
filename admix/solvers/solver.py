"""What every solver is: a step and a stopping rule, which the one loop runs."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from admix.data.problem import Problem
from admix.models.mixture import Mixture
from admix.solvers.loop import Result, Step, StoppingRule, run
from admix.solvers.settings import Settings
from admix.solvers.stopping import Continuing, choose_rule


class Course(NamedTuple):
    """`rule` and `max_iter` hold unless the settings name others; `tol` is for a rule they name."""

    step: Step
    rule: StoppingRule
    tol: float
    max_iter: int


@dataclass(frozen=True)
class Solver:
    """A subclass's fields are its `solver_params`."""

    name: ClassVar[str]
    adds_penalty: ClassVar[bool] = False

    def course(self, model: Mixture, problem: Problem, settings: Settings) -> Course:
        raise NotImplementedError

    def solve(self, model: Mixture, problem: Problem, settings: Settings) -> Result:
        """Fit a started model in place. The loss must have been prepared."""
        return follow(self.course(model, problem, settings), settings)

    def starts_itself(self, model: Mixture, problem: Problem) -> bool:
        """Whether it replaces any start that the user has not given, so none need be found."""
        return False


def follow(course: Course, settings: Settings) -> Result:
    rule = choose_rule(settings, course.tol, course.rule)
    if settings.lead_in:
        rule = Continuing(rule, settings, course.tol)
    return run(course.step, rule, settings.iterations(course.max_iter), settings.monitor)
