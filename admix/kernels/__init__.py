"""The data pass of Gaussian, Student t and discrete mixtures, as tensor ops and as a CPU kernel."""

from admix.kernels._density import component_log_prob, squared_distances
from admix.kernels._device import chunk_bytes, in_shrinking_chunks, spare_bytes, with_own_settings
from admix.kernels._dispatch import (
    accumulate,
    choose_backend,
    labels,
    log_density,
    responsibilities,
)
from admix.kernels._native import needs_float64
from admix.kernels._nearby import accumulate_nearby, labels_nearby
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
    "accumulate_nearby",
    "choose_backend",
    "chunk_bytes",
    "component_log_prob",
    "far_apart",
    "gaussian_terms",
    "in_shrinking_chunks",
    "interpolating_objective",
    "k_means",
    "labels",
    "labels_nearby",
    "log_density",
    "nearest_center",
    "needs_float64",
    "responsibilities",
    "spare_bytes",
    "squared_distance",
    "squared_distances",
    "ward_merges",
    "weighted_moments",
    "with_own_settings",
]

respect_quota()
survive_forks()
