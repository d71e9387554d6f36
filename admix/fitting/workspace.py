"""The data of one or many fits, read and scanned once."""

from typing import Any

from admix import kernels
from admix.data.inputs import Input, Schema, agreed, read_input
from admix.data.pca import Projection
from admix.data.problem import Problem
from admix.distributed import world
from admix.fitting import arguments
from admix.fitting.spec import FitSpec
from admix.solvers.starts.portfolio import Portfolio


def read(
    X: Any, spec: FitSpec, weight: Any = None, known: Any = None, expected: Schema | None = None
) -> Input:
    """The rows as the spec wants them: coded for its family, on its device, among its ranks."""
    coded = spec.kind.coded_columns(spec.options)
    data = read_input(X, weight=weight, known=known, expected=expected, categorical=coded)
    source = data.source
    if spec.device is not None:
        source = source.replace(device=arguments.device_from(spec.device))
    if spec.distributed and source.peers.size == 1:
        source = source.replace(peers=world())
    return Input(agreed(source, data.schema), data.schema)


class Workspace:
    """What fits of one data set share: its projection, scales, sample and first partitions.

    `spec` gives the backend, the PCA, the seed and the most components that will be fitted.
    """

    def __init__(self, data: Input, spec: FitSpec, seed: int | None = None) -> None:
        source, self.schema, self.projection = data.source, data.schema, None
        kernels.choose_backend(spec.backend, source.device)
        k = spec.k
        if spec.continued is not None:
            self.projection = spec.continued.projection
        elif spec.pca is not None:
            self.projection = Projection.fit(source, arguments.whole_number("pca", spec.pca, 1))
        source = source if self.projection is None else self.projection.apply(source)
        seed = source.peers.first(arguments.seed_from(spec.random_state) if seed is None else seed)
        self.problem = Problem(source.resident(), k, seed=seed, backend=spec.backend)
        self._portfolios: dict[type, Portfolio] = {}

    def portfolio(self, kind: type, attempt: int) -> Portfolio:
        """Each family's first attempts share one, since their partitions serve every structure."""
        if attempt:
            return Portfolio(self.problem, attempt)
        return self._portfolios.setdefault(kind, Portfolio(self.problem))
