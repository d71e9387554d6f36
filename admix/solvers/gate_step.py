"""The M-step of a gate that is the user's own module."""

import copy
from collections.abc import Iterable

import torch
from torch import Tensor

from admix.data.problem import Problem
from admix.models.assignment import POSTERIOR, Assignment
from admix.models.family import Family
from admix.models.gates import Gate, NetworkGate
from admix.models.mixture import Mixture
from admix.passes.chunks import chunks_for, expect
from admix.passes.statistics import assign
from admix.solvers.gradient_m_step import ascend

_ITERATIONS = 10


class _AsFamily(Family):
    """The gate's log-weights as log densities of the covariates, which `ascend` can raise."""

    def __init__(self, gate: Gate) -> None:
        super().__init__(gate.n_components, gate.n_covariates)
        self.gate = gate

    def log_prob(self, x: Tensor) -> Tensor:
        return self.gate(x)


def fit_network_gate(
    model: Mixture,
    problem: Problem,
    assignment: Assignment = POSTERIOR,
    teacher: Mixture | None = None,
) -> None:
    """Raise the gate's expected log-weights under the memberships of `teacher`, or the model's own."""
    if not isinstance(model.mixing, NetworkGate):
        return
    source, missing = problem.source, problem.profile.has_missing
    before = copy.deepcopy(model) if teacher is None else teacher

    def assigned() -> Iterable[tuple[Tensor, Tensor]]:
        for rows in chunks_for(model.components, source, missing):
            assert rows.covariates is not None
            with torch.no_grad():
                log_prob = expect(before.components, rows.x, missing).log_prob
                shares = assign(before, log_prob, rows, assignment, with_noise=True)[1]
            yield rows.covariates, shares

    # The memberships are kept if they take no more room than a chunk's temporaries.
    kept = list(assigned()) if source.n_rows * model.n_components <= 2**22 else None
    ascend(_AsFamily(model.mixing), lambda: kept or assigned(), source.peers, _ITERATIONS)
