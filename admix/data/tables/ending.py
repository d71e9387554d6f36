"""The last rows of a file, held back until it is clear that they are data."""

import re
from collections import deque
from collections.abc import Iterator

import numpy as np

from admix.data.tables import totals
from admix.data.tables.convert import Converter, Piece
from admix.data.tables.names import shown
from admix.data.tables.raw import Chunk

_LABEL = re.compile(
    r"\s*((grand |sub)?totals?|totale?s?|totaal|sum(me|ma)?|somm[ae]|suma|soma"
    r"|(ins)?gesamt|razem|итого|всего"
    r"|合計|合计|总计|합계|means?|averages?|avg|mittelwert|moyenne|m[eé]dia|promedio|среднее|平均|평균)\s*:?\s*",
    re.I,
)
_ROWS_COMPARED, _LABEL_COLUMNS = 20_000, 20


class Ending:
    def __init__(self, converter: Converter) -> None:
        self.converter, self.held = converter, deque[Piece]()
        self.sums = np.zeros((2, len(converter.measured)))

    def passed_by(self, piece: Piece) -> Iterator[Piece]:
        """Take a piece, and give up those that are no longer among the last."""
        self.held.append(piece)
        self.sums += piece.sums
        while (
            sum(len(own.values) for own in self.held) - len(self.held[0].values)
            > 2 * totals.MOST_ROWS
        ):
            yield self.held.popleft()

    def without_summaries(self, notices: list[str]) -> list[Piece]:
        pieces, converter, source = list(self.held), self.converter, self.converter.source
        if not pieces or converter.plan.options.keep_totals:
            return pieces
        tail = np.concatenate([own.values[-_ROWS_COMPARED:, converter.measured] for own in pieces])
        labels = [label for own in pieces for label in self._labels(own.chunk)][-totals.MOST_ROWS :]
        count = totals.count_summaries(tail, self.sums, np.array(labels) != "") if tail.size else 0
        if count:
            first = [line for own in pieces for line in own.chunk.lines[-count:]][-count]
            notices.append(totals.notice(source.place(first), count))
        elif labels[-1] and labels.count(labels[-1]) == 1:
            notices.append(
                f"The last row of {source.name} is marked {shown(labels[-1])}, but its values do not "
                "sum up the others, so it was read as data. If it is none, remove it."
            )
        while count:
            chunk = pieces.pop().chunk
            kept, count = max(len(chunk.lines) - count, 0), max(count - len(chunk.lines), 0)
            if kept:
                shorter = Chunk(chunk.cells[:kept], chunk.lines[:kept])
                pieces.append(converter.piece_of(shorter))
        return pieces

    def _labels(self, chunk: Chunk) -> list[str]:
        """For each of the last rows, a word in it that means a total or a mean, or else nothing."""
        last = chunk.cells[-min(totals.MOST_ROWS, len(chunk.cells)) :]
        columns = last.columns[:_LABEL_COLUMNS] + last.columns[-_LABEL_COLUMNS:]
        rows = zip(*(column.to_pylist() for column in columns), strict=True)
        return [
            next((c for c in row if isinstance(c, str) and _LABEL.fullmatch(c)), "") for row in rows
        ]
