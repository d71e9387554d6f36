"""Rows of data, in memory or mapped from disk, read in chunks or by index."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from admix import kernels
from admix.data.objects import as_numbers
from admix.data.peers import Peers
from admix.errors import InputError

# Blocks that need converting are converted this many cells at a time.
_CONVERTED_CELLS = 2**21


class _Parts(NamedTuple):
    x: Tensor  # (n, d); NaN marks a missing value
    weight: Tensor | None = None  # (n,), float64
    known: Tensor | None = None  # (n,): the row's component, or -1
    covariates: Tensor | None = None  # (n, c), float64: what the weights depend on


class Rows(_Parts):
    """A chunk of data. It unpacks as `x, weight, known`, and `rows[:]` has the covariates too."""

    __slots__ = ()

    def __iter__(self) -> Iterator[Any]:
        return iter(self[:3])

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self[:]

    def _replace(self, **changes: Any) -> "Rows":
        kept: dict[str, Any] = dict(zip(self._fields, self[:], strict=True))
        return Rows(**kept | changes)

    def weights(self) -> Tensor:
        """The row weights, ones if there are none."""
        if self.weight is not None:
            return self.weight
        return torch.ones(len(self.x), dtype=torch.float64, device=self.x.device)

    def select(self, index: Tensor | slice) -> "Rows":
        rest = [None if part is None else part[index] for part in self[1:]]
        if isinstance(index, Tensor) and index.dtype == torch.int64:
            # This copies whole rows, several times faster than indexing does.
            return Rows(self.x.index_select(0, index), *rest)
        return Rows(self.x[index], *rest)


def concatenate(parts: Sequence[Rows]) -> Rows:
    columns = zip(*(rows[:] for rows in parts), strict=True)
    return Rows._make(None if column[0] is None else torch.cat(column) for column in columns)


def share_memory(array: np.ndarray) -> Tensor:
    """View an array as a tensor. Read-only ones are fine, since admix never writes to data."""
    if not array.dtype.isnative or any(stride < 0 for stride in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return torch.from_numpy(array)


class Source:
    """Blocks of rows: tensors, arrays, memory maps or SciPy CSR matrices, all `(rows, d)`.

    Blocks are not copied. With several processes, a source holds this process's rows and
    `peers` reaches the rest. `locate` words a row number for messages. Without `is_ordered`, the
    rows came in an order that the user cannot know.
    """

    _uploaded: Sequence[tuple[Tensor, Tensor]] = ()  # per-row values, here and on the accelerator

    def __init__(
        self,
        blocks: Sequence[Any],
        *,
        weight: Any = None,
        known: Any = None,
        covariates: Tensor | None = None,
        columns: Sequence[str] | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        peers: Peers | None = None,
        chunk_rows: int | None = None,
        locate: Callable[[int], str] = "row {}".format,
        is_ordered: bool = True,
    ) -> None:
        self.blocks = list(blocks)
        self.offsets = np.cumsum([0] + [block.shape[0] for block in self.blocks])
        self.n_rows = int(self.offsets[-1])
        self.n_features = int(self.blocks[0].shape[1])
        self.columns = None if columns is None else list(columns)
        single = all(str(block.dtype).endswith("float32") for block in self.blocks)
        self.dtype = dtype or (torch.float32 if single else torch.float64)
        first = self.blocks[0]
        self.device = torch.device(device or (first.device if isinstance(first, Tensor) else "cpu"))
        self.peers = peers or Peers()
        self.chunk_rows = chunk_rows
        self.locate = locate
        self.is_ordered = is_ordered
        self.covariates = None if covariates is None else covariates.cpu()
        self.terms: list[str] | None = None  # the covariates' names
        self.weight = None if weight is None else self._checked_weight(weight)
        self.known = None if known is None else self._per_row(known, "known_labels").long()

    @classmethod
    def of(cls, rows: Rows) -> "Source":
        """A source over rows that this process holds alone."""
        return cls([rows.x], weight=rows.weight, known=rows.known, covariates=rows.covariates)

    def replace(self, **changes: Any) -> "Source":
        """The same rows with other attributes, such as `dtype`, `device` or `peers`."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def with_columns(self, kept: list[int]) -> "Source":
        """Some of the columns, which are copied only as they are read."""
        if kept == list(range(self.n_features)):
            return self
        return self.replace(
            blocks=[_SomeColumns(block, kept) for block in self.blocks],
            n_features=len(kept),
            columns=None if self.columns is None else [self.columns[j] for j in kept],
        )

    def between(self, start: int, stop: int) -> "Source":
        """A stretch of the rows, without copying them."""
        ends = zip(self.blocks, self.offsets, self.offsets[1:], strict=False)
        blocks = [
            block[max(start - low, 0) : stop - low]
            for block, low, high in ends
            if low < stop and start < high
        ]
        parts = {name: getattr(self, name) for name in ("weight", "known", "covariates")}
        return self.replace(
            blocks=blocks,
            offsets=np.cumsum([0] + [block.shape[0] for block in blocks]),
            n_rows=stop - start,
            locate=lambda row: self.locate(start + row),
            **{name: part[start:stop] for name, part in parts.items() if part is not None},
        )

    def reweighted(self, factors: Any) -> "Source":
        weight = self._checked_weight(factors)
        return self.replace(weight=weight if self.weight is None else weight * self.weight)

    def resident(self) -> "Source":
        """Put what fits on an accelerator once, so that passes do not copy it again."""
        if self.device.type == "cpu":
            return self
        room, blocks, uploaded = kernels.spare_bytes(self.device), [], []
        for part in self.weight, self.known, self.covariates:
            if part is not None and (room := room - part.nbytes) > 0:
                uploaded.append((part, self._uploaded_or(part).to(self.device)))
        for block in self.blocks:
            size = block.shape[0] * self.n_features * self.dtype.itemsize
            is_moved = not (_is_sparse(block) or self._is_ready(block)) and size < room
            blocks.append(self._uploaded_block(block) if is_moved else block)
            room -= size * is_moved
        return self.replace(blocks=blocks, _uploaded=uploaded)

    def _uploaded_block(self, block: Any) -> Tensor:
        whole = torch.empty(tuple(block.shape), dtype=self.dtype, device=self.device)
        step = max(_CONVERTED_CELLS // self.n_features, 1)
        for start in range(0, len(whole), step):
            whole[start : start + step] = self._tensor(block[start : start + step])
        return whole

    def _uploaded_or(self, part: Tensor) -> Tensor:
        return next((there for here, there in self._uploaded if here is part), part)

    def check_order(self, what: str) -> None:
        """Refuse to take or give a value per row, if nobody can tell which row is which."""
        if not self.is_ordered:
            raise InputError(
                f"The DataLoader's sampler draws rows at random, so {what} cannot be matched to "
                "them. Give the data set itself, or torch.utils.data.Subset(dataset, indices)."
            )

    def column_name(self, index: int) -> str:
        return f"column {index}" if self.columns is None else f"column {self.columns[index]!r}"

    @property
    def term_names(self) -> list[str]:
        count = 0 if self.covariates is None else self.covariates.shape[1]
        return self.terms or [f"covariate {j}" for j in range(count)]

    @property
    def total_weight(self) -> float:
        """Of this process's rows."""
        return float(self.n_rows if self.weight is None else self.weight.sum())

    @property
    def is_sparse(self) -> bool:
        return all(_is_sparse(block) for block in self.blocks)

    def chunks(self, max_rows: int | None = None, *, sparse: bool = False) -> Iterator[Rows]:
        """This process's rows in order. With `sparse`, sparse blocks come as sparse tensors."""
        for offset, block in zip(self.offsets.tolist(), self.blocks, strict=False):
            size = block.shape[0]
            step = min(max_rows or size, self.chunk_rows or size)
            if not (self._is_ready(block) or (sparse and _is_sparse(block))):
                step = min(step, self._converted_cells // max(self.n_features, 1))
            for start in range(0, size, max(step, 1)):
                stop = min(start + max(step, 1), size)
                x = self._tensor(block[start:stop], sparse)
                yield self._rows(x, slice(offset + start, offset + stop))

    def in_one_piece(self) -> Rows | None:
        """This process's rows, if that takes no copy or only a small one."""
        if len(self.blocks) == 1 and self._is_ready(self.blocks[0]) and self.chunk_rows is None:
            return self._rows(self._tensor(self.blocks[0]), slice(None))
        is_small = self.n_rows * self.n_features <= _CONVERTED_CELLS and self.chunk_rows is None
        return self.take(np.arange(self.n_rows)) if is_small else None

    def take(self, index: np.ndarray) -> Rows:
        """This process's rows at `index`, which must ascend if there are several blocks."""
        cuts = np.searchsorted(index, self.offsets) if len(self.blocks) > 1 else [0, len(index)]
        parts = []
        for number, block in enumerate(self.blocks):
            inside = index[cuts[number] : cuts[number + 1]] - self.offsets[number]
            if self._is_ready(block):
                whole = self._tensor(block)
                parts.append(whole.index_select(0, torch.from_numpy(inside).to(whole.device)))
            else:
                parts.append(self._tensor(block[inside]))
        return self._rows(
            parts[0] if len(parts) == 1 else torch.cat(parts), torch.from_numpy(index)
        )

    def _rows(self, x: Tensor, index: Tensor | slice) -> Rows:
        rest = self.weight, self.known, self.covariates
        return Rows(
            x,
            *(
                None if part is None else self._uploaded_or(part)[index].to(self.device)
                for part in rest
            ),
        )

    @property
    def _converted_cells(self) -> int:
        if self.device.type == "cpu":
            return _CONVERTED_CELLS
        return min(kernels.chunk_bytes(self.device) // 8, 8 * _CONVERTED_CELLS)

    def _is_ready(self, block: Any) -> bool:
        if isinstance(block, Tensor):
            return block.dtype == self.dtype and block.device == self.device
        return (
            isinstance(block, np.ndarray)
            and self.device.type == "cpu"
            and block.flags.c_contiguous
            and block.dtype == (np.float32 if self.dtype == torch.float32 else np.float64)
        )

    def _tensor(self, block: Any, sparse: bool = False) -> Tensor:
        if _is_sparse(block) and sparse:
            cells = block.tocoo()
            index = torch.from_numpy(np.stack([cells.row, cells.col]).astype(np.int64))
            values = torch.from_numpy(cells.data.astype(np.float64))
            x = torch.sparse_coo_tensor(index, values, cells.shape, check_invariants=False)
            return x.coalesce().to(self.device, self.dtype)
        if not isinstance(block, Tensor):
            dense = block.toarray() if _is_sparse(block) else block
            wanted = np.float32 if self.dtype == torch.float32 else np.float64
            block = share_memory(np.ascontiguousarray(dense, dtype=wanted))
        return block.to(self.device, self.dtype)

    def _per_row(self, values: Any, name: str) -> Tensor:
        self.check_order(name)
        if not isinstance(values, Tensor):
            array = as_numbers(np.asarray(values))
            if array.dtype.kind not in "biuf":
                raise InputError(f"{name} must hold numbers, not {array.dtype} values.")
            values = share_memory(array)
        if values.shape != (self.n_rows,):
            raise InputError(
                f"{name} has shape {tuple(values.shape)}, but there are {self.n_rows} rows. "
                "Give one value per row."
            )
        return values.detach().cpu()

    def _checked_weight(self, values: Any) -> Tensor:
        if np.isscalar(values):
            values = np.full(self.n_rows, values)
        weight = self._per_row(values, "sample_weight").double()
        bad = ~((weight >= 0) & (weight < torch.inf))
        if bad.any():
            row = int(bad.nonzero()[0])
            raise InputError(
                f"The weight of {self.locate(row)} is {float(weight[row])}. Row weights must be "
                "finite and not negative; give 0 to ignore a row."
            )
        return weight


class _SomeColumns:
    def __init__(self, block: Any, kept: list[int]) -> None:
        self.block, self.kept = block, kept
        self.shape, self.dtype = (block.shape[0], len(kept)), block.dtype

    def __getitem__(self, rows: slice | np.ndarray) -> Any:
        return self.block[rows][:, self.kept]


def _is_sparse(block: Any) -> bool:
    return hasattr(block, "tocsr")
