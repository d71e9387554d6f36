"""Zhang and Chen's one-round estimators: summarise each shard alone, then combine the summaries."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from admix._limits import MAX_COMPONENTS
from admix.data.inputs import Input, Schema, read_input
from admix.data.peers import Peers
from admix.data.source import Rows, Source
from admix.distributed import coreset, merge_coresets, world
from admix.distributed.sites import (
    Site,
    aligned,
    column_order,
    structured,
    synthetic_rows,
    warn_if_unlike,
)
from admix.errors import AdmixWarning, InputError
from admix.fitting.arguments import seed_from, whole_number
from admix.fitting.diagnosis import convergence_notes
from admix.fitting.fitted import Fitted, Record
from admix.fitting.spec import GAUSSIAN_OPTIONS, FitSpec
from admix.fitting.training import fit
from admix.fitting.workspace import read
from admix.losses import NLL, ChenTan
from admix.models import Mixture
from admix.transport import median_mixture, pool, reduce_mixture
from admix.transport.costs import cost_named

METHODS = ("gmr", "median", "kla", "coreset")
_UNSUITED = ("pca", "noise", "checkpoint", "resume", "warm_start")


@dataclass(frozen=True)
class Recipe:
    """Split-and-conquer, whole or step by step. `options` are `GaussianMixture`'s arguments."""

    n_components: int
    method: str = "gmr"
    local_components: int | None = None
    cost: str = "kl"
    sample_size: int = 1000
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        whole_number("n_components", self.n_components, 1, MAX_COMPONENTS)
        if self.local_components is not None:
            whole_number("local_components", self.local_components, 1, MAX_COMPONENTS)
        whole_number("sample_size", self.sample_size, 1)
        cost_named(self.cost)
        if self.method not in METHODS:
            raise InputError(f"Unknown method {self.method!r}. Use {', '.join(METHODS)}.")
        known = {*GAUSSIAN_OPTIONS, *FitSpec().as_estimator()[1]}
        for name, value in self.options.items():
            if name not in known or (name in _UNSUITED and value):
                raise InputError(f"Split-and-conquer does not take {name}. Leave it out.")

    def run(
        self,
        shards: Any,
        weights: Any = None,
        polish: int = 0,
        distributed: bool = False,
        random_state: Any = None,
    ) -> Fitted:
        whole_number("polish", polish, 0)
        peers, seed = _peers_of(shards, distributed), seed_from(random_state)
        own, kept = [], []
        for index, (name, data) in enumerate(_read(shards, weights, peers, distributed)):
            site = self.summarize(name, data, np.random.default_rng([seed, 1 + peers.rank, index]))
            if site is not None:
                own.append(site)
                kept += [data.source] if polish else []
        seeds, by_rank = zip(*peers.gather((seed, own)), strict=True)
        sites = [site for theirs in by_rank for site in theirs]
        fitted = self.combine(sites, np.random.default_rng(seeds[0]))
        if not polish:
            return fitted
        source = _joined(kept, [column_order(site, sites[0]) for site in own], sites[0], peers)
        return self.polished(fitted, source, polish, seeds[0])

    def summarize(self, name: str, data: Input, rng: np.random.Generator) -> Site | None:
        """What one shard sends: its local fit or its coreset. None if it has no weight."""
        source = data.source.replace(peers=Peers())
        size = source.total_weight
        if size == 0:
            return None
        if source.known is not None or data.schema.levels:
            raise InputError("Split-and-conquer takes no known labels and no categorical columns.")
        site = Site(name, source.n_features, data.schema.columns, size)
        k = self.local_components or self.n_components
        try:
            if self.method == "coreset":
                rows = coreset(source, k, self.sample_size, rng)
                return replace(site, coreset=Rows(rows.x.cpu(), rows.weights().cpu()))
            fitted = self._fit(source, n_components=k, random_state=rng)
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
        converged, notices = fitted.record.reason == "converged", tuple(self._notes(fitted))
        return replace(site, model=fitted.model.cpu(), converged=converged, notices=notices)

    def combine(self, sites: Sequence[Site], rng: np.random.Generator) -> Fitted:
        sites = aligned(sites)
        notices = [f"{site.name}: {notice}" for site in sites for notice in site.notices]
        _warn(notices)
        model, converged, details = self._aggregate(sites, rng)
        spec = self.spec()
        record = Record(
            solver=f"split-and-conquer ({self.method})",
            loss=repr(spec.loss),
            reason="converged" if converged and all(s.converged for s in sites) else "max_iter",
            n_samples=sum(site.size for site in sites),
            details={"method": self.method, "n_shards": len(sites), **details},
            warnings=notices,
        )
        model = structured(model, **spec.options)
        return Fitted(model, Schema(model.n_features, sites[0].columns), record)

    def polished(self, before: Fitted, source: Source, rounds: int, seed: int) -> Fitted:
        """After plain EM rounds over all processes' rows."""
        start = source.peers.first(before.model)
        plain = {"solver": "em", "solver_params": None, "batch_size": None, "stopping": "auto"}
        after = self._fit(source, init=start, max_iter=rounds, tol=0, random_state=seed, **plain)
        _warn(after.record.warnings)
        record = replace(
            after.record,
            solver=before.record.solver,
            reason=before.record.reason,
            details={**before.record.details, "polish": len(after.record.history)},
        )
        return replace(before, model=after.model, record=record)

    def spec(self, **changes: Any) -> FitSpec:
        spec = FitSpec.of(**{"n_components": self.n_components, **self.options, **changes})
        return spec.replace(loss=NLL() + ChenTan()) if spec.loss is None else spec

    def _fit(self, source: Source, **changes: Any) -> Fitted:
        spec = self.spec(**changes)
        return fit(read(source, spec), spec)

    def _notes(self, fitted: Fitted) -> list[str]:
        return fitted.record.warnings + convergence_notes(
            fitted.record, self.options.get("batch_size")
        )

    def _aggregate(
        self, sites: Sequence[Site], rng: np.random.Generator
    ) -> tuple[Mixture, bool, dict[str, Any]]:
        k, sizes = self.n_components, [site.size for site in sites]
        models = [site.model for site in sites if site.model is not None]
        if self.method == "gmr":
            reduction = reduce_mixture(pool(models, sizes), k, cost=self.cost, starts=models)
            details = {"cost": self.cost, "divergence": reduction.objective}
            return reduction.mixture, reduction.converged, details
        if self.method == "median":
            model = median_mixture(models, sizes, n_components=k, cost=self.cost)
            warn_if_unlike(model, models, sizes)
            return model, True, {"cost": self.cost, "site": sites[models.index(model)].name}
        if self.method == "kla":
            rows = synthetic_rows(models, sizes, self.sample_size, rng)
        else:
            coresets = [site.coreset for site in sites if site.coreset is not None]
            rows = merge_coresets(coresets, k, self.sample_size, rng)
        # The penalty is sized by the rows at hand, not by those that they stand for.
        rows = rows._replace(weight=rows.weights() / rows.weights().mean())
        fitted = self._fit(Source.of(rows), random_state=rng)
        _warn(self._notes(fitted))
        return fitted.model, fitted.record.reason == "converged", {"sample_size": self.sample_size}


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, AdmixWarning, stacklevel=5)


