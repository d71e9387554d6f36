"""The data pass of Gaussian, Student t and discrete mixtures, as tensor ops and as a CPU kernel."""

from admix.kernels._density import component_log_prob, squared_distances
from admix.kernels._dispatch import (
    accumulate,
    choose_backend,
    labels,
    log_density,
    responsibilities,
)
from admix.kernels._partitions import (
    far_apart,
    k_means,
    nearest_center,
    squared_distance,
    ward_merges,
)
from admix.kernels._running import RunningMoments
from admix.kernels._small import (
    CompiledDiscrete,
    CompiledFits,
    CompiledGaussians,
    Ending,
    Stop,
    Stopping,
)
from admix.kernels._tensor import weighted_moments
from admix.kernels._terms import gaussian_terms
from admix.kernels._threads import respect_quota, survive_forks
from admix.kernels._types import Components, Discrete, Fused, Kind, Moments, MStep
from admix.kernels._wide import interpolating_objective

__all__ = [
    "CompiledDiscrete",
    "CompiledFits",
    "CompiledGaussians",
    "Components",
    "Discrete",
    "Ending",
    "Fused",
    "Kind",
    "MStep",
    "Moments",
    "RunningMoments",
    "Stop",
    "Stopping",
    "accumulate",
    "choose_backend",
    "component_log_prob",
    "far_apart",
    "gaussian_terms",
    "interpolating_objective",
    "k_means",
    "labels",
    "log_density",
    "nearest_center",
    "responsibilities",
    "squared_distance",
    "squared_distances",
    "ward_merges",
    "weighted_moments",
]

respect_quota()
survive_forks()
