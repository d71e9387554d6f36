"""The pass for rows in groups, each of which meets only some of the components.

Rows are sorted by group, and ``ends`` ``(groups,)`` says where each ends. ``neighbors``
``(groups, count)`` lists each group's components.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from admix.kernels import _native, _tensor
from admix.kernels._dispatch import choose_backend
from admix.kernels._types import Components, Moments

_BATCH_VALUES = 2**19  # of the copied parameters


def accumulate_nearby(
    x: Tensor,
    weight: Tensor | None,
    ends: Tensor,
    c: Components,
    neighbors: Tensor,
    temperature: float,
    backend: str,
) -> Moments:
    totals = _tensor.accumulate(x[:0], None, c, temperature)
    for rows, own_ends, index in _batches(x, ends, c, neighbors, backend):
        some, own = _among(c, index), None if weight is None else weight[rows]
        if own_ends is None:
            found = _tensor.accumulate(x[rows], own, some, temperature)
        else:
            found = _native.accumulate(x[rows], own, some, temperature, own_ends)
        totals.objective.add_(found.objective.sum())
        for total, part in zip(totals[1:], found[1:], strict=True):
            total.index_add_(0, index.flatten(), part.flatten(0, index.ndim - 1))
    return totals


def labels_nearby(
    x: Tensor, ends: Tensor, c: Components, neighbors: Tensor, backend: str
) -> Tensor:
    found = x.new_empty(len(x), dtype=torch.int64)
    for rows, own_ends, index in _batches(x, ends, c, neighbors, backend):
        if own_ends is None:
            found[rows] = index[_tensor.labels(x[rows], _among(c, index))]
        else:
            group = torch.repeat_interleave(own_ends.diff(prepend=own_ends.new_zeros(1)))
            found[rows] = index[group, _native.labels(x[rows], _among(c, index), own_ends)]
    return found


def _batches(
    x: Tensor, ends: Tensor, c: Components, neighbors: Tensor, backend: str
) -> Iterator[tuple[slice, Tensor | None, Tensor]]:
    """Many groups at a time for the compiled kernel, with their ends, and one for tensor ops."""
    is_native, bounds = choose_backend(backend, x.device) == "native", [0, *ends.tolist()]
    if bounds != sorted(bounds) or bounds[-1] != len(x) or len(ends) != len(neighbors):
        raise ValueError("The groups must cover the rows in order.")
    each = neighbors.shape[1] * x.shape[1] ** (1 if c.diagonal else 2)
    size = max(_BATCH_VALUES // each, 1) if is_native else 1
    for first in range(0, len(ends), size):
        groups = slice(first, min(first + size, len(ends)))
        rows = slice(bounds[groups.start], bounds[groups.stop])
        if rows.stop > rows.start and is_native:
            yield rows, ends[groups] - rows.start, neighbors[groups]
        elif rows.stop > rows.start:
            yield rows, None, neighbors[first]


def _among(c: Components, index: Tensor) -> Components:
    def taken(values: Tensor, *shape: int) -> Tensor:
        return (
            values.expand(len(c.loc), *shape)
            .index_select(0, index.flatten())
            .view(*index.shape, *shape)
        )

    d, df = c.loc.shape[1], None if c.df is None else taken(c.df)
    scale = taken(c.scale, d) if c.diagonal else taken(c.scale, d, d)
    return Components(taken(c.log_weights), taken(c.loc, d), scale, c.diagonal, df)
