"""One look at all the data before fitting: checks, and the scales that make fits unit-free."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from admix.data.sampling import draw
from admix.data.source import Rows, Source
from admix.errors import InputError

_CHUNK_CELLS = 2**18
_RESOLUTION_ROWS = 1024


@dataclass(frozen=True)
class Profile:
    """Per-column facts, `(d,)` in float64, over all processes' observed, positively weighted rows."""

    n_rows: int
    total_weight: float
    mean: Tensor
    variance: Tensor
    minimum: Tensor
    maximum: Tensor
    resolution: Tensor  # the typical gap between neighbouring distinct values
    has_missing: bool
    dtype: torch.dtype
    cells: Tensor | None = None  # the widths that `Problem.with_cells` found

    @property
    def n_features(self) -> int:
        return len(self.mean)

    @property
    def is_constant(self) -> Tensor:
        return self.minimum == self.maximum

    @property
    def scale(self) -> Tensor:
        """Standard deviations, with 1 for constant columns."""
        return torch.where(self.is_constant, 1.0, self.variance.sqrt())

    def of_rows(self, n_rows: int, total_weight: float) -> "Profile":
        """The same scales, for a sample of the data."""
        return replace(self, n_rows=n_rows, total_weight=total_weight)

    def select(self, columns: list[int]) -> "Profile":
        fields = {
            name: value[columns] if isinstance(value, Tensor) else value
            for name, value in vars(self).items()
        }
        return Profile(**fields)  # type: ignore[arg-type]


class _Summary(NamedTuple):
    weight: Tensor
    mean: Tensor
    squares: Tensor
    minimum: Tensor
    maximum: Tensor
    has_missing: bool


def profile(source: Source) -> Profile:
    """Scan a source. Raises if it holds an infinite value, no rows or an empty column."""
    parts = _sparse_summaries(source) if source.is_sparse else _dense_summaries(source)
    local = [functools.reduce(_merge, parts)] if parts else []
    shared = source.peers.gather((source.n_rows, source.total_weight, local))
    n_rows, total_weight = (sum(entry[i] for entry in shared) for i in (0, 1))  # type: ignore[misc]
    if n_rows == 0:
        raise InputError("The data has 0 rows. Check that the input holds more than a header.")
    if total_weight == 0:
        raise InputError("All row weights are zero. Give at least one row a positive weight.")
    whole = functools.reduce(_merge, [part for entry in shared for part in entry[2]])
    for column in (whole.weight == 0).nonzero()[:1, 0].tolist():
        raise InputError(f"Every value in {source.column_name(column)} is missing. Drop it.")
    for column in (~whole.squares.isfinite()).nonzero()[:1, 0].tolist():
        raise InputError(
            f"The values in {source.column_name(column)} are too large to square. Rescale it."
        )
    variance = torch.where(whole.minimum < whole.maximum, whole.squares / whole.weight, 0.0)
    facts = (whole.mean, variance, whole.minimum, whole.maximum, _resolution(source, variance))
    mean, variance, minimum, maximum, resolution = (fact.to(source.device) for fact in facts)
    return Profile(
        n_rows,
        total_weight,
        mean,
        variance,
        minimum,
        maximum,
        resolution,
        whole.has_missing,
        source.dtype,
    )


def has_gaps(source: Source) -> bool:
    """`has_missing` for all of this process's rows."""
    found, first_row = False, 0
    for rows in source.chunks(sparse=True):
        found = has_missing(source, rows, first_row) or found
        first_row += len(rows.x)
    return found


def has_missing(source: Source, rows: Rows, first_row: int) -> bool:
    """Whether a chunk holds NaN. Raises on an infinite value, naming its row and column."""
    if (rows.x.values() if rows.x.is_sparse else rows.x).sum().isfinite():
        return False
    x = rows.x.to_dense()
    for row, column in x.isinf().nonzero()[:1].tolist():
        raise InputError(
            f"The value at {source.locate(first_row + row)}, {source.column_name(column)} is "
            f"{float(x[row, column])}. Replace infinity by a finite value, or by NaN (an empty "
            "cell) to treat it as missing."
        )
    return bool(x.isnan().any())


def _dense_summaries(source: Source) -> list[_Summary]:
    merged: list[_Summary] = []
    first_row = 0
    for rows in source.chunks(max(_CHUNK_CELLS // source.n_features, 16)):
        missing = has_missing(source, rows, first_row)
        first_row += len(rows.x)
        if rows.weight is not None:
            rows = rows.select(rows.weight > 0)
        part = _summarise(rows, missing)
        merged = [functools.reduce(_merge, [*merged, part._replace(has_missing=missing)])]
    return merged


def _summarise(rows: Rows, missing: bool) -> _Summary:
    x, weight = rows.x.double(), rows.weights()
    if len(x) == 0:
        zero = torch.zeros(x.shape[1], dtype=torch.float64)
        return _Summary(zero, zero, zero, zero + torch.inf, zero - torch.inf, False)
    if missing:
        observed = ~x.isnan()
        total = weight @ observed.double()
        mean = weight @ x.nan_to_num() / total.clamp_min(1e-300)
        squares = weight @ (x - mean).nan_to_num().square()
        low, high = x.nan_to_num(torch.inf).amin(0), x.nan_to_num(-torch.inf).amax(0)
    else:
        total = weight.sum().expand(x.shape[1])
        # Reducing along rows is many times faster when each column is contiguous.
        by_column = x.T.contiguous()
        low, high = by_column.amin(1), by_column.amax(1)
        mean = by_column @ weight / total
        squares = (by_column - mean[:, None]).square_() @ weight
    return _Summary(total.cpu(), mean.cpu(), squares.cpu(), low.cpu(), high.cpu(), False)


def _sparse_summaries(source: Source) -> list[_Summary]:
    parts = []
    for offset, block in zip(source.offsets.tolist(), source.blocks, strict=False):
        if not np.isfinite(block.data).all():
            return _dense_summaries(source)
        weight = np.ones(block.shape[0])
        if source.weight is not None:
            weight = source.weight[offset : offset + block.shape[0]].numpy()
        block, weight = block[weight > 0].astype(np.float64), weight[weight > 0]
        if len(weight):
            mean = block.T @ weight / weight.sum()
            squares = (block.power(2).T @ weight - weight.sum() * mean**2).clip(min=0)
            low, high = (bound(axis=0).toarray().ravel() for bound in (block.min, block.max))
            facts = (np.full_like(mean, weight.sum()), mean, squares, low, high)
            parts.append(_Summary._make([*map(torch.from_numpy, facts), False]))
    return parts


def _merge(a: _Summary, b: _Summary) -> _Summary:
    weight = a.weight + b.weight
    share = b.weight / weight.clamp_min(1e-300)
    gap = b.mean - a.mean
    return _Summary(
        weight,
        a.mean + share * gap,
        a.squares + b.squares + a.weight * share * gap * gap,
        torch.minimum(a.minimum, b.minimum),
        torch.maximum(a.maximum, b.maximum),
        a.has_missing or b.has_missing,
    )


def _resolution(source: Source, variance: Tensor) -> Tensor:
    size = max(min(_RESOLUTION_ROWS, 2**22 // source.n_features), 8)
    x = draw(source, size, np.random.default_rng(0)).x.double().cpu()
    fallback = torch.where(variance > 0, variance.sqrt(), 1.0)
    if len(x) < 2:
        return fallback
    gaps = torch.from_numpy(np.diff(np.sort(x.T.numpy(), axis=1), axis=1))
    typical = torch.where(gaps > 0, gaps, torch.nan).nanmedian(1).values
    return torch.where(typical.isnan(), fallback, typical)
