"""Read each rank's share of one table, and put the ranks' output back in the input's order."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa

from admix.data.peers import Peers
from admix.data.tables import ReadOptions, Table
from admix.data.tables.collect import Collector
from admix.data.tables.columnar import parquet_parts
from admix.data.tables.convert import Tally
from admix.data.tables.opening import open_source
from admix.data.tables.raw import Chunk, Request
from admix.data.tables.roles import ColumnRoles
from admix.distributed.dealing import Part, deal
from admix.distributed.group import Ranks
from admix.errors import InputError

Batch = dict[str, Any]
_Jobs = Callable[[Request], Iterator[Callable[[], Chunk]]]

# The table that these peers read last, as runs of (rank, number of rows) in input order.
_RUNS: WeakKeyDictionary[Peers, list[tuple[int, int | None]]] = WeakKeyDictionary()


def read_share(
    paths: Sequence[str | os.PathLike[str]], options: ReadOptions, peers: Peers
) -> Table:
    """This rank's rows, with the columns, levels and dtype that one process would find in all."""
    parts = deal([file for path in paths for file in _files_of(path)], peers)
    own = {index: part for index, part in enumerate(parts) if part.rank == peers.rank}
    collector = Collector(_common_plan(own, options, peers))
    for part in own.values():
        _read(collector, part, options)
    _end_shared_files(collector, parts, max(own, default=None), peers)
    counts = dict(
        zip(own, np.diff([*collector.file_starts, collector.n_rows]).tolist(), strict=True)
    )
    n_rows = collector.n_rows
    for theirs in peers.gather(counts):
        counts.update(theirs)
    _RUNS[peers] = [(part.rank, counts[index]) for index, part in enumerate(parts)]
    _pool_findings(collector, peers)
    collector.n_rows = sum(counts.values())  # Columns are judged by the whole table's rows.
    return _agreed(replace(collector.finish(), n_rows=n_rows), peers)


def in_input_order(batches: Iterable[Batch], peers: Peers) -> Iterator[Batch]:
    """On rank 0, all ranks' batches, which hold one line for each row of `read_share`.

    The other ranks hand theirs over before this returns, one at a time as rank 0 asks for them.
    """
    ranks = cast(Ranks, peers)
    runs = _RUNS.get(peers) or [(rank, None) for rank in range(peers.size)]
    own = _cut(batches, [length for rank, length in runs if rank == peers.rank])
    if peers.rank > 0:
        for batch in own:
            ranks.send(batch, 0)
        return iter(())
    fetchers = (partial(ranks.receive, rank) if rank else own.__next__ for rank, _ in runs)
    return itertools.chain.from_iterable(iter(fetch, None) for fetch in fetchers)


def _cut(batches: Iterable[Batch], lengths: Sequence[int | None]) -> Iterator[Batch | None]:
    """The batches, cut where a run ends, with None after each run. A length of None takes all."""
    remaining = (batch for batch in batches if _length(batch))
    rest = None
    for length in lengths:
        while length != 0 and (batch := rest or next(remaining, None)):
            rest = None
            if length is not None:
                if _length(batch) > length:
                    rest = {name: column[length:] for name, column in batch.items()}
                    batch = {name: column[:length] for name, column in batch.items()}
                length -= _length(batch)
            yield batch
        if length:
            raise ValueError(f"The output lacks {length} of this rank's rows.")
        yield None


def _length(batch: Batch) -> int:
    return len(next(iter(batch.values()), ()))


def _common_plan(own: dict[int, Part], options: ReadOptions, peers: Peers) -> ColumnRoles:
    """What the first file with rows makes of the columns. All other files are held to it."""
    candidates = []
    for index, part in own.items():
        with open_source(part.path, options) as source:
            candidates.append((not source.has_rows, index))
            if source.has_rows:
                break
    _, first = min(itertools.chain.from_iterable(peers.gather(candidates)))
    plan = None
    if first in own:
        with open_source(own[first].path, options) as source:
            plan = ColumnRoles(source, options)
    return next(shared for shared in peers.gather(plan) if shared is not None)