def _peers_of(shards: Any, distributed: bool) -> Peers:
    source = shards.source if isinstance(shards, Input) else shards
    if isinstance(source, Source) and source.peers.size > 1:
        return source.peers
    return world() if distributed else Peers()


def _read(
    shards: Any, weights: Any, peers: Peers, distributed: bool
) -> Iterator[tuple[str, Input]]:
    """One shard at a time, so that only one need be in memory."""
    if not isinstance(shards, list | tuple | Iterator):
        if not (distributed or isinstance(shards, Source | Input)):
            raise InputError(
                f"shards is one {type(shards).__name__}. Give a list of shards, such as "
                "numpy.array_split(shuffled_rows, 4) or a list of paths."
            )
        shards, weights = [shards], None if weights is None else [weights]
    if weights is not None:
        shards = list(shards)
        if not isinstance(weights, list | tuple) or len(weights) != len(shards):
            raise InputError(
                f"sample_weight must be a list with an array, or None, for each of the "
                f"{len(shards)} shards."
            )
    for index, shard in enumerate(shards):
        is_path = isinstance(shard, str) or hasattr(shard, "__fspath__")
        name = str(shard) if is_path else f"shard {index}"
        name += f" of rank {peers.rank}" if peers.size > 1 else ""
        yield name, read_input(shard, weight=None if weights is None else weights[index])


def _joined(
    sources: Sequence[Source], orders: Sequence[list[int] | None], first: Site, peers: Peers
) -> Source:
    """This process's shards as one source, in the first site's column order."""
    blocks = [
        block if order is None else block[:, order]
        for source, order in zip(sources, orders, strict=True)
        for block in source.blocks
    ]
    weight = None
    if any(source.weight is not None for source in sources):
        weight = np.concatenate(
            [np.ones(s.n_rows) if s.weight is None else s.weight for s in sources]
        )
    empty = np.empty((0, first.n_features))
    return Source(blocks or [empty], weight=weight, columns=first.columns, peers=peers)
