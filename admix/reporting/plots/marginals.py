"""The components' distributions in one or two dimensions."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from admix.errors import InputError
from admix.models.family import Family
from admix.models.mixture import Mixture

Density = Callable[[np.ndarray], np.ndarray]  # points (n, 1 or 2) -> densities (n, k)

_DRAWS, _BINS = 200_000, 120


def column_density(family: Family, columns: list[int]) -> Density | None:
    """The marginal of some columns, got by leaving the others missing; None if that is refused."""
    d = family.n_features
    if not family.is_normalized:
        return None

    def log_prob(points: Tensor) -> Tensor:
        x = points.new_full((len(points), d), torch.nan)
        x[:, columns] = points
        values = family.log_prob(x) if len(columns) == d else family.expect_incomplete(x).log_prob
        inside = family.in_support(x)
        if inside is not None:
            values = values.masked_fill(~inside[:, columns].all(1, keepdim=True), -torch.inf)
        return values

    def density(points: np.ndarray) -> np.ndarray:
        parts = torch.from_numpy(points).split(family.chunk_rows)
        return torch.cat([log_prob(part) for part in parts]).exp().nan_to_num(0, 0).numpy()

    try:
        density(np.zeros((1, len(columns))))
    except InputError:
        return None
    return density


def sampled_density(family: Family) -> Density:
    """Smoothed histograms of draws, for bivariate components whose density is a costly integral."""
    from scipy.interpolate import RegularGridInterpolator
    from scipy.ndimage import gaussian_filter

    draws = Mixture(family).sample(_DRAWS * family.n_components, seed=0)
    surfaces = []
    for component in range(family.n_components):
        x = draws[0][draws[1] == component].numpy()
        counts, edges = np.histogramdd(x, _BINS, np.quantile(x, [0.002, 0.998], axis=0).T.tolist())
        cell = np.prod([side[1] - side[0] for side in edges])
        middles = [(side[1:] + side[:-1]) / 2 for side in edges]
        heights = gaussian_filter(counts, 1.8) / (len(x) * cell)
        surfaces.append(RegularGridInterpolator(middles, heights, bounds_error=False, fill_value=0))
    return lambda points: np.column_stack([surface(points) for surface in surfaces])


def ellipses(family: Family | None, mass: float) -> np.ndarray | None:
    """Points `(k, m, 2)` on the contours that hold `mass` of bivariate elliptical components."""
    if family is None or (roots := family.contour_roots(mass)) is None:
        return None
    angle = np.linspace(0, 2 * np.pi, 121)
    circle = np.column_stack([np.cos(angle), np.sin(angle)])
    return np.asarray(roots[0].numpy()[:, None] + circle @ roots[1].mT.numpy())


def enclosing_levels(density: np.ndarray, cell: float, masses: tuple[float, ...]) -> list[float]:
    """The heights above which a density on a grid holds each mass, where the grid holds as much."""
    heights = np.sort(density, axis=None)[::-1]
    positions = np.searchsorted(heights.cumsum() * cell, masses)
    return [float(heights[position]) for position in positions if position < len(heights)]
