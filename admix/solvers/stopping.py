"""Stopping rules. Each reads the history of the objective per unit of row weight."""

from collections.abc import Sequence
from dataclasses import dataclass

from admix.data.problem import Problem
from admix.errors import InputError
from admix.models.mixture import Mixture
from admix.solvers.loop import StoppingRule
from admix.solvers.settings import Settings

_NATS_PER_PARAMETER = 1e-4
_LOOSEST, _TIGHTEST = 1e-5, 1e-11


@dataclass(frozen=True)
class SmallChange:
    """Stop when one iteration changes the objective by less than `tol`, as scikit-learn does."""

    tol: float

    def __call__(self, history: Sequence[float]) -> bool:
        return len(history) > 1 and abs(history[-1] - history[-2]) < self.tol


@dataclass(frozen=True)
class Aitken:
    """Stop when Aitken's estimate of the limit is within `tol`, twice running.

    Slow EM makes many small gains, so a small gain alone proves nothing.
    """

    tol: float

    def __call__(self, history: Sequence[float]) -> bool:
        if self.tol == 0 or len(history) < 2:
            return False
        if history[-1] == history[-2]:
            return True
        values = history[-4:]
        gains = [after - before for before, after in zip(values, values[1:], strict=False)]
        return len(gains) == 3 and self._near(*gains[:2]) and self._near(*gains[1:])

    def _near(self, earlier: float, later: float) -> bool:
        if abs(later) >= self.tol:
            return False
        if later <= self.tol * 1e-4 or earlier <= 0:
            return True  # down to rounding
        return later < earlier and later / (1 - later / earlier) < self.tol


@dataclass(frozen=True)
class Stall:
    """Stop when the last `patience` values lie within `tol`. For steps that do not always climb."""

    tol: float
    patience: int = 10

    def __call__(self, history: Sequence[float]) -> bool:
        recent = history[-self.patience - 1 :]
        return len(recent) > self.patience and max(recent) - min(recent) < self.tol


class Continuing:
    """A rule for a warm start, whose first iterations are also judged with the last fit's.

    Otherwise a fit that is stepped by hand would never have the history to be seen converging.
    """

    def __init__(self, rule: StoppingRule, settings: Settings, tol: float) -> None:
        self.rule, self.lead_in, self.calls = rule, settings.lead_in, 0
        plain = Aitken(tol) if settings.tol is None else SmallChange(tol)
        self.joined = choose_rule(settings, tol, plain)

    def __call__(self, history: Sequence[float]) -> bool:
        self.calls += 1
        # An accelerated third step may be undone, and a shorter history has been disturbed.
        is_early = len(history) == self.calls < 3
        return self.rule(history) or (is_early and self.joined([*self.lead_in, *history]))


def tolerance(model: Mixture, problem: Problem, settings: Settings) -> float:
    """`tol`, or by default a sliver of the half nat per parameter that chance alone gains."""
    if settings.tol is not None:
        return settings.tol
    return default_tolerance(model.n_parameters, problem)


def default_tolerance(n_parameters: int, problem: Problem) -> float:
    n = max(problem.profile.total_weight, problem.profile.n_rows)
    return max(min(_NATS_PER_PARAMETER * n_parameters / n, _LOOSEST), _TIGHTEST)


def choose_rule(settings: Settings, tol: float, default: StoppingRule) -> StoppingRule:
    """The rule that `settings.stopping` names, or the solver's own."""
    rules: dict[str, StoppingRule] = {
        "auto": default,
        "tolerance": SmallChange(tol),
        "aitken": Aitken(tol),
    }
    if settings.stopping not in rules:
        raise InputError(f"Unknown stopping {settings.stopping!r}. Use {', '.join(rules)}.")
    return rules[settings.stopping]
