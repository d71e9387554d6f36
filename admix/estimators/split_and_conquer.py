"""Zhang and Chen's one-round estimators: summarise each shard alone, then combine the summaries."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from admix._limits import MAX_COMPONENTS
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
from admix.estimators.arguments import seed_from, whole_number
from admix.estimators.fitted import Fitted, Record
from admix.estimators.gaussian_mixture import GaussianMixture
from admix.estimators.inputs import Input, Schema, read_input
from admix.losses import NLL, ChenTan
from admix.models import Mixture
from admix.transport import median_mixture, pool, reduce_mixture
from admix.transport.costs import cost_named

METHODS = ("gmr", "median", "kla", "coreset")
_UNSUITED = ("pca", "noise", "checkpoint", "resume", "warm_start")


def split_and_conquer(
    shards: Any,
    n_components: int = 3,
    method: str = "gmr",
    *,
    sample_weight: Any = None,
    local_components: int | None = None,
    cost: str = "kl",
    sample_size: int = 1000,
    polish: int = 0,
    distributed: bool = False,
    random_state: Any = None,
    **options: Any,
) -> GaussianMixture:
    """Fit a Gaussian mixture to shards that are each read alone.

    Args:
        shards: a list or iterator of arrays, DataFrames or paths.
        method: "gmr" reduces the pooled local fits, "median" picks the most central one, "kla"
            refits on draws from them, and "coreset" fits merged coresets of the rows.
        sample_weight: one array of row weights, or None, for each shard.
        local_components: the order of the local fits, if it is not `n_components`.
        cost: "kl", or "w2" for squared 2-Wasserstein; for "gmr" and "median".
        sample_size: the draws from each local fit for "kla"; the size of a coreset.
        polish: how many EM rounds over all the rows follow.
        distributed: combine the shards of all torchrun ranks, in one gather. Each rank gives its
            own, as a list or as a single shard, and gets the whole result.
        options: `GaussianMixture`'s arguments, for every fit. `loss` is `NLL() + ChenTan()`.
    """
    recipe = Recipe(n_components, method, local_components, cost, sample_size, options)
    whole_number("polish", polish, 0)
    peers, seed = _peers_of(shards, distributed), seed_from(random_state)
    own, kept = [], []
    for index, (name, data) in enumerate(_read(shards, sample_weight, peers, distributed)):
        site = recipe.summarize(name, data, np.random.default_rng([seed, 1 + peers.rank, index]))
        if site is not None:
            own.append(site)
            kept += [data.source] if polish else []
    seeds, by_rank = zip(*peers.gather((seed, own)), strict=True)
    sites = [site for theirs in by_rank for site in theirs]
    estimator = recipe.combine(sites, np.random.default_rng(seeds[0]))
    if polish:
        source = _joined(kept, [column_order(site, sites[0]) for site in own], sites[0], peers)
        recipe.polish(estimator, source, polish, seeds[0])
    return estimator.set_params(random_state=random_state)


@dataclass(frozen=True)
class Recipe:
    """The steps of split-and-conquer, for callers that run them apart."""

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
        known = GaussianMixture().get_params()
        for name, value in self.options.items():
            if name not in known or (name in _UNSUITED and value):
                raise InputError(f"Split-and-conquer does not take {name}. Leave it out.")

    def summarize(self, name: str, data: Input, rng: np.random.Generator) -> Site | None:
        """What one shard sends: its local fit or its coreset. None if it has no weight."""
        source = data.source.replace(peers=Peers())
        size = float(source.n_rows if source.weight is None else source.weight.sum())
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
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                fit = self._estimator(n_components=k, random_state=rng).fit(source)
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
        notices = tuple(str(notice.message) for notice in caught)
        return replace(site, model=fit.model_.cpu(), converged=fit.converged_, notices=notices)

    def combine(self, sites: Sequence[Site], rng: np.random.Generator) -> GaussianMixture:
        sites = aligned(sites)
        notices = [f"{site.name}: {notice}" for site in sites for notice in site.notices]
        for notice in notices:
            warnings.warn(notice, AdmixWarning, stacklevel=3)
        model, converged, details = self._aggregate(sites, rng)
        estimator = self._estimator()
        record = Record(
            solver=f"split-and-conquer ({self.method})",
            loss=repr(estimator.loss),
            reason="converged" if converged and all(s.converged for s in sites) else "max_iter",
            n_samples=sum(site.size for site in sites),
            details={"method": self.method, "n_shards": len(sites), **details},
            warnings=notices,
        )
        model = structured(model, **estimator._options())
        estimator._adopt(Fitted(model, Schema(model.n_features, sites[0].columns), record))
        return estimator

    def polish(self, estimator: GaussianMixture, source: Source, rounds: int, seed: int) -> None:
        """Improve the estimator by plain EM rounds over all processes' rows."""
        # Ranks on unlike processors may have rounded their way to different aggregates.
        start = source.peers.gather(estimator.model_ if source.peers.rank == 0 else None)[0]
        plain = {"solver": "em", "solver_params": None, "batch_size": None, "stopping": "auto"}
        fit = self._estimator(init=start, max_iter=rounds, tol=0, random_state=seed, **plain)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            fit.fit(source)
        before = estimator._fitted
        record = replace(
            fit._fitted.record,
            solver=before.record.solver,
            reason=before.record.reason,
            details={**before.record.details, "polish": fit.n_iter_},
        )
        estimator._adopt(replace(before, model=fit.model_, record=record))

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
        fit = self._estimator(random_state=rng).fit(Source.of(rows))
        return fit.model_, fit.converged_, {"sample_size": self.sample_size}

    def _estimator(self, **changes: Any) -> GaussianMixture:
        arguments = {"n_components": self.n_components, **self.options, **changes}
        if arguments.get("loss") is None:
            arguments["loss"] = NLL() + ChenTan()
        return GaussianMixture(**arguments)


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
