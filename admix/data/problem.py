"""The data side of a fit."""

import zlib
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admix.data.cells import Cells, find_cells
from admix.data.profile import Profile, profile
from admix.data.sampling import distinct, draw, first_distinct
from admix.data.source import Rows, Source
from admix.errors import InputError

_SAMPLE_ROWS = (5_000, 20_000)
_SAMPLE_ROWS_PER_MEAN = 12
_SAMPLE_CELLS = 2**24


class Problem:
    """A source, with what is worked out from it once and shared by starts and solvers.

    `n_components` is the most that will be fitted; it sizes the sample. All processes must give
    the same `seed`.
    """

    def __init__(
        self,
        source: Source,
        n_components: int = 1,
        *,
        seed: int = 0,
        backend: str = "auto",
        cells: Cells | None = None,
    ) -> None:
        self.source = source
        self.n_components = n_components
        self.seed = seed
        self.backend = backend
        self._cells = cells

    def rng(self, purpose: str) -> np.random.Generator:
        """A fresh generator that depends on the seed and purpose alone, so resumed fits match."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])

    @cached_property
    def profile(self) -> Profile:
        return profile(self.source)

    @cached_property
    def sample(self) -> Rows:
        """Distinct weighted rows drawn from all the data, the same on every process."""
        k, d = self.n_components, self.source.n_features
        size = int(np.clip(_SAMPLE_ROWS_PER_MEAN * k * d, *_SAMPLE_ROWS))
        self.sample_size = max(min(size, _SAMPLE_CELLS // d), 10 * k)
        rows = distinct(draw(self.source, self.sample_size, self.rng("sample")))
        if len(rows.x) < k and self.profile.n_rows > self.sample_size:
            # The data is so repetitive that a random sample may have missed its rare rows.
            return first_distinct(self.source, self.sample_size)
        return rows

    @property
    def cells(self) -> Cells:
        if self._cells is None:
            none = Cells(np.zeros(self.source.n_features), {})
            self._cells = none if self.source.is_sparse else find_cells(self.sample)
        return self._cells

    @property
    def with_cells(self) -> Profile:
        """The profile that a family is built from."""
        checked = self.profile  # first, since it refuses infinite values
        if not self.cells.widths.any():
            return checked
        return replace(checked, cells=checked.mean.new_tensor(self.cells.widths))

    @cached_property
    def filled_sample(self) -> Tensor:
        """The sample's values, with column means in the gaps."""
        x = self.sample.x
        return (
            torch.where(x.isnan(), self.profile.mean.to(x.dtype), x)
            if self.profile.has_missing
            else x
        )

    @property
    def n_distinct(self) -> int:
        """The distinct rows if the sample holds all, and otherwise all rows."""
        count = len(self.sample.x)
        return count if 0 < self.profile.n_rows <= self.sample_size else self.profile.n_rows

    def varied(self, seed: int, resample: Any = None) -> "Problem":
        """With another seed, and perhaps factors on the row weights. The scales are not taken again."""
        source, facts = self.source, self.profile
        if resample is not None:
            source = source.reweighted(resample).resident()
            total = sum(source.peers.gather(source.total_weight))
            if not total > 0:
                raise InputError("The resample leaves no row with a positive weight. Draw another.")
            facts = facts.of_rows(facts.n_rows, total)
        return self._with(source, facts, seed)

    def like(self, source: Source) -> "Problem":
        """Of rows with the same gaps and total weight. The scales are not taken again."""
        n_rows = sum(source.peers.gather(source.n_rows))
        return self._with(
            source, self.profile.of_rows(n_rows, self.profile.total_weight), self.seed
        )

    def _with(self, source: Source, facts: Profile, seed: int) -> "Problem":
        other = Problem(
            source, self.n_components, seed=seed, backend=self.backend, cells=self.cells
        )
        other.profile = facts
        return other

    def on(self, rows: Rows) -> "Problem":
        """The problem of these rows alone, in this process, keeping all the data's floors."""
        facts = self.profile.of_rows(len(rows.x), float(rows.weights().sum()))
        facts = replace(facts, has_missing=facts.has_missing and bool(rows.x.isnan().any()))
        other = self._with(Source.of(rows), facts, self.seed)
        other.sample, other.sample_size = rows, len(rows.x)
        return other
