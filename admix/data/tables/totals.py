"""Rows at the end of a table that sum up the others, known by their values."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

MOST_ROWS = 6
_FEWEST_ABOVE = 5
_DECISIVE = np.log(1e4)  # the odds against a row of data matching so well
_LEAST_MATCHED = 0.75
_OTHERS: tuple[Callable[..., Any], ...] = (
    *(np.nanmin, np.nanmax, np.nanmedian, np.nanstd, np.nanvar),
    lambda x, axis: np.nanstd(x, axis, ddof=1),
    lambda x, axis: np.nanvar(x, axis, ddof=1),
)


def column_sums(values: np.ndarray) -> np.ndarray:
    """The sums and the counts `(2, d)` of the values that are there."""
    sums = np.einsum("nd->d", values, dtype=np.float64)
    if np.isnan(sums).any():
        return np.stack([np.nansum(values, 0, np.float64), (values == values).sum(0)])
    return np.stack([sums, np.full_like(sums, len(values))])


def count_summaries(tail: np.ndarray, sums: np.ndarray, is_marked: np.ndarray) -> int:
    """How many last rows are totals or means of all above, or other figures beside those.

    `tail` is the table's last rows, and `sums` is `column_sums` of all. `is_marked` says which of
    the very last have a label such as "Total", which settles a match that chance could explain.
    """
    tail = tail.astype(np.float64)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # about columns without values
        for count in range(min(MOST_ROWS, len(tail) - _FEWEST_ABOVE), 0, -1):
            above, last = tail[:-count], tail[-count:]
            total, n = sums - column_sums(last)
            unit_above = _unit(above[-100:])
            odds = [_odds(row, above, unit_above, total, n) for row in last]
            is_sure = [
                o >= _DECISIVE or (o >= 0 and m)
                for o, m in zip(odds, is_marked[-count:], strict=True)
            ]
            if any(is_sure) and all(
                sure or _is_other_figure(row, above, n)
                for sure, row in zip(is_sure, last, strict=True)
            ):
                return count
    return 0


def notice(place: str, count: int) -> str:
    rows = place if count == 1 else f"{count} rows from {place} on"
    return f"Left out {rows}: the values are totals or means of the rows above. --keep-totals keeps them."


def _odds(
    row: np.ndarray, above: np.ndarray, unit_above: np.ndarray, total: np.ndarray, n: np.ndarray
) -> float:
    """The log odds against chance that the row holds sums or means; negative if it does not."""
    unit, mean = _unit(row[None]), total / n
    slack = 0.51 * unit + 1e-6 * abs(row)
    is_mean = abs(row - mean) <= slack + 0.51 * unit_above / np.sqrt(n)
    # The figures above may have been rounded after they were added.
    is_total = abs(row - total) <= slack + np.minimum(np.sqrt(n) * unit_above, 2e-3 * abs(total))
    if not _is_most(is_mean | is_total, row):
        return -1.0
    spread = np.nanstd(above, 0)
    # On a coarse scale, the value nearest the mean is the commonest answer.
    by_mean = np.log(2.5 * spread / (2 * slack)) * is_mean * (spread > 3 * unit)
    is_far = is_total & (abs(row - mean) > 4 * spread) & (spread > 0)
    return float(np.nan_to_num(by_mean, neginf=0).clip(0).sum() + _DECISIVE * is_far.sum())


def _is_other_figure(row: np.ndarray, above: np.ndarray, n: np.ndarray) -> bool:
    figures = [n, *(figure(above, axis=0) for figure in _OTHERS)]
    slack = 0.51 * _unit(row[None]) + 1e-6 * abs(row)
    return any(_is_most(abs(row - figure) <= slack, row) for figure in figures)


def _is_most(matches: np.ndarray, row: np.ndarray) -> bool:
    return bool(matches.sum() >= max(_LEAST_MATCHED * (row == row).sum(), 1))


def _unit(values: np.ndarray) -> np.ndarray:
    """The last decimal place that each column uses."""
    unit = np.zeros(values.shape[1])
    for places in range(10):
        # One row rules most columns out, which spares a wide table the rest.
        likely = np.flatnonzero((unit == 0) & _is_round(values[0], places))
        unit[likely[_is_round(values[:, likely], places).all(0)]] = 10.0**-places
    return unit


def _is_round(values: np.ndarray, places: int) -> np.ndarray:
    return ~(abs(values - values.round(places)) > 1e-7 * 10.0**-places + 1e-15 * abs(values))
