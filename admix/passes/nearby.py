"""The pass in which each row meets only the neighbours of one component."""

from collections.abc import Iterator

import torch
from torch import Tensor

from admix import kernels
from admix.data.problem import Problem
from admix.data.source import Rows
from admix.models.mixture import Mixture
from admix.models.statistics import Statistics

_CHUNK_CELLS = 2**23


class Cells:
    """This process's rows, grouped chunk by chunk under the component that suits each best."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.neighbors: Tensor | None = None  # (k, count), each component's own first
        self._orders: list[
            tuple[Tensor, Tensor]
        ] = []  # per chunk: its rows by cell, and the cells' ends

    def __iter__(self) -> Iterator[tuple[Rows, Tensor]]:
        for rows, (order, ends) in zip(self._chunks(), self._orders, strict=True):
            yield rows.select(order), ends

    def regroup(self, components: kernels.Components, count: int) -> None:
        """The first time by all components, and then by the neighbours."""
        backend, k, orders = self.problem.backend, len(components.loc), []
        is_first, self.neighbors = self.neighbors is None, _nearest(components, count)
        for number, rows in enumerate(self._chunks()):
            if is_first:
                labels, order = kernels.labels(rows.x, components, backend=backend).sort(
                    stable=True
                )
            else:
                before, ends = self._orders[number]
                x = rows.x.index_select(0, before)
                labels = kernels.labels_nearby(x, ends, components, self.neighbors, backend)
                labels, order = labels.sort(stable=True)
                order = before[order]
            orders.append((order, labels.bincount(minlength=k).cumsum(0)))
        self._orders = orders

    def _chunks(self) -> Iterator[Rows]:
        source = self.problem.source
        yield from source.chunks(max(_CHUNK_CELLS // source.n_features, 1))
        if source.n_rows == 0:  # it still owes the other processes its zeros
            yield Rows(self.problem.sample.x[:0])


def collect_nearby(
    model: Mixture, components: kernels.Components, cells: Cells, temperature: float
) -> Statistics:
    family, anchor, total = model.components, model.components.anchor(), None
    assert cells.neighbors is not None
    for rows, ends in cells:
        found = kernels.accumulate_nearby(
            rows.x,
            rows.weight,
            ends,
            components,
            cells.neighbors,
            temperature,
            cells.problem.backend,
        )
        sums = family.with_cells(family.sums_from(found), found.mass[..., None])
        part = Statistics(found.objective, rows.weights().sum(), found.mass, sums, anchor)
        total = part if total is None else total + part
    assert total is not None
    return total.summed_over(cells.problem.source.peers)


def _nearest(components: kernels.Components, count: int) -> Tensor:
    """By the distance between centres, in the components' typical spreads."""
    scale = components.scale
    spread = (
        (scale.expand_as(components.loc) if components.diagonal else scale.norm(dim=-1))
        .median(0)
        .values
    )
    centres = ((components.loc - components.loc.mean(0)) / spread).float()
    found = []
    for some in torch.arange(len(centres), device=centres.device).split(
        max(2**22 // len(centres), 1)
    ):
        distance = kernels.squared_distance(centres[some], centres).scatter_(1, some[:, None], -1.0)
        found.append(distance.topk(count, largest=False).indices)
    return torch.cat(found)
