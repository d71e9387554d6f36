"""Starts in which all components have one diagonal covariance, so that none can dominate."""

import torch
from torch import Tensor

from admix.data.problem import Problem
from admix.data.source import Rows
from admix.kernels import squared_distance
from admix.models.low_rank import principal_axes
from admix.models.mixture import Mixture
from admix.solvers.starts.partitions import (
    cluster_means,
    distinct_partitions,
    k_means,
    plus_plus,
    standardize,
)
from admix.solvers.starts.seeding import initialize_from_partition, memberships

_RUNS = 10
_MEDIAN_ROUNDS = 15
_REWEIGHTINGS = 2
_LEAST_VARIANCE_SHARE = 1e-6


def start_as_published(model: Mixture, problem: Problem) -> None:
    """k-means in the data's own units, and identity matrices."""
    x, weight = problem.filled_sample.double(), problem.sample.weights()
    labels = k_means(x - x.mean(0), weight, model.n_components, _RUNS, problem.rng("sia"), 100)[0]
    initialize_from_partition(model, problem.sample, labels)
    model.components.start_uncorrelated(torch.ones_like(x[0]), unit_loadings=True)


def start_alike(model: Mixture, problem: Problem, labels: Tensor) -> None:
    """The partition's weights and means, and its pooled variances for every component."""
    initialize_from_partition(model, problem.sample, labels)
    x, weight = problem.filled_sample.double(), problem.sample.weights()
    means = cluster_means(x, weight, labels[None], model.n_components)[0][0]
    variances = weight @ (x - means[labels]).square() / weight.sum()
    model.components.start_uncorrelated(
        variances.clamp_min(_LEAST_VARIANCE_SHARE * problem.profile.scale**2)
    )


def start_from_medians(model: Mixture, problem: Problem) -> None:
    """`start_alike` from k-medians on standardised columns, which far-out rows cannot capture."""
    k, weight = model.n_components, problem.sample.weights()
    x = standardize(problem.sample.x, weight)
    seeds = plus_plus(x, weight, k, _RUNS, problem.rng("sia"), torch.cdist)
    labels = min((_k_medians(x, weight, x[own]) for own in seeds), key=lambda found: found[0])[1]
    start_alike(model, problem, distinct_partitions(labels[None], k)[0])
    model.set_weights([1 / k] * k)


def spectral_partition(rows: Rows, k: int, problem: Problem) -> Tensor:
    """k-means on the k - 1 leading principal components of the standardised columns.

    It is repeated with each column scaled by the share of its spread that lies between the
    clusters, which quiets the columns that are only noise.
    """
    weight, rng = rows.weights(), problem.rng("sia")
    share = weight / weight.sum()
    x = view = standardize(rows.x, weight)
    for _ in range(1 + _REWEIGHTINGS):
        axes = principal_axes(view * share.sqrt()[:, None], min(k - 1, x.shape[1]))[1]
        labels = k_means(view @ axes, weight, k, _RUNS, rng)[:1]
        means, mass = cluster_means(x, share, labels, k)
        view = x * (mass[0] @ means[0].square()).sqrt()
    return distinct_partitions(labels, k)[0]


def _k_medians(x: Tensor, weight: Tensor, centers: Tensor) -> tuple[float, Tensor]:
    """The summed distance to the nearest centre, and the labels, after Weiszfeld's steps."""
    for _ in range(_MEDIAN_ROUNDS):
        squares, labels = squared_distance(x, centers).min(1)
        distance = squares.sqrt()
        cost = weight @ distance
        # A bound on the pull of near rows lets a centre leave the row that seeded it.
        pull = weight / distance.clamp_min(0.3 * cost / weight.sum() + 1e-150)
        shares = memberships(labels, len(centers)).T * pull
        mass = shares.sum(1, keepdim=True)
        centers = torch.where(mass > 0, shares @ x / mass, centers)
    return float(cost), labels
