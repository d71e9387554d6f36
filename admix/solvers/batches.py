"""Random batches that do not depend on how rows are ordered, or split over files and processes."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admix.data.problem import Problem
from admix.data.source import Source, share_memory
from admix.errors import InputError
from admix.solvers.loop import State

_RUNS_PER_BATCH = 1024
_KEPT_BYTES, _KEPT_BATCHES = 2**28, 1000


class Batches:
    """An endless series of batches of about `batch_size` rows, counted over all processes.

    Without replacement, the rows are cut into short runs and dealt once: each stretch of
    `per_epoch` runs gives one to every batch, at a random offset. So every batch covers the whole
    file evenly, and reading it is mostly sequential. Each epoch takes the batches in a new order.
    With replacement, the rows of a batch are independent and uniform.
    """

    def __init__(self, problem: Problem, batch_size: int, replace: bool = False) -> None:
        if not isinstance(batch_size, int | np.integer) or batch_size < 1:
            raise InputError(f"batch_size is {batch_size!r}. Give a whole number from 1 up.")
        self._problem, self._replace = problem, replace
        source = problem.source
        counts = source.peers.gather(source.n_rows)
        self._n_rows, self._first_row = sum(counts), sum(counts[: source.peers.rank])
        self.per_epoch = -(-self._n_rows // int(batch_size))
        self.size = min(int(batch_size), self._n_rows) if replace else self._n_rows / self.per_epoch
        self._run = 1 if replace else max(int(self.size) // _RUNS_PER_BATCH, 1)
        stretches = 0 if replace else -(-self._n_rows // (self._run * self.per_epoch))
        self._offsets = problem.rng("deal").integers(self.per_epoch, size=stretches)
        self._drawn, self._epoch, self._order = 0, -1, np.empty(0, np.int64)
        self._room = (
            _room_for(source) if not replace and 1 < self.per_epoch <= _KEPT_BATCHES else None
        )
        self._kept: dict[int, Source] = {}

    def next(self) -> Source:
        """This process's share of the next batch. It may hold no rows."""
        epoch, position = divmod(self._drawn, self.per_epoch)
        self._drawn += 1
        if self._replace:
            rng = self._problem.rng(f"batch {self._drawn}")
            return self._source(np.sort(rng.integers(self._n_rows, size=int(self.size))))
        if self.per_epoch == 1:
            return self._problem.source
        if epoch != self._epoch:
            self._epoch = epoch
            self._order = self._problem.rng(f"epoch {epoch}").permutation(self.per_epoch)
        return self._dealt(int(self._order[position]))

    def state(self) -> State:
        return {"drawn": self._drawn}

    def restore(self, state: State) -> None:
        self._drawn = int(state["drawn"])

    def _dealt(self, number: int) -> Source:
        if number in self._kept:
            return self._kept[number]
        stretches = np.arange(len(self._offsets)) * self.per_epoch
        batch = self._source((stretches + (self._offsets + number) % self.per_epoch) * self._run)
        if self._room is not None and batch.n_rows:
            x, self._room = self._room[: batch.n_rows], self._room[batch.n_rows :]
            torch.cat([rows.x for rows in batch.chunks()], out=x)
            batch = self._kept[number] = _with_blocks(batch, [x])
        return batch

    def _source(self, starts: np.ndarray) -> Source:
        """This process's part of the runs that begin at these ascending rows of all the data."""
        source, starts = self._problem.source, starts - self._first_row
        lows = np.searchsorted(starts, source.offsets[:-1] - self._run, side="right")
        highs = np.searchsorted(starts, source.offsets[1:])
        blocks = []
        for number in np.flatnonzero(highs > lows):
            inside = starts[lows[number] : highs[number]] - source.offsets[number]
            runs = _Runs(source.blocks[number], inside, self._run)
            blocks.append(runs[:] if hasattr(runs.block, "tocsr") else runs)
        own = starts[lows[0] : highs[-1]]
        weight, known = (
            None if values is None else _Runs(values[:, None], own, self._run)[:][:, 0]
            for values in (source.weight, source.known)
        )
        terms = None if source.covariates is None else _Runs(source.covariates, own, self._run)[:]
        batch = source.replace(weight=weight, known=known, covariates=terms)
        return _with_blocks(batch, blocks or [source.blocks[0][:0]])


def _with_blocks(source: Source, blocks: list[Any]) -> Source:
    offsets = np.cumsum([0] + [block.shape[0] for block in blocks])
    return source.replace(blocks=blocks, offsets=offsets, n_rows=int(offsets[-1]))


class _Runs:
    """A block of a `Source`, made of runs of another block's rows and copied only when read.

    The starts differ by multiples of `length`. The first and last runs may stick out of the block.
    """

    def __init__(self, block: Any, starts: np.ndarray, length: int) -> None:
        self.block, self.starts, self.length = block, starts, length
        self.before = max(-int(starts[0]), 0) if len(starts) else 0
        beyond = max(int(starts[-1]) + length - block.shape[0], 0) if len(starts) else 0
        self.shape = (len(starts) * length - self.before - beyond, block.shape[1])
        self.dtype = block.dtype

    def __getitem__(self, index: slice | np.ndarray) -> Any:
        if not isinstance(index, slice):
            run, step = np.divmod(index + self.before, self.length)
            return _pick(self.block, self.starts[run] + step)
        start, stop, _ = index.indices(self.shape[0])
        first, skip = divmod(start + self.before, self.length)
        starts = self.starts[first : -(-(stop + self.before) // self.length)]
        whole = stop > start and starts[0] >= 0 and starts[-1] + self.length <= self.block.shape[0]
        if not whole or hasattr(self.block, "tocsr"):
            return self[np.arange(start, stop)]
        span = self.block[starts[0] : starts[-1] + self.length]
        runs = _pick(
            span.reshape(-1, self.length, self.shape[1]), (starts - starts[0]) // self.length
        )
        return runs.reshape(-1, self.shape[1])[skip : skip + stop - start]


def _room_for(source: Source) -> Tensor | None:
    """Memory for a copy of small dense data, in which batches are kept from epoch to epoch."""
    shape = (source.n_rows, source.n_features)
    if source.is_sparse or math.prod(shape) * source.dtype.itemsize > _KEPT_BYTES:
        return None
    # NumPy asks for huge pages, which makes the first write much cheaper.
    return torch.from_numpy(np.empty(shape, f"f{source.dtype.itemsize}")).to(source.device)


def _pick(block: Any, index: np.ndarray) -> Any:
    if isinstance(block, np.ndarray) and block.flags.c_contiguous and block.dtype in ("f4", "f8"):
        block = share_memory(block)  # torch gathers on all threads
    if isinstance(block, Tensor):
        return block.index_select(0, torch.from_numpy(index).to(block.device))
    return block[index]
