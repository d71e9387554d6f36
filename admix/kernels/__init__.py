"""The data pass of Gaussian and Student t mixtures, as tensor ops and as a fused CPU kernel."""

from admix.kernels._density import component_log_prob, squared_distances
from admix.kernels._dispatch import (
    accumulate,
    choose_backend,
    labels,
    log_density,
    responsibilities,
)
from admix.kernels._k_means import lloyd, nearest_center
from admix.kernels._running import RunningMoments
from admix.kernels._tensor import weighted_moments
from admix.kernels._terms import gaussian_terms
from admix.kernels._types import Components, Moments, MStep

__all__ = [
    "Components",
    "MStep",
    "Moments",
    "RunningMoments",
    "accumulate",
    "choose_backend",
    "component_log_prob",
    "gaussian_terms",
    "labels",
    "lloyd",
    "log_density",
    "nearest_center",
    "responsibilities",
    "squared_distances",
    "weighted_moments",
]
