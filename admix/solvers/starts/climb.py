"""How the default start reached its parameters, for callbacks that ask to see it."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from admix.data.problem import Problem
from admix.errors import FitError
from admix.models.mixture import Mixture
from admix.solvers.em import EM
from admix.solvers.loop import Monitor
from admix.solvers.settings import Settings
from admix.solvers.starts.in_turn import started_copy


class Leg(NamedTuple):
    """A run that won a race: its rows, its first partition, and what ended it."""

    local: Problem
    labels: Tensor
    max_iter: float
    tol: float | None = None


def replay(legs: Sequence[Leg], model: Mixture, settings: Settings) -> None:
    """Races show no steps, so their winners run again, on copies, for callbacks that `watch_start`."""
    watching = [own for own in settings.monitor.callbacks if getattr(own, "watch_start", False)]
    for leg in legs if watching else ():
        brief = Settings(tol=leg.tol, max_iter=int(leg.max_iter), monitor=Monitor(watching))
        if settings.starting_prior(model, leg.local.source) is not None:
            brief = replace(brief, loss=settings.loss)
        with contextlib.suppress(FitError):
            result = EM().solve(started_copy(model, leg.local, leg.labels), leg.local, brief)
            if result.reason == "interrupted":
                raise KeyboardInterrupt
