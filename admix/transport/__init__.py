"""Optimal transport between Gaussian mixtures: divergences, barycentres and reduction."""

from admix.transport.divergences import median_mixture, transport_divergence, w1_distance
from admix.transport.reduction import Reduction, barycenter, pool, reduce_mixture

__all__ = [
    "Reduction",
    "barycenter",
    "median_mixture",
    "pool",
    "reduce_mixture",
    "transport_divergence",
    "w1_distance",
]
