"""Several mini-batch steps in a row, on the kernel's running moments."""

from collections.abc import Callable
from dataclasses import replace

from admix import kernels
from admix.data.problem import Problem
from admix.data.source import Source
from admix.models.assignment import Assignment
from admix.models.mixture import Mixture
from admix.models.statistics import Statistics
from admix.passes.statistics import fused_components


def can_blend(model: Mixture, problem: Problem, assignment: Assignment) -> bool:
    """Whether `blend_batches` equals the general steps: all is free, regular and in this process."""
    rule, source = model.components.fused_m_step(), problem.source
    irregular = problem.profile.has_missing or source.known is not None
    return (
        rule is not None
        and rule.rounding is None
        and rule.structure in kernels.RunningMoments.STRUCTURES
        and source.device.type == "cpu"
        and source.peers.size == 1
        and not (irregular or model.has_noise or model.is_gated or model.frozen)
        and assignment.is_entropic
    )


def blend_batches(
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
    rule, components = model.components.fused_m_step(), fused_components(model, assignment, False)
    assert rule is not None
    assert components is not None
    now = model.components.recenter(statistics)
    running = kernels.RunningMoments(
        rule, now.mass, now.anchor["loc"], now.sums["first"], now.sums["second"]
    )
    objective = weight = 0.0
    temperature, backend = assignment.temperature, problem.backend
    for step in range(count):
        if step and (components := running.maximize()) is None:
            break
        old, new = next_factors()
        running.fade(old)
        for rows in next_batch().chunks():
            found = kernels.accumulate(
                rows.x, rows.weight, components, temperature=temperature, backend=backend
            )
            running.add(found, new)
            objective += found.objective.item()
            weight += len(rows.x) if rows.weight is None else rows.weight.sum().item()
    mass, loc, first, second = running.tensors()
    sums = {"first": first, "second": second}
    result = replace(statistics, total=mass.sum(), mass=mass, sums=sums, anchor={"loc": loc})
    return result, objective, weight
