"""First partitions of a sample: k-means and Ward's method, on several unit-free views of it."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from admix import kernels
from admix.models.statistics import per_mass

Divergence = Callable[[Tensor, Tensor], Tensor]  # rows (n, d), centres (m, d) -> (n, m)

_MAX_DIRECTIONS = 256
_WARD_ROWS = 1000
_LLOYD_ROUNDS = 10


def standardize(x: Tensor, weight: Tensor) -> Tensor:
    """Columns with weighted mean 0 and variance 1, in float64. Gaps and constant columns become 0."""
    x = x.double()
    share = weight[:, None] * ~x.isnan()
    share = share / share.sum(0).clamp_min(1e-300)
    shifted = x - x.nanmedian(0).values
    centered = (shifted - (share * shifted.nan_to_num()).sum(0)).nan_to_num()
    return centered / (share * centered.square()).sum(0).sqrt().clamp_min(1e-300)


def views(x: Tensor, weight: Tensor) -> list[Tensor]:
    """The rows standardised, half-whitened, with tails pulled in, and whitened."""
    standard = standardize(x, weight)
    scores, spread = _principal_components(standard, weight / weight.sum())
    deviation = standard - standard.median(0).values
    typical = deviation.abs().median(0).values
    tamed = standardize(torch.asinh(deviation / torch.where(typical > 0, typical, 1.0)), weight)
    if tamed.shape[1] > _MAX_DIRECTIONS:
        tamed = _principal_components(tamed, weight / weight.sum())[0]
    return [scores, scores / spread.sqrt(), tamed, scores / spread]


def plus_plus(
    x: Tensor,
    weight: Tensor,
    k: int,
    runs: int,
    rng: np.random.Generator,
    divergence: Divergence = kernels.squared_distance,
) -> Tensor:
    """Greedy k-means++: for each run, the indices `(runs, k)` of rows that lie far apart."""
    return kernels.far_apart(x, weight, _draws(k, runs, rng), divergence)


def _draws(k: int, runs: int, rng: np.random.Generator) -> np.ndarray:
    return rng.random((k, runs, 2 + int(math.log(k))))


def nearest_center(x: Tensor, centers: Tensor, divergence: Divergence | None = None) -> Tensor:
    """Labels `(runs, n)` for centres `(runs, k, d)`."""
    if divergence is not None:
        return torch.stack([divergence(x, own).argmin(1) for own in centers])
    return kernels.nearest_center(x, centers)


def k_means(
    x: Tensor,
    weight: Tensor,
    k: int,
    runs: int,
    rng: np.random.Generator,
    rounds: int = _LLOYD_ROUNDS,
) -> Tensor:
    """Labels `(runs, n)`, tightest first."""
    return kernels.k_means(x, weight, _draws(k, runs, rng), rounds)


def bregman_k_means(
    x: Tensor, weight: Tensor, k: int, runs: int, rng: np.random.Generator, divergence: Divergence
) -> Tensor:
    """Labels `(runs, n)`. A cluster's mean is its best centre under any Bregman divergence."""
    centers = x[plus_plus(x, weight, k, runs, rng, divergence)]
    for _ in range(_LLOYD_ROUNDS // 2):
        means, mass = cluster_means(x, weight, nearest_center(x, centers, divergence), k)
        centers = torch.where(mass[..., None] > 0, means, centers)
    return nearest_center(x, centers, divergence)


class WardTrees:
    """Ward's hierarchy of some of the rows of each view, built once and cut at any k."""

    def __init__(self, views: Sequence[Tensor], rng: np.random.Generator) -> None:
        self.views = self.leaves = views
        if (n := len(views[0])) > _WARD_ROWS:
            self.leaves = [
                x[torch.from_numpy(rng.choice(n, _WARD_ROWS, replace=False))] for x in views
            ]
        self.merges = kernels.ward_merges(self.leaves)

    def cut(self, k: int) -> Tensor:
        """Labels `(views, n)`."""
        count, n = len(self.views), len(self.leaves[0])
        # All views' leaves are numbered in one run, and each points to the leaf that absorbed it.
        kept, absorbed = self.merges[:, : max(n - k, 0)].T + n * np.arange(count)
        root = np.arange(count * n)
        root[absorbed] = kept
        while ((higher := root[root]) != root).any():
            root = higher
        numbers = (root == np.arange(count * n)).reshape(count, n).cumsum(1).ravel() - 1
        labels = torch.from_numpy(numbers[root].reshape(count, n)).to(self.views[0].device)
        if self.leaves is self.views:
            return labels
        return torch.cat(
            [
                nearest_center(x, cluster_means(leaves, x.new_ones(n), own[None], k)[0])
                for x, leaves, own in zip(self.views, self.leaves, labels, strict=True)
            ]
        )


def cluster_means(x: Tensor, weight: Tensor, labels: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Means `(runs, k, d)` and masses `(runs, k)` for labels `(runs, n)`."""
    mass = weight.new_zeros(len(labels), k).scatter_add_(1, labels, weight.expand_as(labels))
    weighted = x * weight[:, None]
    sums = torch.stack([x.new_zeros(k, x.shape[1]).index_add_(0, own, weighted) for own in labels])
    return per_mass(sums, mass), mass


def distinct_partitions(labels: Tensor, k: int) -> Tensor:
    """Drop repeats, and number each partition's clusters by their rows' mean position.

    The sample is sorted, so clusters come out in about the order of the first column.
    """
    runs, n = labels.shape
    cells = labels.cpu().numpy() + k * np.arange(runs)[:, None]
    sizes = np.bincount(cells.ravel(), minlength=runs * k).clip(1)
    middles = np.bincount(cells.ravel(), np.tile(np.arange(n, dtype=float), runs), runs * k) / sizes
    renumbered = middles.reshape(runs, k).argsort(kind="stable").argsort().ravel()[cells]
    first = {row.tobytes(): row for row in renumbered}
    return torch.from_numpy(np.stack(list(first.values()))).to(labels.device)


def _principal_components(x: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """Scores along the directions in which centred rows vary, and their standard deviations."""
    if x.shape[1] > _MAX_DIRECTIONS:
        # Subspace iteration, from fixed random directions, never forms d x d.
        size = min(len(x), _MAX_DIRECTIONS)
        mixed = torch.from_numpy(np.random.default_rng(0).standard_normal((len(x), size))).to(x)
        for _ in range(3):
            basis = torch.linalg.qr(x.T @ mixed).Q
            mixed = x @ basis
        x = mixed
    variances, axes = torch.linalg.eigh((x.T * share) @ x)
    kept = variances >= 1e-10 * variances[-1]
    return x @ axes[:, kept], variances[kept].clamp_min(1e-300).sqrt()
