"""The M-step of families that define only `log_prob`: a few L-BFGS iterations."""

import copy
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from admix.data.peers import Peers
from admix.data.problem import Problem
from admix.data.source import Source
from admix.models.assignment import Assignment
from admix.models.family import Family
from admix.models.mixture import Mixture
from admix.passes.chunks import chunks_for, expect
from admix.passes.gradients import backpropagate
from admix.passes.statistics import assign
from admix.solvers.loop import Snapshot
from admix.solvers.standardized import Standardized

_ITERATIONS = 6


def gradient_m_step(
    model: Mixture, problem: Problem, assignment: Assignment, source: Source | None = None
) -> None:
    """Raise the components' expected log-likelihood under the current responsibilities."""
    source = source or problem.source
    before, missing = copy.deepcopy(model), problem.profile.has_missing

    def assigned() -> Iterable[tuple[Tensor, Tensor]]:
        for rows in chunks_for(model.components, source, missing):
            with torch.no_grad():
                log_prob = expect(before.components, rows.x, missing).log_prob
                shares = assign(before, log_prob, rows, assignment)[1]
            yield rows.x, shares

    kept = list(assigned()) if source.n_rows <= model.components.chunk_rows else None
    ascend(model.components, lambda: kept or assigned(), source.peers, _ITERATIONS, missing)


def ascend(
    family: Family,
    chunks: Callable[[], Iterable[tuple[Tensor, Tensor]]],
    peers: Peers,
    iterations: int,
    missing: bool = False,
) -> None:
    """Raise sum r * log_prob over `chunks` of rows and responsibilities. Never lowers it."""
    space = Standardized(family)
    if not space.steps:
        return
    best, lowest = Snapshot(family), torch.inf

    def loss_and_mass(chunk: tuple[Tensor, Tensor]) -> Tensor:
        x, shares = chunk
        log_prob = expect(family, x, missing).log_prob
        return torch.stack([-(shares * log_prob.masked_fill(shares == 0, 0)).sum(), shares.sum()])

    def closure() -> Tensor:
        nonlocal best, lowest
        space.apply()
        loss_only = space.origin[0].new_tensor([1, 0], dtype=torch.float64)
        loss, mass = backpropagate(chunks(), loss_and_mass, loss_only, space.parameters, peers)
        space.pull_gradients()
        if loss < lowest:
            best, lowest = Snapshot(family), float(loss)
        return finite_for_line_search(loss / mass, space.steps, 1 / float(mass))

    line_search(space.steps, iterations).step(closure)
    best.restore()


def line_search(steps: list[Tensor], iterations: int, lr: float = 1.0) -> torch.optim.LBFGS:
    return torch.optim.LBFGS(
        steps,
        lr=lr,
        max_iter=iterations,
        max_eval=iterations + 25,
        history_size=20,
        tolerance_grad=1e-10,
        tolerance_change=1e-14,
        line_search_fn="strong_wolfe",
    )


def finite_for_line_search(loss: Tensor, steps: list[Tensor], scale: float = 1.0) -> Tensor:
    """Scale the gradients; turn an overflow into a high flat wall that the search backs off from."""
    found = [step.grad for step in steps if step.grad is not None]
    finite = bool(loss.abs() < 1e12) and all(bool(g.sum().isfinite()) for g in found)
    for gradient in found:
        gradient.mul_(scale) if finite else gradient.zero_()
    return loss if finite else loss.new_tensor(1e12)
