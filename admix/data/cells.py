"""Columns on which a density could grow without bound, and the cell widths that stop it.

A component gains without limit by sitting on one value of a year, a dummy or a rating, or on the
plane in which a total and its parts lie. Letting each value stand for a cell ends that.
"""

from typing import NamedTuple

import numpy as np
import torch

from admix.data.source import Rows

_ROWS_LOOKED_AT, _CELLS_LOOKED_AT, _MOST_CHECKED_COLUMNS = 2000, 2**19, 400
_FEWEST_DISTINCT_ROWS = 10  # fewer are the data itself, not a rounding of it
_LEAST_REPEATS = 5
_COARSE_STEPS_PER_SD, _SPIKE_SHARE = 3.0, 0.25
# Two levels of a one-hot block lie √2 apart. At that width, splitting on them gains nothing.
_TWO_VALUED_WIDTH = 2**0.5


class Cells(NamedTuple):
    widths: np.ndarray  # (d,); 0 for a column that needs none
    determined: dict[int, list[int]]  # each column that earlier ones determine, and those


class Grid(NamedTuple):
    """Per column."""

    step: np.ndarray  # the typical gap between neighbouring values
    n_values: np.ndarray
    top_share: np.ndarray  # of the commonest value


def grid_of(x: np.ndarray, weight: np.ndarray) -> Grid:
    """Gaps in `x` `(n, d)` are passed over."""
    order = x.T.argsort(1)
    values = np.take_along_axis(x.T, order, 1)
    gaps = np.diff(values, prepend=-np.inf)
    is_new, seen = gaps > 0, np.where(np.isnan(values), 0, weight[order])
    n_values = is_new.sum(1)
    ascending = np.sort(np.where(is_new, gaps, np.inf))
    step = np.take_along_axis(ascending, (n_values[:, None] - 2).clip(0) // 2, 1)[:, 0]
    running = seen.cumsum(1)
    before_value = np.maximum.accumulate(np.where(is_new, running - seen, 0), 1)
    top_share = (running - before_value).max(1) / running[:, -1].clip(1e-300)
    return Grid(np.where(n_values > 1, step, 0), n_values, top_share)


def cell_widths(grid: Grid) -> np.ndarray:
    return np.asarray(grid.step * np.where(grid.n_values == 2, _TWO_VALUED_WIDTH, 1))


def find_cells(sample: Rows) -> Cells:
    """From distinct weighted rows."""
    n, d = sample.x.shape
    stride = max(n // max(min(_ROWS_LOOKED_AT, _CELLS_LOOKED_AT // d), _FEWEST_DISTINCT_ROWS), 1)
    x, weight = sample.x.cpu().numpy(), sample.weights().cpu().numpy()
    if len(x) < _FEWEST_DISTINCT_ROWS:
        return Cells(np.zeros(x.shape[1]), {})
    # A repeated row may be a spike, so thinning keeps it and lets the others stand for more.
    is_heavy = weight > stride * np.median(weight)
    kept = is_heavy | (np.arange(len(x)) % stride == 0)
    n_rows = max(weight.sum(), len(x))
    x, weight, precision = (
        x[kept].astype(float),
        np.where(is_heavy, weight, stride * weight)[kept],
        x.dtype,
    )
    grid, seen = grid_of(x, weight), ~np.isnan(x)
    share = weight[:, None] * seen / (weight[:, None] * seen).sum(0).clip(1e-300)
    noise = 4 * np.finfo(precision).eps * np.nan_to_num(abs(x)).max(0)
    x = x - (share * np.nan_to_num(x)).sum(0)
    sd = np.sqrt((share * np.nan_to_num(x) ** 2).sum(0))
    is_coarse = (_COARSE_STEPS_PER_SD * grid.step >= sd) & (
        _LEAST_REPEATS * grid.n_values <= n_rows
    )
    has_spike = (grid.top_share >= _SPIKE_SHARE) & (grid.top_share * n_rows >= 2 * _LEAST_REPEATS)
    widths = np.where(is_coarse | has_spike, cell_widths(grid), 0)
    determined = _widen_for_dependence(widths, x[seen.all(1)], grid, noise)
    return Cells(widths, determined)


def _widen_for_dependence(
    widths: np.ndarray, x: np.ndarray, grid: Grid, noise: np.ndarray
) -> dict[int, list[int]]:
    """Find the columns that earlier ones give to within rounding, and give them cells, in place."""
    varying = np.flatnonzero(grid.n_values > 1)
    if not 1 < len(varying) <= min(len(x) / 2, _MOST_CHECKED_COLUMNS):
        return {}
    x = x - x.mean(0)
    sd = x.std(0)
    # By torch: the threads of NumPy's BLAS would spin on, and slow the fit that follows.
    triangle = torch.linalg.qr(torch.from_numpy(x[:, varying]), mode="r").R.numpy()
    left = abs(np.diagonal(triangle)) / len(x) ** 0.5
    determined: dict[int, list[int]] = {}
    for j in varying[left < 0.1 * sd[varying]].tolist():
        earlier = np.array(
            [i for i in varying[varying < j] if i not in determined and sd[i] > 0], int
        )
        slopes = np.linalg.lstsq(x[:, earlier] / sd[earlier], x[:, j], rcond=None)[0] / sd[earlier]
        residual = (x[:, j] - x[:, earlier] @ slopes).std()
        is_used = abs(slopes) * sd[earlier] > max(3 * residual, 1e-6 * sd[j])
        used = [*earlier[is_used].tolist(), j]
        factors = np.append(abs(slopes[is_used]), 1)
        # Columns with few values are not rounded but coded, and may only be marking far groups.
        rounding = np.square(factors * grid.step[used]).sum() / 12
        if residual <= factors @ (noise[used] + grid.step[used] / 1000):
            # Any width would do, if it is the same in all components: a thirtieth of the range.
            widths[j] = widths[j] or grid.step[j] * grid.n_values[j] / 30
        elif residual**2 <= 2 * rounding and grid.n_values[used].min() > 2 * _LEAST_REPEATS:
            widths[used] = np.maximum(widths[used], grid.step[used])
        else:
            continue
        determined[j] = used[:-1]
    return determined
