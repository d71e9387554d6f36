"""The data pass of Gaussian and Student t mixtures, as tensor ops and as a fused CPU kernel."""

from admix.kernels._density import component_log_prob, squared_distances
from admix.kernels._dispatch import (
    accumulate,
    choose_backend,
    labels,
    log_density,
    responsibilities,
)
from admix.kernels._tensor import weighted_moments
from admix.kernels._types import Components, Moments

__all__ = [
    "Components",
    "Moments",
    "accumulate",
    "choose_backend",
    "component_log_prob",
    "labels",
    "log_density",
    "responsibilities",
    "squared_distances",
    "weighted_moments",
]
