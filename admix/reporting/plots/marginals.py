"""The components' distributions in one or two dimensions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admix.errors import InputError
from admix.models.elliptical import Elliptical
from admix.models.factor import FactorAnalyzer
from admix.models.family import Family
from admix.models.gaussian import Gaussian
from admix.models.mixture import Mixture
from admix.models.skew import SkewNormal, SkewT
from admix.models.student_t import StudentT

Density = Callable[[np.ndarray], np.ndarray]  # points (n, 1 or 2) -> densities (n, k)

_SKEW_POINTS = 256
_DRAWS, _BINS = 200_000, 120


def is_linear(family: Family) -> bool:
    """Whether linear maps keep it in its family. A user's subclass may have any density."""
    return type(family) in (Gaussian, FactorAnalyzer, StudentT, SkewNormal, SkewT)


def mapped(family: Any, matrix: np.ndarray, offset: np.ndarray, blur: np.ndarray) -> Elliptical:
    """The components of `x @ matrix + offset`, with the covariance `blur` added to their scale."""
    w, k = torch.from_numpy(np.ascontiguousarray(matrix)), family.n_components
    if isinstance(family, FactorAnalyzer):
        root = w.T @ family.loadings
        scale = root @ root.mT + (w.T * family.noise[:, None]) @ w
    elif family.covariance.diagonal:
        scale = (w.T * family.covariance.variances()[:, None]) @ w
    else:
        root = w.T @ family.scale_tril
        scale = root @ root.mT
    scale = (scale + torch.from_numpy(blur)).expand(k, -1, -1)
    scale = scale + (1e-9 * scale.diagonal(dim1=1, dim2=2) + 1e-300).diag_embed()
    options: dict[str, Any] = {}
    if isinstance(family, StudentT | SkewT):
        options["df"] = family.df().expand(k).tolist()
    if isinstance(family, SkewNormal | SkewT):
        options |= {"q": family.q, "n_points": _SKEW_POINTS}
    kind = Gaussian if isinstance(family, FactorAnalyzer) else type(family)
    result = kind.from_parameters(family.loc @ w + torch.from_numpy(offset), scale, **options)
    result.requires_grad_(False)
    if isinstance(result, SkewNormal | SkewT):
        result.skew.copy_(w.T @ family.skew_matrix)
    return result


def column_density(family: Family, columns: list[int]) -> Density | None:
    """The marginal of some columns, got by leaving the others missing; None if that is refused."""
    d = family.n_features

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


def ellipse(family: Gaussian | StudentT, component: int, mass: float) -> np.ndarray:
    """Points `(m, 2)` on the density contour that holds `mass` of a bivariate component."""
    radius_squared = -2 * np.log1p(-mass)
    if isinstance(family, StudentT):
        df = float(family.df()[component])
        radius_squared = df * np.expm1(radius_squared / df)
    angle = np.linspace(0, 2 * np.pi, 121)
    circle = np.sqrt(radius_squared) * np.column_stack([np.cos(angle), np.sin(angle)])
    return family.loc[component].numpy() + circle @ family.scale_tril[component].numpy().T


def enclosing_levels(density: np.ndarray, cell: float, masses: tuple[float, ...]) -> list[float]:
    """The heights above which a density on a grid holds each mass, where the grid holds as much."""
    heights = np.sort(density, axis=None)[::-1]
    positions = np.searchsorted(heights.cumsum() * cell, masses)
    return [float(heights[position]) for position in positions if position < len(heights)]
