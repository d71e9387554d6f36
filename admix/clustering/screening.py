"""Rows and columns that would decide a clustering by artefact."""

from dataclasses import dataclass

import numpy as np

_COARSE_STEPS = 12
_WILD_REACH = 3.0
_WEAK_CORRELATION, _CHANCE_DEVIATIONS = 0.2, 3.5


@dataclass(frozen=True, eq=False)
class Sample:
    """The distinct rows to fit, in the columns that can tell groups apart."""

    x: np.ndarray  # (n, d)
    weight: np.ndarray  # (n,)
    steps: np.ndarray  # (d,)
    columns: np.ndarray  # (d,), positions in the table

    @property
    def size(self) -> float:
        return float(self.weight.sum())

    @property
    def is_coarse(self) -> np.ndarray:
        """Which columns span only a few steps, as dummies, ratings and years do."""
        return np.ptp(self.x, axis=0) <= _COARSE_STEPS * self.steps

    def part(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> "Sample":
        """Sorted, with repeats merged, so that row order and the way of weighting do not matter."""
        x, inverse = np.unique(self.x[rows][:, columns], axis=0, return_inverse=True)
        weight = np.bincount(inverse.ravel(), self.weight[rows])
        varies = np.ptp(x, axis=0) > 0
        varies[0] |= not varies.any()
        steps, names = self.steps[columns][varies], self.columns[columns][varies]
        return Sample(x[:, varies], weight, steps, names)


def screen(
    x: np.ndarray, weight: np.ndarray, steps: np.ndarray, blocks: np.ndarray, fewest_rows: int
) -> tuple[Sample, list[str]]:
    """What is worth fitting, with at least `fewest_rows` distinct rows, and notes on the rest."""
    every = slice(None)
    sample = Sample(x, weight, steps, np.arange(x.shape[1])).part(every, every)
    # Weights that add up to less than a row each can only be meant as proportions.
    weight = sample.weight / min(sample.weight.mean(), 1.0)
    sample, notes = Sample(sample.x, weight, _true_steps(sample), sample.columns), []

    wild = _wild_rows(sample)
    if wild.any() and (~wild).sum() >= fewest_rows:
        sample = sample.part(~wild, every)
        notes.append(f"Rows far from all others ({wild.sum()}) were labelled but not fitted.")
    for find, reason in (
        (_unrelated_columns, "Discrete columns unrelated to all others"),
        (_determined_columns, "Columns that others determine"),
    ):
        idle = find(sample, blocks[sample.columns])
        if (
            idle.any()
            and not idle.all()
            and len((rest := sample.part(every, ~idle)).x) >= fewest_rows
        ):
            sample = rest
            notes.append(f"{reason} were left out.")
    return sample, notes


def quantiles(x: np.ndarray, weight: np.ndarray, shares: list[float] | np.ndarray) -> np.ndarray:
    return np.quantile(x, shares, axis=0, weights=weight, method="inverted_cdf")


def covariance(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(x.T, aweights=weight, ddof=0))


def deviations(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    centered = x - np.average(x, 0, weight)
    return np.sqrt(np.average(centered**2, 0, weight))


def standardized(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    spread = deviations(x, weight)
    return (x - np.average(x, 0, weight)) / np.where(spread > 0, spread, 1.0)


def neighbors(x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances and indices `(n, count + 1)` of the nearest rows, each row's own first."""
    import torch
    from scipy.spatial import KDTree

    count = min(count + 1, len(x))
    if x.shape[1] <= 6:
        distance, index = KDTree(x).query(x, list(range(1, count + 1)))
        return distance, index
    rows = torch.from_numpy(x)
    found = [torch.cdist(part, rows).topk(count, largest=False) for part in rows.split(512)]
    distance, index = (torch.cat(parts).numpy() for parts in zip(*found, strict=True))
    return distance, index


def _true_steps(sample: Sample) -> np.ndarray:
    """A column of a few much repeated values is discrete, whatever those values are."""
    steps = sample.steps.astype(float)
    for j, column in enumerate(sample.x.T):
        if 1 < len(values := np.unique(column)) <= min(_COARSE_STEPS, sample.size / 8):
            steps[j] = max(steps[j], np.diff(values).min())
    return steps


def _wild_rows(sample: Sample) -> np.ndarray:
    """Rows that must reach much further than others to gather the smallest cluster."""
    x, weight = sample.x, sample.weight
    least = int(np.clip(sample.size / 50, 4, 15))
    if len(x) < 3 * least:
        return np.zeros(len(x), bool)
    low, middle, high = quantiles(x, weight, [0.1, 0.5, 0.9])
    scale = np.maximum(np.where(high > low, high - low, np.ptp(x, axis=0)), 2 * sample.steps)
    distance, index = neighbors((x - middle) / scale, least)
    reach = distance[np.arange(len(x)), (weight[index].cumsum(1) > least).argmax(1)]
    # A row within a typical spread of its neighbours is not wild, however dense the others are.
    return reach > max(_WILD_REACH * np.quantile(reach, 0.85), 0.5)


def _unrelated_columns(sample: Sample, blocks: np.ndarray) -> np.ndarray:
    """Any discrete column splits the rows. That makes groups only if another column agrees."""
    is_coarse, weight = sample.is_coarse, sample.weight
    if is_coarse.all() or not is_coarse.any():
        return np.zeros_like(is_coarse)
    z = standardized(sample.x, weight)
    is_binary = np.ptp(sample.x, axis=0) <= sample.steps
    powers = np.stack([z, standardized(z**2, weight) * ~is_binary])
    tested = powers[..., is_coarse] * (weight / sample.size)[:, None]
    strength = np.abs(tested.mT[:, None] @ powers).max((0, 1))
    variable = np.where(blocks < 0, -1 - np.arange(len(blocks)), blocks)
    strength[variable[is_coarse, None] == variable] = 0
    bar = max(_WEAK_CORRELATION, _CHANCE_DEVIATIONS / np.sqrt(sample.size))
    return is_coarse & ~np.isin(variable, variable[is_coarse][strength.max(1) > bar])


def _determined_columns(sample: Sample, blocks: np.ndarray) -> np.ndarray:
    """Columns that are linear in earlier ones, up to rounding."""
    n, d = sample.x.shape
    idle = np.zeros(d, bool)
    if n < 2 * d + 2:
        return idle
    correlation = covariance(standardized(sample.x, sample.weight), sample.weight)
    rounding = (sample.steps / deviations(sample.x, sample.weight)) ** 2 / 12 * ~sample.is_coarse
    # Gram-Schmidt: row j holds the coefficients of what the kept columns leave of column j.
    residuals = np.eye(d)
    for j in np.flatnonzero(blocks < 0):
        shared = correlation @ residuals[j]
        variance = residuals[j] @ shared
        idle[j] = variance < 1e-9 + min(1.5 * residuals[j] ** 2 @ rounding, 0.005)
        if not idle[j]:
            residuals[j + 1 :] -= np.outer(residuals[j + 1 :] @ shared / variance, residuals[j])
    return idle
