"""Gather converted chunks from one file after another into a table."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pyarrow as pa

from admix._cpus import within_quota
from admix.data.spool import Spool, rewritten
from admix.data.tables.convert import Converter, Piece, Tally
from admix.data.tables.kinds import Kind
from admix.data.tables.levels import Coder
from admix.data.tables.names import listed, shown
from admix.data.tables.raw import Chunk, RawTable
from admix.data.tables.roles import ColumnRoles
from admix.data.tables.rows import IdColumns, RowOrigins
from admix.data.tables.table import Table
from admix.errors import InputError

# One thread reads and spools for all the others, and cannot feed more than this.
_MOST_THREADS = 8
_HOW_TO_KEEP = {
    Kind.TEXT: " --label, --id or --categorical puts a text column to use.",
    Kind.DATES: " --id carries a column into the output.",
    Kind.ROW_NAMES: " --id carries a column into the output; --columns makes it a feature.",
}


class Collector:
    def __init__(self, plan: ColumnRoles) -> None:
        self.plan = plan
        options = plan.options
        self.n_rows, self.file_starts = 0, list[int]()
        self.blocks: list[np.ndarray] = []
        self.values, self.dtype = Spool(), np.dtype(options.dtype or "float64")
        self.weights = Spool()
        self.categories = {
            i: Coder(plan.features[i], options.na, plan.saved_levels.get(i))
            for i in sorted(plan.categorical)
        }
        self.classes = {
            name: (Coder(name, options.na, (options.levels or {}).get(name)), Spool())
            for name in (options.label, options.known)
            if name is not None
        }
        self.ids, self.origins = IdColumns(options.id), RowOrigins()
        self.tallies = {name: Tally() for name in plan.undecided}
        self.events: dict[str, tuple[int, str]] = {}
        self.notices: list[str] = []

    def read(self, source: RawTable) -> None:
        converter = Converter(source, self.plan, self.plan.locate_columns(source))
        self.file_starts.append(self.n_rows)
        self.origins.begin_file(self.n_rows, f"{source.name} {source.unit}")
        if source.array is not None and self._is_usable_as_it_is(source.array, converter):
            self._end_block()
            self.blocks.append(source.array)
            self.origins.add(self.n_rows, range(1, len(source.array) + 1))
            self.n_rows += len(source.array)
            return
        total = None
        for piece in _in_order(converter.convert, source.chunks(converter.request)):
            for event, lines in piece.chunk.events.items():
                count, first = self.events.get(event, (0, source.place(min(lines))))
                self.events[event] = (count + len(lines), first)
            if len(piece.values):
                self._add(piece, source)
                total = piece.total
        self.notices += source.notices
        if total:
            self.notices.append(
                f"The last row of {source.name} is marked {shown(total)}, and was read as data. "
                "If it sums up the others, remove it."
            )

    def finish(self) -> Table:
        plan, options = self.plan, self.plan.options
        self._end_block()
        kept = self._settle_doubtful_columns()
        levels, recodings = {}, {}
        for i, coder in self.categories.items():
            levels[coder.name], order = coder.finish()
            recodings[i] = np.where(order < 0, np.nan, order)
        blocks = [block for block in self.blocks if len(block)]
        if recodings or len(kept) < len(plan.features):
            blocks = [rewritten(b, lambda x: _recoded(x, recodings)[:, kept]) for b in blocks]
        codes: dict[str | None, np.ndarray] = {}
        for name, (coder, spool) in self.classes.items():
            levels[name], order = coder.finish()
            spool.append(np.empty(0, np.int32))
            codes[name] = rewritten(spool.finish(), order.__getitem__)
        self.weights.append(np.empty(0))
        self.origins.finish()
        return Table(
            blocks=blocks or [np.empty((0, len(kept)), self.dtype)],
            columns=[plan.features[i] for i in kept],
            named=plan.names.named,
            n_rows=self.n_rows,
            label=codes.get(options.label),
            known=codes.get(options.known),
            weights=None if options.weights is None else self.weights.finish(),
            levels=levels,
            notices=self._all_notices(),
            file_starts=self.file_starts,
            _ids=self.ids,
            _locate=self.origins.locate,
        )

    def _is_usable_as_it_is(self, array: np.ndarray, converter: Converter) -> bool:
        dtype = self.plan.options.dtype
        return (
            converter.request.numeric == converter.positions.features == list(range(array.shape[1]))
            and not (converter.missing_values or self.tallies)
            and (dtype is None or array.dtype == dtype)
        )

    def _end_block(self) -> None:
        if self.values.n_rows:
            self.blocks.append(self.values.finish())
            self.values = Spool()

    def _add(self, piece: Piece, source: RawTable) -> None:
        def place(row: int) -> str:
            return source.place(piece.chunk.lines[row])

        for i, cells in piece.categories.items():
            piece.values[:, i] = self.categories[i].encode(cells, place)
        if piece.values.dtype != self.dtype:
            self._end_block()
            self.dtype = piece.values.dtype
        self.values.append(piece.values)
        for name, (coder, spool) in self.classes.items():
            spool.append(coder.encode(piece.classes[name], place))
        if piece.weights is not None:
            self.weights.append(piece.weights)
        for name, tally in piece.tallies.items():
            self.tallies.setdefault(name, Tally()).add(tally)
        self.ids.append(piece.ids)
        self.origins.add(self.n_rows, piece.chunk.lines)
        self.n_rows += len(piece.values)

    def _settle_doubtful_columns(self) -> list[int]:
        """Judge columns that began without numbers by all their cells; return the features."""
        plan = self.plan
        padding = plan.left_out.pop(Kind.PADDING, [])
        categorical = {coder.name for coder in self.categories.values()}
        gone = set()
        for name in [*plan.features, *padding, *plan.left_out.get(Kind.TEXT, ())]:
            tally = self.tallies.get(name)
            if tally is None or name in categorical or not self.n_rows:
                continue
            if name in padding:
                if tally.numbers or tally.words:
                    self.notices.append(
                        f"Left out {shown(name)}, which has no name and starts out empty, but has "
                        "values further down. --columns makes it a feature."
                    )
            elif tally.numbers >= tally.words > 0:
                raise InputError(tally.complaint)
            elif name in plan.undecided and (tally.words or not tally.numbers):
                plan.left_out.setdefault(Kind.TEXT if tally.words else Kind.EMPTY, []).append(name)
                gone.add(name)
        if len(gone) == len(plan.features):
            raise plan.no_features()
        return [i for i, name in enumerate(plan.features) if name not in gone]

    def _all_notices(self) -> list[str]:
        notices = self.notices + self.plan.notices
        for kind, names in self.plan.left_out.items():
            holds = "which holds" if len(names) == 1 else "which hold"
            notices.append(
                f"Left out {listed(names)}, {holds} {kind.value}.{_HOW_TO_KEEP.get(kind, '')}"
            )
        for event, (count, first) in self.events.items():
            text = event.format(n=f"{count:,}").replace("(s)", "s" * (count > 1))
            notices.append(f"{text}, {'first ' * (count > 1)}at {first}.")
        for coder in (*self.categories.values(), *(coder for coder, _ in self.classes.values())):
            notices += coder.notices()
        return list(dict.fromkeys(notices))


def _in_order(
    convert: Callable[[Callable[[], Chunk]], Piece], jobs: Iterable[Callable[[], Chunk]]
) -> Iterator[Piece]:
    """Convert on several threads, with only a few chunks in memory at a time."""
    threads = min(within_quota(pa.cpu_count()), _MOST_THREADS)
    if threads == 1:
        yield from map(convert, jobs)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[Piece]] = deque()
        for job in jobs:
            running.append(pool.submit(convert, job))
            if len(running) > threads + 2:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def _recoded(values: np.ndarray, recodings: dict[int, np.ndarray]) -> np.ndarray:
    values = np.array(values)
    for i, order in recodings.items():
        values[:, i] = order[values[:, i].astype(np.intp)]
    return values
