"""Turn chunks of cells into arrays. This runs on worker threads and changes no shared state."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from admix.data.tables import totals
from admix.data.tables.arrays import strings
from admix.data.tables.cells import NumberFormat, is_number
from admix.data.tables.names import shown
from admix.data.tables.raw import Chunk, RawTable, Request
from admix.data.tables.roles import ColumnRoles, Positions
from admix.errors import InputError


@dataclass
class Tally:
    """What a column of doubtful kind has held so far."""

    numbers: int = 0
    words: int = 0
    complaint: str = ""
    """The error to raise about its first word, should the column prove numeric."""

    def add(self, later: "Tally") -> None:
        self.numbers += later.numbers
        self.words += later.words
        self.complaint = self.complaint or later.complaint


@dataclass
class Piece:
    """A converted chunk. Categorical features are still to be filled in, from `categories`."""

    chunk: Chunk
    values: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    weights: np.ndarray | None = None
    categories: dict[int, pa.DictionaryArray] = field(default_factory=dict)
    classes: dict[str, pa.DictionaryArray] = field(default_factory=dict)
    ids: dict[str, pa.Array] = field(default_factory=dict)
    tallies: dict[str, Tally] = field(default_factory=dict)
    sums: np.ndarray = field(default_factory=lambda: np.empty((2, 0)))
    complaint: str | None = None
    """About one of its last rows, and void if that proves to be a row of totals."""

    def complain(self, row: int, message: str) -> None:
        if row < len(self.chunk.lines) - totals.MOST_ROWS:
            raise InputError(message)
        self.complaint = self.complaint or message


class Converter:
    def __init__(self, source: RawTable, plan: ColumnRoles, positions: Positions) -> None:
        self.source, self.plan, self.positions = source, plan, positions
        options, roles = plan.options, positions.roles
        self.measured = [i for i in range(len(plan.features)) if i not in plan.categorical]
        self.undecided = [i for i in self.measured if plan.features[i] in plan.undecided]
        self.classes = [name for name in (options.label, options.known) if name is not None]
        text = [roles[name] for name in (*self.classes, *options.id)]
        text += [*positions.watched.values(), *(positions.features[i] for i in plan.categorical)]
        text += [] if positions.identifier is None else [positions.identifier]
        numeric = [positions.features[i] for i in self.measured]
        if options.weights is not None and roles[options.weights] not in text:
            numeric.append(roles[options.weights])
        self.request = Request(numeric, list(dict.fromkeys(text)), positions.only_features)
        self.slots = {j: slot for slot, j in enumerate(self.request.columns)}
        all_float32 = self.measured and source.float32.issuperset(numeric[: len(self.measured)])
        self.dtype = np.dtype(options.dtype or ("float32" if all_float32 else "float64"))
        self.missing_values = source.numbers.missing_values()

    def convert(self, job: Callable[[], Chunk]) -> Piece:
        return self.piece_of(job())

    def piece_of(self, chunk: Chunk) -> Piece:
        piece = Piece(chunk)
        if not len(chunk.lines):
            return piece
        options, positions = self.plan.options, self.positions

        def column(j: int) -> pa.Array:
            return chunk.cells.column(self.slots[j])

        piece.values = self._features(piece)
        if options.weights is not None:
            piece.weights = self._weights(column(positions.roles[options.weights]), piece)
        for i in self.plan.categorical:
            piece.categories[i] = column(positions.features[i]).dictionary_encode()
        for name in self.classes:
            piece.classes[name] = column(positions.roles[name]).dictionary_encode()
        piece.ids = {name: column(positions.roles[name]) for name in options.id}
        for name, j in positions.watched.items():
            piece.tallies[name] = self._tally(column(j), name, chunk)
        if self.plan.identifier is not None:
            at = positions.identifier
            piece.ids[self.plan.identifier] = (
                strings([""] * len(chunk.lines)) if at is None else column(at)
            )
        is_whole = len(self.measured) == piece.values.shape[1]
        piece.sums = totals.column_sums(
            piece.values if is_whole else piece.values[:, self.measured]
        )
        return piece

    def _features(self, piece: Piece) -> np.ndarray:
        chunk, names = piece.chunk, self.plan.features
        cells = chunk.cells.select(range(len(self.measured)))
        if not self.measured:
            return np.empty((len(chunk.lines), len(names)), self.dtype)
        if pa.string() in cells.schema.types:
            numbers = self._format(cells.columns, piece)
            columns = zip(self.measured, cells.columns, strict=True)
            values = np.stack(
                [self._parse(c, names[i], numbers, piece) for i, c in columns], axis=1
            )
        else:
            # NumPy transposes faster than pyarrow does.
            values = np.ascontiguousarray(cells.to_tensor(null_to_nan=True, row_major=False))
        if self.missing_values:
            values = np.where(
                np.isin(values, np.array(self.missing_values, values.dtype)), np.nan, values
            )
        with np.errstate(over="ignore"):
            narrowed = values.astype(self.dtype, copy=False)
        if np.isinf(narrowed).any():
            row, j = np.argwhere(np.isinf(narrowed))[0]
            where = self._where(chunk, row, names[self.measured[j]])
            if np.isfinite(values[row, j]):
                raise InputError(
                    f"{where}: {values[row, j]} is too large for float32. Use float64."
                )
            raise InputError(
                f"{where}: the value is infinite ({values[row, j]}). Correct it, or read it as "
                f"missing with --na={values[row, j]}."
            )
        if self.plan.categorical:
            values, narrowed = narrowed, np.empty((len(values), len(names)), self.dtype)
            narrowed[:, self.measured] = values
        for i in self.undecided:
            present = int(np.count_nonzero(~np.isnan(narrowed[:, i])))
            piece.tallies.setdefault(names[i], Tally(present))
        return narrowed

    def _weights(self, column: pa.Array, piece: Piece) -> np.ndarray:
        name = self.plan.options.weights or ""
        weights = self._parse(column, name, self._format([column], piece), piece).astype(np.float64)
        bad = ~np.isfinite(weights) | (weights < 0) | np.isin(weights, self.missing_values)
        if bad.any():
            row = int(bad.argmax())
            found = "missing" if np.isnan(weights[row]) else weights[row]
            piece.complain(
                row,
                f"{self._where(piece.chunk, row, name)}: the weight is {found}. "
                "--weights needs a finite number, zero or more, in every row.",
            )
        return weights

    def _format(self, columns: list[pa.Array], piece: Piece) -> NumberFormat:
        """The file's number format, or this chunk's if the first rows did not settle it."""
        text = (
            column.to_pylist()
            for column in columns
            if column.type == pa.string()
            and pc.any(pc.match_substring_regex(column, "[.,][0-9]")).as_py()
        )
        numbers, doubts = self.source.numbers.settled_by(text, self.source.name)
        if doubts:
            event = f"Read {numbers.point!r} as a decimal mark, not as in --thousands"
            piece.chunk.events[event] = [piece.chunk.lines[0]]
        return numbers

    def _parse(
        self, column: pa.Array, name: str, numbers: NumberFormat, piece: Piece
    ) -> np.ndarray:
        if column.type != pa.string():
            return column.to_numpy(zero_copy_only=False)
        values, words, grouped = numbers.parse(column)
        chunk = piece.chunk
        if words.any():
            complaint = self._complaint(column, int(words.argmax()), name, chunk)
            if name not in self.plan.undecided:
                piece.complain(int(words.argmax()), complaint)
            else:
                piece.tallies[name] = Tally(
                    int((~np.isnan(values)).sum()), int(words.sum()), complaint
                )
        if grouped.any() and numbers.thousands is None:
            event = (
                "Read {n} number(s) as having thousands separators, with "
                f"{numbers.point!r} as the decimal mark (--decimal and --thousands set them)"
            )
            chunk.events.setdefault(event, []).extend(np.asarray(chunk.lines)[grouped].tolist())
        return values

    def _tally(self, column: pa.Array, name: str, chunk: Chunk) -> Tally:
        count, words = self.source.numbers.count(column)
        complaint = self._complaint(column, int(words.argmax()), name, chunk) if words.any() else ""
        return Tally(count, int(words.sum()), complaint)

    def _where(self, chunk: Chunk, row: int, name: str) -> str:
        return f"{self.source.place(chunk.lines[row])}, column {shown(name)}"

    def _complaint(self, column: pa.Array, row: int, name: str, chunk: Chunk) -> str:
        cell = column[row].as_py().strip()
        start = f"{self._where(chunk, row, name)}: {shown(cell)} is not a number"
        if is_number(cell):
            return (
                f"{start} in the file's format. Write all numbers alike, state the format with "
                "--decimal and --thousands, or leave the column out with --drop."
            )
        remedy = (
            f"{start}. Correct it, read it as missing with --na {shown(cell)}, or leave the column "
            "out with --drop. --categorical keeps a column of text."
        )
        line = chunk.lines[row]
        if self.source.unit == "line" and row < 3 and line < 50:
            skip = f" --skip-rows {line - 1}" if line > 1 else ""
            remedy += f" If that line is the header, pass --header{skip}."
        return remedy
