"""Mini-batch steps for plain Gaussian mixtures, with little overhead between the data passes.

A general step is some hundred small tensor operations, which cost as much as a pass over 100,000
narrow rows. These steps do the same sums in NumPy and leave the model alone until the last.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from admix import kernels
from admix.data.source import Source
from admix.models.assignment import Assignment
from admix.models.covariance import structure_code
from admix.models.gaussian import Gaussian
from admix.models.mixture import Mixture
from admix.models.statistics import Statistics
from admix.solvers.data_pass import fused_components
from admix.solvers.problem import Problem


def serves(model: Mixture, problem: Problem, assignment: Assignment) -> bool:
    """Whether these steps equal the general ones: all is free, regular and in this process."""
    family, source = model.components, problem.source
    irregular = problem.profile.has_missing or source.known is not None
    return (
        type(family) is Gaussian
        and structure_code(family.covariance_type) in ("VVV", "VVI")
        and source.device.type == "cpu"
        and source.peers.size == 1
        and not (irregular or model.has_noise or model.frozen)
        and assignment.is_entropic
    )


def take_steps(
    model: Mixture,
    problem: Problem,
    assignment: Assignment,
    statistics: Statistics,
    next_batch: Callable[[], Source],
    next_factors: Callable[[], tuple[float, float]],
    count: int,
) -> tuple[Statistics, float, float]:
    """Up to `count` times, statistics = old factor * statistics + new factor * a batch's own.

    Returns the result, whose M-step is still to take, and the batches' summed objective and weight.
    A covariance that cannot be factored ends the steps early, since the general M-step can mend it.
    """
    family = model.components
    assert isinstance(family, Gaussian)
    components = fused_components(model, assignment, False)
    assert components is not None
    running = _Running(family, family.recenter(statistics))
    mass, first, second = running.mass, running.first, running.second
    objective = weight = 0.0
    for step in range(count):
        if step and (components := running.maximize()) is None:
            break
        old, new = next_factors()
        mass *= old
        first *= old
        second *= old
        for rows in next_batch().chunks():
            found = kernels.accumulate(
                rows.x,
                rows.weight,
                components,
                temperature=assignment.temperature,
                backend=problem.backend,
            )
            mass += new * found.mass.numpy()
            first += new * found.first.numpy()
            second += new * found.second.numpy()
            objective += found.objective.item()
            weight += len(rows.x) if rows.weight is None else rows.weight.sum().item()
    sums = {"first": torch.from_numpy(first), "second": torch.from_numpy(second)}
    masses, anchor = torch.from_numpy(mass), {"loc": torch.from_numpy(running.loc)}
    result = replace(statistics, total=masses.sum(), mass=masses, sums=sums, anchor=anchor)
    return result, objective, weight


class _Running:
    """Statistics as arrays, and components that share their memory."""

    def __init__(self, family: Gaussian, statistics: Statistics) -> None:
        self.mass, self.loc, self.first, self.second = (
            values.numpy().copy()
            for values in (
                statistics.mass,
                statistics.anchor["loc"],
                statistics.sums["first"],
                statistics.sums["second"],
            )
        )
        self.diagonal, guard = family.covariance.diagonal, family.guard
        self.log_weights, self.sample = np.empty_like(self.mass), np.empty_like(self.second)
        self.variances = self.sample if self.diagonal else np.einsum("kii->ki", self.sample)
        self.shared = [torch.from_numpy(a) for a in (self.log_weights, self.loc, self.sample)]
        self.guard = (1.0, np.zeros(1), guard.reg_covar or 0.0)
        if guard.reg_covar is None:
            self.guard = (1 if self.diagonal else 1 + guard.ridge, guard.floor.numpy(), 0.0)

    def maximize(self) -> kernels.Components | None:
        """The M-step, which also centres the sums on the new means. None if it fails."""
        held = np.maximum(self.mass, 1e-290)[:, None]
        shift = self.first / held
        self.loc += shift
        if self.diagonal:
            self.second -= shift * self.first
        else:
            self.second -= shift[:, :, None] * self.first[:, None]
        self.first.fill(0)
        np.divide(self.second, held if self.diagonal else held[:, None], out=self.sample)
        factor, floor, added = self.guard
        np.add(np.maximum(self.variances * factor, floor), added, out=self.variances)
        np.log(np.maximum(self.mass / self.mass.sum(), 1e-30), out=self.log_weights)
        log_weights, loc, sample = self.shared
        if self.diagonal:
            return kernels.Components(log_weights, loc, sample.sqrt(), True)
        tril, failed = torch.linalg.cholesky_ex(sample)
        return None if any(failed.tolist()) else kernels.Components(log_weights, loc, tril, False)
