"""Data drawn from a fitted model in the shape of the rows that it was fitted to."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from admix.data.problem import Problem
from admix.data.source import Rows, Source
from admix.data.spool import spool
from admix.errors import InputError
from admix.models.mixture import Mixture

_CHUNK_CELLS = 2**20


class Simulator:
    """Each draw keeps the rows' gaps, covariates and predictors, and the grid of coarse columns."""

    def __init__(self, model: Mixture, problem: Problem) -> None:
        self.model, self.source, self.counts = model, problem.source, _whole_counts(problem.source)
        self.low, self.high = problem.profile.minimum, problem.profile.maximum
        self.steps = None
        with torch.no_grad():
            costs = model.components.cell_costs()
        if costs is not None:
            widths = self.low.new_tensor(problem.cells.widths) * costs.any(0)
            self.steps = widths.minimum(self.high - self.low)

    @torch.no_grad()
    def draw(self, seed: int) -> Source:
        source = self.source
        covariates = source.covariates
        if covariates is not None and self.counts is not None:
            covariates = covariates.repeat_interleave(self.counts, 0)
        with self.model.seeded(seed + source.peers.rank):
            block = spool(self._redrawn(rows).cpu().numpy() for rows in self._chunks())
        drawn = Source([block], covariates=covariates, device=source.device, peers=source.peers)
        return drawn.replace(columns=source.columns, terms=source.terms)

    def _chunks(self) -> Iterator[Rows]:
        size = max(_CHUNK_CELLS // self.source.n_features, 1)
        if self.source.n_rows == 0:
            yield self.source.take(np.arange(0))
        for rows in self.source.chunks(size):
            if rows.weight is None:
                yield rows
            else:
                repeated = torch.repeat_interleave(rows.weight.round().long())
                yield from (rows.select(index) for index in repeated.split(size))

    def _redrawn(self, rows: Rows) -> Tensor:
        model, k = self.model, self.model.n_components
        bounds = model.given(rows).log_weights.exp().cumsum(-1)[..., :-1]
        component = (torch.rand_like(rows.x[:, :1]) > bounds).sum(1)
        x = model.components.redraw(rows.x, component.clamp_max(k - 1))
        if model.has_noise:
            uniform = self.low + (self.high - self.low) * torch.rand_like(x)
            x = torch.where((component == k)[:, None], uniform.to(x), x)
        if self.steps is not None:
            on_grid = self.low + ((x - self.low) / self.steps).round() * self.steps
            x = torch.where(self.steps > 0, on_grid.to(x), x)
        return x.masked_fill(rows.x.isnan(), torch.nan)


def _whole_counts(source: Source) -> Tensor | None:
    if source.weight is None:
        return None
    counts = source.weight.round()
    if any(source.peers.gather(not torch.allclose(counts, source.weight))):
        raise InputError(
            "The test simulates whole rows, and some row weights are not whole numbers. Give "
            "counts, or compare the models by BIC."
        )
    return counts.long()
