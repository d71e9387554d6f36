"""Short EM runs of any model, one after another."""

import contextlib
import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from admix.data.problem import Problem
from admix.errors import FitError
from admix.models.mixture import Mixture
from admix.passes.statistics import collect
from admix.solvers.em import EM
from admix.solvers.runs import Heat, Run, SeparateRuns, race
from admix.solvers.settings import Settings
from admix.solvers.starts.merit import (
    TIE_MARGIN,
    Capacity,
    clearest_of_best,
    degenerate,
    entropy,
    merit,
)
from admix.solvers.starts.seeding import initialize_from_partition


def started_copy(model: Mixture, local: Problem, labels: Tensor) -> Mixture:
    other = copy.deepcopy(model)
    initialize_from_partition(other, local.sample, labels)
    return other


def best_in_turn(
    starts: Sequence[Mixture], local: Problem, settings: Settings, heats: Sequence[Heat]
) -> Run:
    """The winner among these models, fitted in place to a problem whose weights count rows."""
    assignment, capacity = settings.assignment(), Capacity.of(starts[0].components)
    brief = Settings(temperatures=(assignment.temperature,), regularizer=assignment.regularizer)

    def carry_on(run: Run, iterations: int | None) -> None:
        run.merit = -math.inf
        with contextlib.suppress(FitError):
            if (
                EM().solve(run.model, local, replace(brief, max_iter=iterations)).reason
                == "interrupted"
            ):
                raise KeyboardInterrupt
            found = collect(run.model, local, assignment)
            standing = found.mass.cpu().numpy(), degenerate(run.model.components)
            run.merit = float(merit(float(found.objective), *standing, capacity))

    finalists = race(
        SeparateRuns([Run(model=model) for model in starts], carry_on, TIE_MARGIN), heats
    )
    with torch.no_grad():
        x, weight = local.sample.x, local.sample.weights()
        doubt = [entropy(run.model.responsibilities(x), weight) for run in finalists.runs]
    return finalists.runs[clearest_of_best(finalists.merits(), np.array(doubt), capacity)]
