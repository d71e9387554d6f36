"""Several runs at one fit, of which only the best go on."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import torch

from admix.models.mixture import Mixture
from admix.solvers.loop import Result

# Ranks any sound run above any collapsed one, whose objective is meaninglessly high.
COLLAPSE_COST = 1e6
TO_THE_END = math.inf

Heat = tuple[float, int]  # the iterations that each run has had by its end; how many go on


class Runs:
    """Runs that are advanced and judged together."""

    # Runs that reach one optimum differ by rounding, which must not decide among them.
    tie_margin = 0.0

    def advance(self, until: float) -> None:
        """Let each run go on until it has had so many iterations, or stops by itself."""
        raise NotImplementedError

    def merits(self) -> np.ndarray:
        """Higher is better."""
        raise NotImplementedError

    def select(self, order: Sequence[int]) -> None:
        """Keep just these runs, in this order."""
        raise NotImplementedError

    def ranking(self) -> list[int]:
        """The runs that deserve to go on, best first."""
        return best_first(self.merits(), self.tie_margin)

    def survivors(self, count: int) -> list[int]:
        return self.ranking()[:count]


_Runs = TypeVar("_Runs", bound=Runs)


def race(runs: _Runs, heats: Iterable[Heat]) -> _Runs:
    """The survivors, best first."""
    for until, going_on in heats:
        runs.advance(until)
        runs.select(runs.survivors(going_on))
    return runs


def best_first(merits: np.ndarray, tie_margin: float) -> list[int]:
    handicaps = tie_margin * np.arange(len(merits))
    return list((handicaps - merits).argsort(kind="stable").tolist())


@torch.no_grad()
def n_collapsed(model: Mixture) -> int:
    collapsed = model.components.degenerate()
    return 0 if collapsed is None else int(collapsed.sum())


@dataclass(kw_only=True)
class Run:
    model: Mixture
    result: Result | None = None
    merit: float = -math.inf
    budget: float = 0  # the iterations that it has been allowed


_Run = TypeVar("_Run", bound=Run)


class SeparateRuns(Runs, Generic[_Run]):
    """Runs of any model and solver. `carry_on(run, iterations)` fits one and sets its merit.

    It is given None for as many iterations as the solver would take.
    """

    def __init__(
        self,
        runs: Iterable[_Run],
        carry_on: Callable[[_Run, int | None], None],
        tie_margin: float = 0,
    ) -> None:
        self.runs, self.carry_on, self.tie_margin = list(runs), carry_on, tie_margin

    def advance(self, until: float) -> None:
        for run in self.runs:
            self._advance(run, until)

    def merits(self) -> np.ndarray:
        return np.array([run.merit for run in self.runs])

    def select(self, order: Sequence[int]) -> None:
        self.runs = [self.runs[index] for index in order]

    def finished_leader(self) -> _Run:
        """Finish whichever run leads, until the lead stays with a finished one."""
        while (leader := self.runs[self.ranking()[0]]).budget < TO_THE_END:
            self._advance(leader, TO_THE_END)
        return leader

    def _advance(self, run: _Run, until: float) -> None:
        if run.budget < until:
            more, run.budget = until - run.budget, until
            self.carry_on(run, None if until == TO_THE_END else int(more))
