"""What kind each column is, and the numbers that stand for it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from admix.data.cells import Grid
from admix.data.inputs import Schema
from admix.data.tables.kinds import MOST_LEVELS, is_code, is_identifier_name
from admix.errors import InputError

USED = ("continuous", "count", "rating", "binary", "categorical")
KINDS = (*USED, "identifier", "ignored")

_MOST_RATINGS = 11
_FEWEST_NUMBERED = 20  # rows, before distinct whole numbers can be told from measurements


class Encoding(NamedTuple):
    """Each number is a column's value or, where `level` is not NaN, whether it equals that."""

    column: np.ndarray  # (m,)
    level: np.ndarray  # (m,)

    def apply(self, x: np.ndarray) -> np.ndarray:
        values = x[:, self.column]
        return np.where(np.isnan(self.level) | np.isnan(values), values, values == self.level)


def checked_kinds(given: Mapping[str | int, str] | None, names: list[str]) -> dict[str, str]:
    """The user's choices, by column name."""
    loose, kinds = {name.lower().strip(): name for name in names}, {}
    for column, kind in (given or {}).items():
        if isinstance(column, int | np.integer) and 0 <= column < len(names):
            column = names[column]
        if (name := column if column in names else loose.get(str(column).lower().strip())) is None:
            raise InputError(
                f"There is no column {column!r} to give a kind. The columns are {names}."
            )
        if kind not in KINDS:
            raise InputError(
                f"Unknown kind {kind!r} for {column!r}. Use one of {', '.join(KINDS)}."
            )
        kinds[str(name)] = kind
    return kinds


def kinds_of(
    x: np.ndarray, weight: np.ndarray, grid: Grid, schema: Schema, chosen: Mapping[str, str]
) -> list[str]:
    """From a sample of distinct rows, in which text is coded. "constant" overrules the user."""
    kinds = []
    for j, name in enumerate(schema.names):
        seen, kind = ~np.isnan(x[:, j]), chosen.get(name)
        is_text, count = name in schema.levels, int(grid.n_values[j])
        if kind in ("continuous", "count", "rating") and is_text:
            raise InputError(f"{name!r} holds text, so it cannot be {kind}. Replace it by numbers.")
        if kind == "binary" and count > 2:
            raise InputError(
                f"{name!r} has {count} values, so it is not binary. Call it categorical."
            )
        if count < 2 and kind not in ("identifier", "ignored"):
            kind = "constant"
        kinds.append(
            kind
            or (
                _text_kind(count, weight[seen].sum())
                if is_text
                else _number_kind(name, x[seen, j], count, len(x))
            )
        )
    if not set(kinds) & set(USED):  # a lone column of 1, 2, 3 ... is the data after all
        is_guessed = [name not in chosen and name not in schema.levels for name in schema.names]
        return [
            "count" if kind == "identifier" and guessed else kind
            for kind, guessed in zip(kinds, is_guessed, strict=True)
        ]
    return kinds


def _text_kind(count: int, n_rows: float) -> str:
    if count == 2:
        return "binary"
    return "categorical" if count <= min(MOST_LEVELS, n_rows / 2) else "identifier"


def _number_kind(name: str, values: np.ndarray, count: int, n_rows: int) -> str:
    if count == 2:
        return "binary"
    if (values != values.round()).any():
        return "continuous"
    is_numbering = count == n_rows >= _FEWEST_NUMBERED and np.ptp(values) < 1.2 * count
    if is_numbering or is_identifier_name(name) or is_code(name, values.min(), values.max()):
        return "identifier"
    if np.ptp(values) < _MOST_RATINGS:
        return "rating"
    # Counts come near zero. Other whole numbers, such as grams, are rounded measurements.
    return "count" if 0 <= values.min() <= np.ptp(values) / 10 else "continuous"


def encode(x: np.ndarray, kinds: list[str]) -> Encoding:
    """An indicator for each level of a category, one for a binary column, and the rest as it is."""
    pairs: list[tuple[int, float]] = []
    for j, kind in enumerate(kinds):
        if kind in ("binary", "categorical"):
            levels = np.unique(x[~np.isnan(x[:, j]), j])
            pairs += [(j, level) for level in (levels[1:] if len(levels) == 2 else levels)]
        elif kind in USED:
            pairs.append((j, np.nan))
    columns, levels = np.array(pairs).T
    return Encoding(columns.astype(np.int64), levels.copy())
