"""Component densities as plain, differentiable tensor ops."""

import math

import torch
from torch import Tensor

from admix.kernels._device import chunk_bytes
from admix.kernels._types import Components

_CPU_CHUNK_BYTES = 2**21


def chunk_rows(x: Tensor, values_per_row: int, at_least: int = 1) -> int:
    """How many rows to take at once, so that the temporaries stay in cache."""
    on_cpu = x.device.type == "cpu"
    budget = _CPU_CHUNK_BYTES * torch.get_num_threads() if on_cpu else chunk_bytes(x.device)
    return max(at_least, budget // (x.element_size() * max(1, values_per_row)))


def inverse_scale(scale: Tensor, diagonal: bool) -> Tensor:
    """The map that whitens ``x - loc``, in the precision of ``scale``."""
    if diagonal:
        return scale.reciprocal()
    identity = torch.eye(scale.shape[-1], dtype=scale.dtype, device=scale.device)
    return torch.linalg.solve_triangular(scale, identity, upper=False)


def offsets(x: Tensor, loc: Tensor) -> Tensor:
    """``x - loc`` as ``(..., k, d, n)``: with rows last, ops vectorise however small d is."""
    return x.mT.contiguous() - loc.unsqueeze(-1)


def _whitened_norms(offset: Tensor, inverse: Tensor, diagonal: bool) -> Tensor:
    white = offset * inverse.unsqueeze(-1) if diagonal else inverse @ offset
    return (white * white).sum(-2)


def log_normaliser(components: Components) -> Tensor:
    """The log density of each component at its own centre, ``(..., k)``."""
    loc, scale, df = components.loc, components.scale, components.df
    d = loc.shape[-1]
    pivots = scale.expand_as(loc) if components.diagonal else scale.diagonal(dim1=-2, dim2=-1)
    half_log_det = pivots.log().sum(-1)
    if df is None:
        return -half_log_det - 0.5 * d * math.log(2 * math.pi)
    gamma_ratio = torch.lgamma(0.5 * (df + d)) - torch.lgamma(0.5 * df)
    return gamma_ratio - 0.5 * d * torch.log(math.pi * df) - half_log_det


def squared_distances(x: Tensor, loc: Tensor, scale: Tensor, diagonal: bool) -> Tensor:
    """Squared Mahalanobis distances ``(..., n, k)`` in the dtype of ``x``; differentiable."""
    inverse = inverse_scale(scale, diagonal).to(x.dtype)
    loc = loc.to(x.dtype)
    chunks = x.split(chunk_rows(x, loc.numel(), at_least=16))
    parts = [_whitened_norms(offsets(chunk, loc), inverse, diagonal) for chunk in chunks]
    return (parts[0] if len(parts) == 1 else torch.cat(parts, -1)).mT


def component_log_prob(x: Tensor, components: Components) -> Tensor:
    """Log densities ``(..., n, k)``, without the mixture weights; differentiable."""
    distances = squared_distances(x, components.loc, components.scale, components.diagonal)
    peak = log_normaliser(components).to(x.dtype).unsqueeze(-2)
    if components.df is None:
        return peak - 0.5 * distances
    df = components.df.to(x.dtype).unsqueeze(-2)
    return peak - 0.5 * (df + x.shape[-1]) * torch.log1p(distances / df)
