"""How well clusters come back when the rows are resampled (Hennig 2007)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from admix.clustering.choosing import overlap
from admix.clustering.pool import Candidate
from admix.clustering.valleys import Landscape
from admix.passes.tally import adjusted_rand_index

_ELLIPSE_REFITS, _SHAPE_REFITS = 12, 6
_SOLID, _DOUBTFUL = 0.85, 0.6


def refit_ellipses(contenders: Sequence[Candidate], rng: np.random.Generator) -> list[np.ndarray]:
    """Labels from refits of the chosen fit and, in turn, of those that nearly were chosen.

    Fresh starts compete with each fit's own labels, which alone would keep any local optimum.
    """
    refits = []
    for number in range(_ELLIPSE_REFITS):
        fit = contenders[number % len(contenders)]
        resample = _resample(fit.pool.view.weight, rng)
        starts = [fit.labels, *(fit.pool.k_means(fit.k, resample, power) for power in (0, 0.5))]
        found = fit.pool.fit([replace(fit.plan, start=s, resample=resample) for s in starts])
        if found:
            refits.append(max(found, key=lambda refit: refit.log_likelihood).labels)
    return refits


def refit_shapes(
    finest: Candidate, k: int, deep: bool, rng: np.random.Generator
) -> list[np.ndarray]:
    """Labels from new landscapes, each cut into `k` clusters, or at its own deep valleys."""
    refits = []
    for _ in range(_SHAPE_REFITS):
        # Rows are dropped, not repeated: repeats would raise peaks of their own.
        kept = np.where(rng.random(len(finest.labels)) < 0.8, 1.0, 1e-3)
        landscape = Landscape(finest.pool, k, kept)
        cut = landscape.deep_cut() if deep else landscape.cuts()[min(k, landscape.finest.k)]
        refits.append(cut.cluster_of[landscape.finest.labels])
    return refits


def compare(
    labels: np.ndarray, k: int, refits: Sequence[np.ndarray], weight: np.ndarray
) -> tuple[float, np.ndarray]:
    """The mean adjusted Rand index, and each cluster's mean best Jaccard index."""
    agreement, jaccards = 0.0, np.zeros(k)
    for refit in refits:
        table = overlap(labels, refit, weight)
        union = table.sum(1, keepdims=True) + table.sum(0) - table
        jaccards[: len(table)] += (table / np.maximum(union, 1e-300)).max(1) / len(refits)
        agreement += adjusted_rand_index(table) / len(refits)
    return float(np.clip(agreement, -1, 1)), jaccards.clip(0, 1)


def verdict(jaccard: float) -> str:
    if jaccard >= _SOLID:
        return "solid"
    return "doubtful" if jaccard >= _DOUBTFUL else "not reproducible"


def _resample(weight: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The Bayesian bootstrap, with weights as repeats. It never empties a cluster."""
    return np.maximum(rng.gamma(weight) / weight, 1e-6)
