"""How rows are cut up for a family, and checked against it."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from admix import kernels
from admix.data.source import Rows, Source
from admix.errors import InputError
from admix.models.family import Expectation, Family
from admix.models.incomplete import most_gaps
from admix.models.mixture import Mixture

_PIECE_CELLS = 2**20
_BYTES_AT_CPU_SIZES = 2**23
_FEWEST_TO_SET_APART = 256  # regular rows that repay a call of their own


def scaled(size: int, source: Source) -> int:
    """A size that suits a CPU's cache, as it suits the source's device."""
    if source.device.type == "cpu":
        return size
    return max(size * kernels.chunk_bytes(source.device) // _BYTES_AT_CPU_SIZES, 1)


def chunks_for(family: Family, source: Source, missing: bool) -> Iterator[Rows]:
    """Chunks that suit the family's `expect` and `log_prob`."""
    most = scaled(family.chunk_rows, source)
    if not missing:
        yield from source.chunks(most, sparse=family.accepts_sparse)
        return
    # For each component, a row needs a vector, and a matrix as wide as its gaps.
    budget = scaled(_PIECE_CELLS, source) // family.n_components
    for rows in source.chunks(min(most, max(budget // family.n_features, 16))):
        size = max(budget // max(most_gaps(~rows.x.isnan()), 1) ** 2, 16)
        yield from (rows.select(slice(at, at + size)) for at in range(0, len(rows.x), size))


def split_irregular(rows: Rows) -> tuple[Tensor, Tensor] | None:
    """Indices of the rows without gaps or known labels, and of the others; None if they are few."""
    irregular = (rows.x @ rows.x.new_ones(rows.x.shape[1])).isnan()
    if rows.known is not None:
        irregular |= rows.known >= 0
    regular = irregular.logical_not().nonzero()[:, 0]
    return (regular, irregular.nonzero()[:, 0]) if len(regular) >= _FEWEST_TO_SET_APART else None


def expect(family: Family, x: Tensor, missing: bool) -> Expectation:
    return family.over_cells(family.expect_incomplete(x) if missing else family.expect(x), x)


def pieces(
    model: Mixture,
    source: Source,
    missing: bool,
    *,
    can_fuse: bool,
    takes_gaps: bool = False,
    is_copied: bool = False,
) -> Iterator[tuple[Rows, bool]]:
    """All rows in any order, and whether each piece goes through the fused pass."""
    family, is_regular = model.components, (takes_gaps or not missing) and source.known is None
    size = max(scaled(_PIECE_CELLS, source) // source.n_features, 16)
    if source.n_rows == 0:
        # A process without rows still owes the others zeros of the right shapes.
        nothing = torch.empty(0, source.n_features, dtype=source.dtype, device=source.device)
        terms = None if source.covariates is None else source.covariates.to(source.device)
        yield Rows(nothing, covariates=terms), can_fuse and is_regular
    if not can_fuse:
        yield from ((rows, False) for rows in chunks_for(family, source, missing))
    elif is_regular:
        yield from ((rows, True) for rows in source.chunks(size if is_copied else None))
    else:
        for rows in source.chunks(size):
            if (parts := split_irregular(rows)) is not None:
                yield rows.select(parts[0]), True
                rows = rows.select(parts[1])
            yield from ((part, False) for part in chunks_for(family, Source.of(rows), missing))


def map_rows(source: Source, width: int, of: Callable[[Rows], Tensor]) -> Tensor:
    """A result for each row, on the CPU, from a function that needs `width` cells a row."""
    return torch.cat([of(rows).cpu() for rows in source.chunks(max(_PIECE_CELLS // width, 1))])


def check_support(family: Family, source: Source) -> None:
    """Raise if a cell lies outside the family's support, naming its row and column."""
    if type(family).in_support is Family.in_support:
        return
    if family.accepts_sparse and source.is_sparse:
        # Such families treat all columns alike, so the stored values can be checked on their own.
        stored = (family.in_support(rows.x.values()) for rows in source.chunks(sparse=True))
        if all(inside is None or inside.all() for inside in stored):
            return
    first_row = 0
    for rows in source.chunks(max(2**20 // source.n_features, 1)):
        inside = family.in_support(rows.x)
        if inside is None:
            return
        for row, column in (~inside & ~rows.x.isnan()).nonzero()[:1].tolist():
            raise InputError(
                f"The value at {source.locate(first_row + row)}, {source.column_name(column)} is "
                f"{float(rows.x[row, column]):g}, but the {family.label} family takes "
                f"{family.describe_support(column)}. Correct the value or choose another family."
            )
        first_row += len(rows.x)
