"""Choosing one or two axes to look along."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from admix.models.family import Family
from admix.models.low_rank import principal_axes
from admix.reporting.plots.marginals import (
    Density,
    column_density,
    sampled_density,
)
from admix.reporting.plots.plot_data import PlotData, between_clusters, spreads, standardized
from admix.reporting.wording import printable

# With fewer rows than this for each direction searched, any labels would look well separated.
_ROWS_PER_DIRECTION = 10
_MOST_DIRECTIONS = 50
_NAME_LENGTH = 36


@dataclass(frozen=True)
class Axis:
    name: str
    is_discrete: bool = False
    levels: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class View:
    points: np.ndarray  # (n, 1 or 2)
    axes: list[Axis]
    is_imputed: np.ndarray  # (n,)
    density: Density | None = None
    family: Family | None = None  # the components along these axes, if they have a closed form


def choose_view(data: PlotData, columns: Any = None) -> View:
    if columns is not None:
        return column_view(data, data.positions(columns, 1, 2))
    d, x = data.model.n_features, data.coordinates
    if d > 2:
        return _discriminant_view(data) or column_view(data, data.telling_columns(2))
    if data.projection is None:
        return column_view(data, list(range(d)))
    axes = [Axis(name) for name in data.projection.columns]
    return _linear_view(data, x, axes, np.eye(d), np.zeros(d), data.is_imputed())


def column_view(data: PlotData, columns: list[int]) -> View:
    family, points = data.model.components, data.rows[:, columns]
    gaps = data.missing[:, columns]
    is_modelled_as_real = family.has_linear_images or data.projection is not None
    is_discrete = ((points == points.round()) | gaps).all(0) & (not is_modelled_as_real)
    if is_discrete.any():
        # Whole numbers may also be rounded measurements, of a family that takes fractions.
        between = family.in_support(torch.from_numpy(data.rows[:1].round() + 0.5))
        is_discrete &= True if between is None else ~between[0, columns].numpy()
    axes = [
        Axis(
            printable(data.names[column], _NAME_LENGTH),
            bool(discrete),
            data.levels.get(data.names[column], []),
        )
        for column, discrete in zip(columns, is_discrete, strict=True)
    ]
    if not is_modelled_as_real:
        return View(points, axes, data.is_imputed(columns), column_density(family, columns))
    if data.projection is None:
        matrix, offset = np.zeros((family.n_features, len(columns))), np.zeros(len(columns))
        matrix[columns, range(len(columns))] = 1
    else:
        offset, matrix = (part.double().numpy()[..., columns] for part in data.projection)
    return _linear_view(data, points, axes, matrix, offset, data.is_imputed(columns))


def _linear_view(
    data: PlotData,
    points: np.ndarray,
    axes: list[Axis],
    matrix: np.ndarray,
    offset: np.ndarray,
    is_imputed: np.ndarray,
) -> View:
    if not data.model.components.has_linear_images:
        return View(points, axes, is_imputed)
    # What PCA left out of these columns widens every component alike.
    rest = points - (data.coordinates @ matrix + offset)
    parts = (torch.tensor(part.copy()) for part in (matrix, offset, rest.T @ rest / len(rest)))
    family = data.model.components.linear_image(*parts).requires_grad_(False)
    if len(axes) == 2 and getattr(family, "q", 1) > 1:
        return View(points, axes, is_imputed, sampled_density(family), family)
    return View(points, axes, is_imputed, column_density(family, list(range(len(axes)))), family)


def _discriminant_view(data: PlotData) -> View | None:
    """The plane that best separates the clusters; None if the rows do not span one."""
    family, x = data.model.components, data.coordinates
    if not family.has_linear_images:
        x = family.start_features(torch.from_numpy(x)).double().numpy()
    kept = data.typical(x)
    center = x[kept].mean(0)
    # Principal components are in one unit already, and their order matters.
    scale = spreads(x[kept]) if data.projection is None else np.ones(x.shape[1])
    found = _directions((x[kept] - center) / scale, data.labels[kept])
    if found is None:
        return None
    directions, n_separating = found
    matrix = directions / scale[:, None]
    points = (x - center) @ matrix
    correlations = standardized(points[kept]).T @ standardized(data.rows[kept]) / kept.sum()
    axes = []
    for index, correlation in enumerate(correlations):
        closest = int(np.abs(correlation).round(9).argmax())
        if correlation[closest] < 0:
            matrix[:, index] *= -1
            points[:, index] *= -1
        name = f"Discriminant {index + 1}" if index < n_separating else "Residual axis"
        name = name if n_separating else f"Principal axis {index + 1}"
        is_measure = not data.is_images and data.names[closest] not in data.levels
        if is_measure and abs(correlation[closest]) >= 0.5:
            name += f", rising with {printable(data.names[closest], 22)}"
        axes.append(Axis(name))
    if len(x) < 2 * x.shape[1]:
        # Axes picked from so few rows exaggerate their spread, and outlines would look too small.
        return View(points, axes, data.is_imputed())
    return _linear_view(data, points, axes, matrix, -center @ matrix, data.is_imputed())


def _directions(centered: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, int] | None:
    """Fisher's directions `(d, 2)` among the leading principal ones, and how many separate."""
    n, d = centered.shape
    count = min(max(n // _ROWS_PER_DIRECTION, 2), _MOST_DIRECTIONS, d, n)
    squares, axes = principal_axes(torch.from_numpy(centered), count)
    singular, principal = squares.sqrt().numpy(), axes.T.numpy()
    kept = singular > 1e-6 * singular[0]
    if kept.sum() < 2:
        return None
    sd = singular[kept] / np.sqrt(n)
    whitening = principal[kept].T / sd
    _, separation, best = np.linalg.svd(between_clusters(centered @ whitening, labels))
    n_separating = min(int((separation > 1e-6).sum()), 2)
    others = best[n_separating:]
    widest = np.linalg.eigh((others * sd**2) @ others.T).eigenvectors.T[::-1] @ others
    return whitening @ np.concatenate([best[:n_separating], widest])[:2].T, n_separating
