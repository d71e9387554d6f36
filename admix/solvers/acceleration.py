"""SQUAREM (Varadhan and Roland): extrapolation along EM's path, kept only if it climbs."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from admix.models.units import scaled_by
from admix.solvers.loop import Progress, Snapshot, State, Step

if TYPE_CHECKING:
    from admix.solvers.em import EMStep

_GROWTH = 4.0
_LONGEST = 1e4


class Squarem(Step):
    """Two EM steps, then one from the extrapolated point. Each call is one data pass.

    A jump that lowers the objective is undone, and its call reports the previous value again.
    """

    PERIOD = 3

    def __init__(self, em: "EMStep") -> None:
        super().__init__(em.model)
        self.em = em
        self.free = {name: p for name, p in em.model.named_parameters() if p.requires_grad}
        self.trail: list[list[Tensor]] = []
        self.reach = _GROWTH
        self.last = Progress(-torch.inf, {})

    def __call__(self, iteration: int) -> Progress:
        self.trail.append([parameter.detach().clone() for parameter in self.free.values()])
        if len(self.trail) < self.PERIOD:
            progress = self.em(iteration)
        else:
            progress = self._jump(iteration)
            self.trail = []
        if not progress.comparable:
            self.trail = []
        self.last = progress
        return progress

    def _jump(self, iteration: int) -> Progress:
        before = Snapshot(self.model)
        length = self._extrapolate()
        if length > 1 and not Snapshot(self.model).is_finite():
            before.restore()
            length = 1.0
        progress, statistics = self.em.expectation(iteration)
        if length > 1 and not progress.objective >= self.last.objective:
            before.restore()
            self.reach = max(length / _GROWTH, 2.0)
            return self.last
        if length == self.reach:
            self.reach = min(self.reach * _GROWTH, _LONGEST)
        return progress._replace(comparable=self.em.maximization(iteration, statistics))

    @torch.no_grad()
    def _extrapolate(self) -> float:
        units = self.model.units()
        moves, bends = [], []
        move_size = bend_size = 0.0
        for name, first, second, third in zip(self.free, *self.trail, strict=True):
            moves.append(second - first)
            bends.append(third - second - moves[-1])
            standardized = units.get(name, scaled_by(1.0)).from_raw
            move_size += float(standardized(moves[-1]).square().sum())
            bend_size += float(standardized(bends[-1]).square().sum())
        if not move_size > bend_size > 0:
            return 1.0
        length = min((move_size / bend_size) ** 0.5, self.reach)
        for parameter, first, move, bend in zip(
            self.free.values(), self.trail[0], moves, bends, strict=True
        ):
            parameter.copy_(first + 2 * length * move + length**2 * bend)
        self.model.components.project()
        return length

    def state(self) -> State:
        last = [self.last.objective, self.last.terms]
        return {"trail": self.trail, "reach": self.reach, "last": last, "em": self.em.state()}

    def restore(self, state: State) -> None:
        device = self.model.logits.device
        self.trail = [[value.to(device) for value in point] for point in state["trail"]]
        self.reach, self.last = state["reach"], Progress(*state["last"])
        self.em.restore(state["em"])

    def finish(self) -> dict[str, Any]:
        return self.em.finish()
