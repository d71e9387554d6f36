"""Coresets: a few weighted rows that stand for many (Lucic et al. 2017)."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from admix.data.peers import Peers
from admix.data.profile import profile
from admix.data.sampling import draw
from admix.data.source import Rows, Source, concatenate
from admix.errors import InputError
from admix.passes.chunks import map_rows

_SEEDING_ROWS = 20_000


def coreset(source: Source, n_components: int, size: int, rng: np.random.Generator) -> Rows:
    """At most `size` of this process's rows, weighted so that sums over them are unbiased."""
    if size < 1 or n_components < 1:
        raise InputError(f"A coreset needs a positive size and K, not {size} and {n_components}.")
    source = source.replace(peers=Peers())
    weight = np.ones(source.n_rows) if source.weight is None else source.weight.numpy()
    if source.n_rows == 0:
        rows = source.take(np.arange(0))
        return rows._replace(weight=rows.weights())
    distance, cell = _nearest_seeds(source, n_components, rng)
    if np.count_nonzero(weight) <= size:
        index = np.flatnonzero(weight)
        kept = weight[index]
    else:
        odds = weight * sensitivity(distance, cell, weight, n_components)
        chance = odds / odds.sum()
        index, times = np.unique(rng.choice(len(chance), size, p=chance), return_counts=True)
        kept = weight[index] * times / (size * chance[index])
    rows = source.take(index)
    return rows._replace(weight=torch.from_numpy(kept).to(rows.x.device))


def merge_coresets(
    coresets: Sequence[Rows], n_components: int, size: int, rng: np.random.Generator
) -> Rows:
    """Join coresets two at a time, compressing each union to `size` rows, until one is left."""
    level = list(coresets)
    while len(level) > 1:
        pairs = [level[start : start + 2] for start in range(0, len(level), 2)]
        level = [coreset(Source.of(concatenate(pair)), n_components, size, rng) for pair in pairs]
    return level[0]


def sensitivity(
    distance: np.ndarray, cell: np.ndarray, weight: np.ndarray, n_components: int
) -> np.ndarray:
    """s = a D + (2a F_j + 2F) / W_j, with a = 16 (log2 K + 2).

    D is a row's squared distance to its seed. Over that seed's cell, F_j sums weight * D and W_j
    the weights. F sums all F_j.
    """
    a = 16 * (math.log2(n_components) + 2)
    spread, mass = np.bincount(cell, weight * distance), np.bincount(cell, weight)
    total = spread.sum() or 1.0  # Rows that all sit on seeds are drawn evenly by cell.
    return a * distance + (2 * (a * spread + total) / np.where(mass > 0, mass, np.inf))[cell]


def _nearest_seeds(
    source: Source, n_seeds: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's squared distance to the nearest k-means++ seed, and that seed's number."""
    facts = profile(source)

    def standardized(rows: Rows) -> Tensor:
        return ((rows.x.double() - facts.mean) / facts.scale).nan_to_num()

    sample = draw(source, _SEEDING_ROWS, rng)
    x, weight = standardized(sample), sample.weights()
    chosen: list[int] = []
    nearest, odds = torch.full_like(weight, torch.inf), weight
    while len(chosen) < n_seeds and odds.any():
        chosen.append(int(rng.choice(len(x), p=(odds / odds.sum()).cpu().numpy())))
        nearest = nearest.minimum((x - x[chosen[-1]]).square().sum(1))
        odds = weight * nearest

    def nearest_seed(rows: Rows) -> Tensor:
        distance, cell = torch.cdist(standardized(rows), x[chosen]).min(1)
        return torch.stack([distance.square(), cell], 1)

    squares, cell = map_rows(source, max(source.n_features, n_seeds), nearest_seed).numpy().T
    return squares, cell.astype(np.int64)
