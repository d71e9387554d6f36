"""Gather converted chunks from one file after another into a table."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa

from admix._cpus import within_quota
from admix.data.spool import Spool, rewritten
from admix.data.tables import totals
from admix.data.tables.convert import Converter, Piece, Tally
from admix.data.tables.ending import Ending
from admix.data.tables.kinds import Kind
from admix.data.tables.levels import Coder
from admix.data.tables.names import listed, shown
from admix.data.tables.raw import Chunk, RawTable
from admix.data.tables.roles import ColumnRoles
from admix.data.tables.rows import IdColumns, RowOrigins
from admix.data.tables.sentinels import sentinel_notices
from admix.data.tables.spellings import is_same_unit, unit_notices
from admix.data.tables.table import Table
from admix.errors import InputError

# One thread reads and spools for all the others, and cannot feed more than this.
_MOST_THREADS = 8
_SUMMED_CELLS = 2**24  # of a mapped array, past which nobody has typed in its totals
_HOW_TO_KEEP = {
    Kind.TEXT: " --label, --id or --categorical puts a text column to use.",
    Kind.DATES: " --id carries a column into the output; --columns makes one of numbers a feature.",
    Kind.CATEGORIES: " --label or --categorical puts such a column to use.",
    Kind.CONTACTS: " --id carries a column into the output; --columns makes it a feature.",
    Kind.NOTES: " --label, --id or --columns puts such a column to use.",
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
        self.ids, self.origins = (
            IdColumns([plan.identifier] if plan.identifier else options.id),
            RowOrigins(),
        )
        self.units: dict[str, str] = {}
        self.ending: Ending | None = None
        self.tallies = {name: Tally() for name in plan.undecided}
        self.events: dict[str, tuple[int, str]] = {}
        self.notices: list[str] = []

    def read(self, source: RawTable, *, is_whole: bool = True) -> None:
        """Unless it `is_whole`, its last rows wait for `end_file`."""
        self.end_file(is_last_part=False)
        converter = Converter(source, self.plan, self.plan.locate_columns(source))
        self._note_units(source, converter)
        self.file_starts.append(self.n_rows)
        self.origins.begin_file(self.n_rows, f"{source.name} {source.unit}")
        if source.array is not None and self._is_usable_as_it_is(source.array, converter):
            self._add_array(self._without_summaries(source) if is_whole else source.array)
            return
        self.ending = Ending(converter)
        for piece in _in_order(converter.convert, source.chunks(converter.request)):
            for event, lines in piece.chunk.events.items():
                count, first = self.events.get(event, (0, source.place(min(lines))))
                self.events[event] = (count + len(lines), first)
            for earlier in self.ending.passed_by(piece) if len(piece.values) else ():
                self._add(earlier, source)
        self.notices += source.notices
        if is_whole:
            self.end_file()

    def end_file(self, *, is_last_part: bool = True) -> None:
        if (ending := self.ending) is not None:
            for piece in ending.without_summaries(self.notices) if is_last_part else ending.held:
                self._add(piece, ending.converter.source)
        self.ending = None

    def finish(self) -> Table:
        plan, options = self.plan, self.plan.options
        self._end_block()
        kept = self._settle_doubtful_columns()
        levels, recodings = {}, {}
        for i, coder in self.categories.items():
            levels[coder.name], order = coder.finish()
            recodings[i] = np.where(order < 0, np.nan, order)
        blocks = [block for block in self.blocks if block.shape[0]]
        if recodings or len(kept) < len(plan.features):
            blocks = [rewritten(b, lambda x: _recoded(x, recodings)[:, kept]) for b in blocks]
        codes: dict[str | None, np.ndarray] = {}
        for name, (coder, spool) in self.classes.items():
            levels[name], order = coder.finish()
            spool.append(np.empty(0, np.int32))
            codes[name] = rewritten(spool.finish(), order.__getitem__)
        self.weights.append(np.empty(0))
        self.origins.finish()
        columns = [plan.features[i] for i in kept]
        doubts = sentinel_notices(blocks, columns, list(levels))
        return Table(
            blocks=blocks or [np.empty((0, len(kept)), self.dtype)],
            columns=columns,
            named=plan.names.named,
            n_rows=self.n_rows,
            label=codes.get(options.label),
            known=codes.get(options.known),
            weights=None if options.weights is None else self.weights.finish(),
            levels=levels,
            notices=self._all_notices() + doubts,
            identifier=plan.identifier,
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

    def _note_units(self, source: RawTable, converter: Converter) -> None:
        for i in converter.measured:
            name, unit = self.plan.features[i], source.units.get(converter.positions.features[i])
            if unit is not None and not is_same_unit(
                unit, earlier := self.units.setdefault(name, unit)
            ):
                raise InputError(
                    f"{source.name} has {shown(name)} in {shown(unit)}, but an earlier file has it in "
                    f"{shown(earlier)}. Mixed units cannot be compared: convert one of them."
                )

    def _without_summaries(self, source: RawTable) -> Any:
        array = source.array
        if (
            not isinstance(array, np.ndarray)
            or array.size > _SUMMED_CELLS
            or self.plan.options.keep_totals
        ):
            return array
        unmarked = np.zeros(totals.MOST_ROWS, bool)
        if count := totals.count_summaries(array[-20_000:], totals.column_sums(array), unmarked):
            self.notices.append(totals.notice(source.place(len(array) - count + 1), count))
        return array[: len(array) - count] if count else array

    def _add_array(self, array: Any) -> None:
        self._end_block()
        self.blocks.append(array)
        self.origins.add(self.n_rows, range(1, array.shape[0] + 1))
        self.n_rows += array.shape[0]

    def _end_block(self) -> None:
        if self.values.n_rows:
            self.blocks.append(self.values.finish())
            self.values = Spool()

    def _add(self, piece: Piece, source: RawTable) -> None:
        def place(row: int) -> str:
            return source.place(piece.chunk.lines[row])

        if piece.complaint is not None:
            raise InputError(piece.complaint)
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
        notices = self.notices + self.plan.notices + unit_notices(self.units)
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
