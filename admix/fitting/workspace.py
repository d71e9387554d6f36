"""The data of one or many fits, read and scanned once."""

import copy
from typing import Any

import numpy as np
import torch

from admix import kernels
from admix.data.covariates import split_off, with_covariates
from admix.data.inputs import Input, Schema, agreed, read_input
from admix.data.pca import Projection
from admix.data.problem import Problem
from admix.data.source import Source
from admix.distributed import world
from admix.distributed.group import choose_card
from admix.errors import InputError
from admix.fitting import arguments
from admix.fitting.spec import FitSpec
from admix.kernels import with_own_settings
from admix.models.registry import is_built_in
from admix.solvers.starts.portfolio import Portfolio

# Multiply-adds of an iteration. Below this, threads mostly wait for each other to leave Python.
_LEAST_THREADED_WORK = 3e6


@with_own_settings
def read(
    X: Any,
    spec: FitSpec,
    weight: Any = None,
    known: Any = None,
    expected: Schema | None = None,
    covariates: Any = None,
) -> Input:
    """The rows as the spec wants them: coded for its family, on its device, among its ranks."""
    coded = spec.kind.coded_columns(spec.options)
    design = None if expected is None else expected.design
    X, covariates = split_off(X, covariates, design)
    data = read_input(X, weight=weight, known=known, expected=expected, categorical=coded)
    source = data.source
    source = source.replace(
        blocks=[_trainable(block) for block in source.blocks],
        weight=_trainable(source.weight),
        known=_trainable(source.known),
    )
    if spec.distributed and source.peers.size == 1:
        source = source.replace(peers=world())
    if spec.device is not None or source.device.type == "mps":
        if source.peers.size > 1 and str(spec.device) == "cuda":
            choose_card()
        source = source.replace(device=arguments.device_from(spec.device or source.device))
    data = with_covariates(Input(source, data.schema), covariates, design)
    return Input(agreed(data.source, data.schema), data.schema)


def _trainable(values: Any) -> Any:
    """The same memory, as a tensor that autograd may keep even if inference mode made it."""
    is_barred = isinstance(values, torch.Tensor) and values.is_inference()
    return torch.from_dlpack(values) if is_barred else values


class Workspace:
    """What fits of one data set share: its projection, scales, sample and first partitions.

    `spec` gives the backend, the PCA, the seed and the most components that will be fitted.
    """

    @with_own_settings
    def __init__(self, data: Input, spec: FitSpec, seed: int | None = None) -> None:
        source, self.schema, self.projection = data.source, data.schema, None
        kernels.choose_backend(spec.backend, source.device)
        k = spec.k
        if spec.continued is not None:
            if "pca" in spec.changed:
                raise InputError("A warm start keeps its projection. To change pca, fit afresh.")
            self.projection = spec.continued.projection
        elif spec.pca is not None:
            self.projection = Projection.fit(source, arguments.whole_number("pca", spec.pca, 1))
        source = source if self.projection is None else self.projection.apply(source)
        seed = source.peers.first(arguments.seed_from(spec.random_state) if seed is None else seed)
        self.problem = Problem(source.resident(), k, seed=seed, backend=spec.backend)
        self._random_state = spec.random_state
        self._portfolios: dict[type, Portfolio] = {}
        self._variants: dict[int, Workspace] = {}

    def for_spec(self, spec: FitSpec) -> "Workspace":
        """This one, or else the same scan of the data with the spec's own seed and resample."""
        seed = self.problem.seed
        if spec.random_state is not None and spec.random_state is not self._random_state:
            seed = self.problem.source.peers.first(arguments.seed_from(spec.random_state))
        if spec.resample is not None:
            return self._variant(self.problem.varied(seed, spec.resample))
        if seed == self.problem.seed:
            return self
        return self._variants.setdefault(seed, self._variant(self.problem.varied(seed)))

    def with_rows(self, source: Source) -> "Workspace":
        """For other rows of the same kind and amount, which keep these rows' scales and cells."""
        return self._variant(self.problem.like(source.resident()))

    def suits_threads(self, spec: FitSpec) -> bool:
        """Whether the fit runs none of the user's code, and spends most of its time outside Python."""
        source, terms = self.problem.source, [] if spec.loss is None else spec.loss.terms()
        is_watched = spec.callbacks or spec.verbose or spec.checkpoint or spec.gate is not None
        is_own = is_built_in(spec.kind) and all(
            type(t).__module__.startswith("admix.") for _, t in terms
        )
        is_repeatable = spec.random_state is None or isinstance(spec.random_state, int | np.integer)
        is_local = source.peers.size == 1 and source.device.type == "cpu"
        work = source.n_rows * spec.k * (40 + source.n_features**2)
        return (
            not is_watched and is_own and is_repeatable and is_local and work > _LEAST_THREADED_WORK
        )

    def _variant(self, problem: Problem) -> "Workspace":
        other = copy.copy(self)
        vars(other).update(problem=problem, _portfolios={}, _variants={})
        return other

    def portfolio(self, kind: type, attempt: int) -> Portfolio:
        """Each family's first attempts share one, since their partitions serve every structure."""
        if attempt:
            return Portfolio(self.problem, attempt)
        return self._portfolios.setdefault(kind, Portfolio(self.problem))