def _files_of(path: str | os.PathLike[str]) -> Sequence[str | os.PathLike[str]]:
    if not Path(path).is_dir():
        return [path]
    found = parquet_parts(Path(path))
    if any("=" in str(file.relative_to(path)) for file in found):
        raise InputError(
            f"{path} has columns in its folders' names, which ranks do not read. Name its files."
        )
    return found


def _end_shared_files(
    collector: Collector, parts: list[Part], last: int | None, peers: Peers
) -> None:
    """A row of totals in a file's last part sums up the other parts too."""
    ending = collector.ending
    sums = dict(peers.gather((last, None if ending is None else ending.sums)))
    is_last_part = last is not None and parts[last].number + 1 == parts[last].n_parts
    if ending is not None and last is not None and is_last_part:
        for index in range(last - parts[last].number, last):
            ending.sums = ending.sums + (0 if (theirs := sums.get(index)) is None else theirs)
    collector.end_file(is_last_part=is_last_part)


def _read(collector: Collector, part: Part, options: ReadOptions) -> None:
    with open_source(part.path, options) as source:
        if part.n_parts > 1:
            source.chunks = partial(_jobs_of_part, source.chunks, part, options)
        start = 0
        if source.array is not None:
            start, stop = (
                source.array.shape[0] * (part.number + i) // part.n_parts for i in (0, 1)
            )
            source.array = source.array[start:stop]
        collector.read(source, is_whole=part.n_parts == 1)
        if start and collector.blocks and collector.blocks[-1] is source.array:
            # The array was mapped as it is, with its rows numbered from 1.
            collector.origins.add(collector.file_starts[-1], range(start + 1, start + 2))


def _jobs_of_part(
    jobs: _Jobs, part: Part, options: ReadOptions, request: Request
) -> Iterator[Callable[[], Chunk]]:
    """Only the chunks that hold this part are parsed. Each chunk counts as `part.n_parts` slices."""
    with open_source(part.path, options) as twin:
        n_jobs = sum(1 for _ in twin.chunks(request))
    start, stop = n_jobs * part.number, n_jobs * (part.number + 1)
    for offset, job in zip(range(0, stop, part.n_parts), jobs(request), strict=False):
        if offset + part.n_parts > start:
            bounds = max(start - offset, 0), min(stop - offset, part.n_parts)
            yield partial(_sliced, job, *bounds, part.n_parts)


def _sliced(job: Callable[[], Chunk], low: int, high: int, count: int) -> Chunk:
    chunk = job()
    rows = slice(len(chunk.cells) * low // count, len(chunk.cells) * high // count)
    return Chunk(chunk.cells[rows], chunk.lines[rows], chunk.events if low == 0 else {})


def _pool_findings(collector: Collector, peers: Peers) -> None:
    """Tell the collector of the levels, and the kinds of cell, that other ranks met."""
    coders = [*collector.categories.values(), *(coder for coder, _ in collector.classes.values())]
    findings = peers.gather((collector.tallies, [coder.finish()[0] for coder in coders]))
    collector.tallies = {}
    for tallies, levels in findings:
        for name, tally in tallies.items():
            collector.tallies.setdefault(name, Tally()).add(tally)
        for coder, names in zip(coders, levels, strict=True):
            coder.encode(pa.array(names, pa.string()).dictionary_encode(), str)


def _agreed(table: Table, peers: Peers) -> Table:
    """Give every rank all notices, and blocks from which it infers the same precision."""
    blocks = [block for block in table.blocks if block.shape[0]]
    is_single = all(block.dtype == np.float32 for block in blocks)
    singles, notices = zip(*peers.gather((is_single, table.notices)), strict=True)
    if is_single and not (blocks and all(singles)):
        blocks.append(np.empty((0, len(table.columns)), "float32" if all(singles) else "float64"))
    return replace(table, blocks=blocks, notices=list(dict.fromkeys(itertools.chain(*notices))))
