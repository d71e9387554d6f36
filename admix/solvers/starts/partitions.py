"""First partitions of a sample: k-means and Ward's method, on several unit-free views of it."""

import math
from collections.abc import Callable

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


def squared_distance(x: Tensor, centers: Tensor) -> Tensor:
    lengths = x.square().sum(1, keepdim=True) + centers.square().sum(1)
    return torch.addmm(lengths, x, centers.T, alpha=-2).clamp_(min=0)


def plus_plus(
    x: Tensor,
    weight: Tensor,
    k: int,
    runs: int,
    rng: np.random.Generator,
    divergence: Divergence = squared_distance,
) -> Tensor:
    """Greedy k-means++: for each run, the indices `(runs, k)` of rows that lie far apart."""
    trials = 2 + int(math.log(k))
    draws = torch.from_numpy(rng.random((k, runs, trials))).to(x.device)
    nearest = x.new_full((runs, len(x)), torch.inf)
    odds, each, chosen = weight.expand(runs, -1), torch.arange(runs, device=x.device), []
    for step, uniform in enumerate(draws):
        running = odds.cumsum(1)
        tried = torch.searchsorted(running, uniform[:, : trials if step else 1] * running[:, -1:])
        tried.clamp_(max=len(x) - 1)
        reach = divergence(x, x[tried.flatten()]).T.reshape(runs, -1, len(x)).clamp(0, 1e250)
        reach = torch.minimum(reach, nearest[:, None])
        best = (reach @ weight).argmin(1)
        nearest = reach[each, best]
        odds = nearest * weight
        chosen.append(tried[each, best])
    return torch.stack(chosen, 1)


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
    return kernels.lloyd(x, weight, x[plus_plus(x, weight, k, runs, rng)], rounds)


def bregman_k_means(
    x: Tensor, weight: Tensor, k: int, runs: int, rng: np.random.Generator, divergence: Divergence
) -> Tensor:
    """Labels `(runs, n)`. A cluster's mean is its best centre under any Bregman divergence."""
    centers = x[plus_plus(x, weight, k, runs, rng, divergence)]
    for _ in range(_LLOYD_ROUNDS // 2):
        means, mass = cluster_means(x, weight, nearest_center(x, centers, divergence), k)
        centers = torch.where(mass[..., None] > 0, means, centers)
    return nearest_center(x, centers, divergence)


class WardTree:
    """Ward's hierarchy of some of the rows, built once and cut at any k."""

    def __init__(self, x: Tensor, rng: np.random.Generator) -> None:
        from scipy.cluster.hierarchy import ward

        self.x = self.leaves = x
        if len(x) > _WARD_ROWS:
            self.leaves = x[torch.from_numpy(rng.choice(len(x), _WARD_ROWS, replace=False))]
        self.merges = ward(torch.pdist(self.leaves.cpu()).numpy())

    def cut(self, k: int) -> Tensor:
        """Labels `(1, n)`."""
        from scipy.cluster.hierarchy import fcluster

        labels = torch.from_numpy(fcluster(self.merges, k, "maxclust") - 1).to(self.x.device).long()
        if self.leaves is self.x:
            return labels[None]
        centers = cluster_means(self.leaves, self.x.new_ones(len(labels)), labels[None], k)[0]
        return nearest_center(self.x, centers)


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
    position = torch.arange(labels.shape[1], dtype=torch.float64, device=labels.device)
    middles = cluster_means(position[:, None], torch.ones_like(position), labels, k)[0][..., 0]
    renumbered = middles.argsort(dim=1, stable=True).argsort(1).gather(1, labels)
    first: dict[bytes, int] = {}
    for index, row in enumerate(renumbered.cpu().numpy()):
        first.setdefault(row.tobytes(), index)
    return renumbered[list(first.values())]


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
