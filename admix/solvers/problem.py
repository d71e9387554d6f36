"""The data side of a fit."""

import zlib
from functools import cached_property

import numpy as np

from admix.data.profile import Profile, profile
from admix.data.sampling import distinct, draw, first_distinct
from admix.data.source import Rows, Source

_SAMPLE_ROWS = (5_000, 20_000)
_SAMPLE_ROWS_PER_MEAN = 12
_SAMPLE_CELLS = 2**24


class Problem:
    """A source, with what is worked out from it once and shared by starts and solvers.

    `n_components` is the most that will be fitted; it sizes the sample. All processes must give
    the same `seed`.
    """

    def __init__(
        self, source: Source, n_components: int = 1, *, seed: int = 0, backend: str = "auto"
    ) -> None:
        self.source = source
        self.n_components = n_components
        self.seed = seed
        self.backend = backend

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
    def sample_is_whole(self) -> bool:
        return len(self.sample.x) > 0 and self.profile.n_rows <= self.sample_size

    def on(self, rows: Rows) -> "Problem":
        """The problem of these rows alone, in this process, keeping all the data's floors."""
        other = Problem(Source.of(rows), self.n_components, seed=self.seed, backend=self.backend)
        other.sample, other.sample_size = rows, len(rows.x)
        other.profile = self.profile.of_rows(len(rows.x), float(rows.weights().sum()))
        return other
