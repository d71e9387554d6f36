"""Starts by name, and from labels or means that the user gives."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admix import kernels
from admix.data.problem import Problem
from admix.data.sampling import draw
from admix.errors import InputError
from admix.models.arrays import tensor_from
from admix.models.mixture import Mixture
from admix.solvers import compiled
from admix.solvers.settings import Settings
from admix.solvers.starts import partitions
from admix.solvers.starts.seeding import initialize, initialize_from_partition, memberships

_LLOYD_ROUNDS = 100
_LABELLED_CELLS = 2**24


def start_by_name(
    model: Mixture, problem: Problem, settings: Settings, method: str, attempt: int
) -> None:
    """Give the model starting parameters. Each `attempt` draws its own random numbers."""
    if method not in ("auto", "random", *_PARTITIONS):
        raise InputError(
            f"Unknown init_params {method!r}. Use auto, random, {', '.join(_PARTITIONS)}."
        )
    rows, k, rng = problem.sample, model.n_components, problem.rng(f"start {attempt}")
    if model.components.is_variational and len(rows.x) < k:  # the prior holds the spare ones
        initialize_from_partition(model, rows, torch.arange(len(rows.x), device=rows.x.device))
        return
    check_distinct_rows(problem, k)
    if method == "random" and k > 1:
        shares = torch.from_numpy(rng.random((len(rows.x), k))).to(rows.x.device)
        initialize(model, rows, shares / shares.sum(1, keepdim=True))
        return
    one = rows.x.new_zeros(len(rows.x), dtype=torch.int64)
    labels = _PARTITIONS[method](model, problem, rng) if k > 1 else one
    if not compiled.start(model, problem, settings, rows, labels):
        initialize_from_partition(
            model, rows, labels, settings.starting_prior(model, problem.source)
        )


def check_distinct_rows(problem: Problem, k: int) -> None:
    if (count := len(problem.sample.x)) < k:
        raise InputError(
            f"The data has only {count} distinct row{'s' * (count != 1)}, too few for {k} "
            f"components. Use at most {count}."
        )


def start_from_labels(model: Mixture, problem: Problem, settings: Settings, labels: Any) -> None:
    """One M-step from a label per row of this process: 0 to k - 1, or -1 for none.

    `labels` may be memberships `(n, k)` instead.
    """
    source, k = problem.source, model.n_components
    source.check_order("the starting labels")
    given = tensor_from(labels, "init").cpu()
    size = max(_LABELLED_CELLS // max(source.n_features, k), 10 * k)
    if given.ndim == 2:
        _start_from_memberships(model, problem, settings, given, size)
        return
    if given.shape != (source.n_rows,) or ((given < -1) | (given >= k) | (given % 1 != 0)).any():
        raise InputError(
            f"The starting labels must be one whole number from 0 to {k - 1} for each of the "
            f"{source.n_rows} rows."
        )
    rows = draw(source.replace(known=given.long()), size, problem.rng("labels"))
    assert rows.known is not None
    if (rows.known < 0).any() or not compiled.start(model, problem, settings, rows, rows.known):
        prior = settings.starting_prior(model, source)
        initialize(model, rows, memberships(rows.known, k), prior)


def _start_from_memberships(
    model: Mixture, problem: Problem, settings: Settings, shares: Tensor, size: int
) -> None:
    source, k = problem.source, model.n_components
    if shares.shape != (source.n_rows, k) or not ((shares >= 0) & (shares <= 1 + 1e-6)).all():
        raise InputError(
            f"init has shape {tuple(shares.shape)}. Give a label for each of the {source.n_rows} "
            f"rows, or memberships from 0 to 1 of shape {(source.n_rows, k)}."
        )
    # Generators in one state draw the same rows from both.
    rows = draw(source, size, problem.rng("labels"))
    beside = source.replace(
        blocks=[shares], offsets=np.array([0, len(shares)]), n_features=k, dtype=torch.float64
    )
    drawn = draw(beside, size, problem.rng("labels")).x
    initialize(model, rows, drawn, settings.starting_prior(model, source))


def start_around(model: Mixture, problem: Problem, centers: Tensor) -> None:
    """Start each component from the rows nearest to its centre."""
    x = problem.filled_sample.double()
    mean, scale = problem.profile.mean, problem.profile.scale
    labels = partitions.nearest_center((x - mean) / scale, ((centers.to(x) - mean) / scale)[None])[
        0
    ]
    # A sliver of every row, so that a centre that no row is nearest to still gets a covariance.
    initialize(model, problem.sample, memberships(labels, model.n_components) + 1e-12)


def _features(model: Mixture, problem: Problem) -> tuple[Tensor, partitions.Divergence | None]:
    """Coordinates in the data's own units, as scikit-learn's starts use, and their divergence."""
    family = model.components
    x = family.start_features(problem.filled_sample).double()
    if family.divergence(x[:1], x[:1]) is None:
        return x - x.mean(0), None
    return x, family.divergence  # type: ignore[return-value]


def _k_means(model: Mixture, problem: Problem, rng: np.random.Generator) -> Tensor:
    (x, divergence), k = _features(model, problem), model.n_components
    if divergence is None:
        return partitions.k_means(x, problem.sample.weights(), k, 1, rng, _LLOYD_ROUNDS)[0]
    return partitions.bregman_k_means(x, problem.sample.weights(), k, 1, rng, divergence)[0]


def _plus_plus(model: Mixture, problem: Problem, rng: np.random.Generator) -> Tensor:
    x, divergence = _features(model, problem)
    measure = divergence or kernels.squared_distance
    seeds = partitions.plus_plus(x, problem.sample.weights(), model.n_components, 1, rng, measure)
    return partitions.nearest_center(x, x[seeds], divergence)[0]


def _random_rows(model: Mixture, problem: Problem, rng: np.random.Generator) -> Tensor:
    x, divergence = _features(model, problem)
    seeds = torch.from_numpy(rng.choice(len(x), (1, model.n_components), replace=False))
    return partitions.nearest_center(x, x[seeds], divergence)[0]


def _random_labels(model: Mixture, problem: Problem, rng: np.random.Generator) -> Tensor:
    x = problem.sample.x
    return torch.from_numpy(rng.permutation(len(x)) % model.n_components).to(x.device)


_PARTITIONS: dict[str, Callable[[Mixture, Problem, np.random.Generator], Tensor]] = {
    "kmeans": _k_means,
    "k-means++": _plus_plus,
    "random_from_data": _random_rows,
    "random_labels": _random_labels,
}
