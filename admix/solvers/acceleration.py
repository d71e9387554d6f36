"""SQUAREM (Varadhan and Roland): extrapolation along EM's path, kept only if it climbs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from admix.models.units import scaled_by
from admix.solvers.em_step import EMStep
from admix.solvers.loop import Progress, Snapshot, State, Step

_PERIOD = 3
_GROWTH = 4.0
_LEAST_SLOWNESS, _FORGETTING = 4.0, 0.8
_LONGEST = 1e4


class Squarem(Step):
    """Two EM steps, then one from the extrapolated point. Each call is one data pass.

    A jump that lowers the objective is undone, and its call reports the previous value again.
    """

    def __init__(self, em: EMStep, tol: float) -> None:
        super().__init__(em.model)
        self.em, self.tol = em, tol
        self.free = {name: p for name, p in em.model.named_parameters() if p.requires_grad}
        self.trail: list[list[Tensor]] = []
        self.reach = _GROWTH
        self.slowness = _LEAST_SLOWNESS  # the largest 1 / (1 - rate of convergence) seen lately
        self.last = Progress(-torch.inf, {}, comparable=False)
        self.scored: Snapshot | None = None  # the parameters that `last` describes
        self.remaining = torch.inf

    def __call__(self, iteration: int) -> Progress:
        self.trail.append([parameter.detach().clone() for parameter in self.free.values()])
        self.remaining = torch.inf
        progress = self._jump(iteration) if len(self.trail) == _PERIOD else self._plain(iteration)
        if len(self.trail) == _PERIOD or not progress.comparable:
            self.trail = []
        self.last = progress
        return progress

    def has_converged(self, history: Sequence[float]) -> bool:
        """The stopping rule: Aitken's estimate, at the slowest rate seen, and the last jumps' gain."""
        if not self.remaining < self.tol:
            return False
        if self.remaining * _LONGEST < self.tol * self.slowness:
            return True
        return len(history) > 2 * _PERIOD and history[-1] - history[-1 - 2 * _PERIOD] < self.tol

    def _plain(self, iteration: int) -> Progress:
        current = Snapshot(self.model)
        progress, statistics = self.em.expectation(iteration)
        if self.last.comparable and progress.comparable:
            gain = progress.objective - self.last.objective
            if gain < 0 and iteration > 1 and self.scored is not None:
                # Only rounding or a variance floor makes EM descend, so this is as far as it goes.
                self.scored.restore()
                self.remaining = 0.0
                return self.last
            self.remaining = abs(gain) * self.slowness
        self.scored = current
        undisturbed = self.em.maximization(iteration, statistics)
        return progress._replace(comparable=progress.comparable and undisturbed)

    def _jump(self, iteration: int) -> Progress:
        before = Snapshot(self.model)
        length = self._extrapolate()
        landed = Snapshot(self.model)
        if length == 1 or not landed.is_finite():
            before.restore()
            return self._plain(iteration)
        progress, statistics = self.em.expectation(iteration)
        if not progress.objective >= self.last.objective:
            before.restore()
            self.reach = max(length / _GROWTH, 2.0)
            return self.last
        if length == self.reach:
            self.reach = min(self.reach * _GROWTH, _LONGEST)
        self.scored = landed
        return progress._replace(comparable=self.em.maximization(iteration, statistics))

    @torch.no_grad()
    def _extrapolate(self) -> float:
        units = self.model.units()
        moves, bends = [], []
        sizes = self.model.logits.new_zeros(2, dtype=torch.float64)
        for name, first, second, third in zip(self.free, *self.trail, strict=True):
            moves.append(second - first)
            bends.append(third - second - moves[-1])
            standardized = units.get(name, scaled_by(1.0)).from_raw
            sizes += torch.stack([standardized(own[-1]).square().sum() for own in (moves, bends)])
        move_size, bend_size = sizes.tolist()
        if not move_size > bend_size > 0:
            return 1.0
        slowness = min((move_size / bend_size) ** 0.5, _LONGEST)
        self.slowness = max(slowness, _FORGETTING * self.slowness, _LEAST_SLOWNESS)
        length = min(slowness, self.reach)
        for parameter, first, move, bend in zip(
            self.free.values(), self.trail[0], moves, bends, strict=True
        ):
            parameter.copy_(first + 2 * length * move + length**2 * bend)
        self.model.components.project()
        return length

    def state(self) -> State:
        return {
            "trail": self.trail,
            "reach": self.reach,
            "slowness": self.slowness,
            "last": list(self.last),
            "scored": None if self.scored is None else self.scored.values,
            "em": self.em.state(),
        }

    def restore(self, state: State) -> None:
        if "trail" not in state:  # the compiled loop wrote it, on another machine
            return
        device = self.model.logits.device
        self.trail = [[value.to(device) for value in point] for point in state["trail"]]
        self.reach, self.slowness = state["reach"], state["slowness"]
        self.last = Progress(*state["last"])
        if state["scored"] is not None:
            self.scored = Snapshot(self.model)
            self.scored.values = state["scored"]
        self.em.restore(state["em"])

    def finish(self) -> dict[str, Any]:
        return self.em.finish()
