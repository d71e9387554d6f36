"""The coordinates in which mixtures are fitted."""

from dataclasses import dataclass, replace

import numpy as np

from admix.clustering.screening import Sample, deviations, quantiles

_MOST_DIRECTIONS, _FEWEST_DIRECTIONS, _ROWS_PER_DIRECTION = 20, 3, 8
_BEND_WIDTHS = np.array([0.02, 0.05, 0.12, 0.3, 0.7, 1.5])  # in standard deviations
# So that a component on a few equal values cannot have an unbounded density.
_NARROWEST_CELL = 0.05
_SAME_UNITS = 8.0


@dataclass(frozen=True, eq=False)
class Transform:
    """Takes `columns`, clips, bends, shifts and scales each, then projects them on any `axes`.

    The bend is asinh((x - center) / width): a logarithm far from `center`, and a line near it.
    A width of 0 means no bend.
    """

    columns: np.ndarray  # (c,), as are the next six
    low: np.ndarray
    high: np.ndarray
    center: np.ndarray
    width: np.ndarray
    shift: np.ndarray
    scale: np.ndarray
    axes: np.ndarray | None = None  # (c, q)

    def by_column(self, x: np.ndarray) -> np.ndarray:
        """The values `(n, c)` before the projection. NaN passes through."""
        clipped = np.clip(x[:, self.columns], self.low, self.high)
        return (_bent(clipped, self.center, self.width) - self.shift) / self.scale

    def apply(self, x: np.ndarray) -> np.ndarray:
        z = self.by_column(x)
        return np.ascontiguousarray(z if self.axes is None else z @ self.axes)


@dataclass(frozen=True, eq=False)
class View:
    """A sample in one transform's coordinates."""

    transform: Transform
    z: np.ndarray  # (n, q)
    weight: np.ndarray  # (n,)
    cells: np.ndarray  # (q,)
    log_slope: float = 0.0  # the mean log Jacobian of the columns' maps


def plain_view(sample: Sample) -> View:
    return _view(sample, sample.x[0], np.zeros(len(sample.columns)))


def bent_view(sample: Sample, pilot: np.ndarray) -> View:
    """With each column bent to be most nearly normal within the parts of a `pilot` partition.

    Bent to be normal as a whole, a column would have its groups pressed together.
    """
    columns = zip(sample.x.T, sample.steps, strict=True)
    center, width = np.array([_bend(x, sample.weight, step, pilot) for x, step in columns]).T
    return _view(sample, center, width)


def map_view(sample: Sample) -> View:
    """For shapes: columns of similar range are taken as coordinates, and keep their proportions."""
    span = np.ptp(sample.x, axis=0)
    scale = np.full_like(span, span.max()) if span.max() < _SAME_UNITS * span.min() else span
    view = plain_view(sample)
    stretch = view.transform.scale / scale * 4
    transform = replace(view.transform, scale=scale / 4)
    cells = np.maximum(sample.steps / transform.scale, _NARROWEST_CELL / 10)
    return View(transform, view.z * stretch, sample.weight, cells)


def leading_axes(z: np.ndarray, weight: np.ndarray) -> np.ndarray | None:
    """As many principal axes `(d, q)` of centred rows as they can support, or None for all."""
    count = int(np.clip(weight.sum() // _ROWS_PER_DIRECTION, _FEWEST_DIRECTIONS, _MOST_DIRECTIONS))
    if z.shape[1] <= count:
        return None
    weighted = z * np.sqrt(weight)[:, None]
    if len(z) < z.shape[1]:
        return np.linalg.svd(weighted, full_matrices=False)[2][:count].T
    return np.linalg.eigh(weighted.T @ weighted)[1][:, : -count - 1 : -1].copy()


def _view(sample: Sample, center: np.ndarray, width: np.ndarray) -> View:
    x, weight = sample.x, sample.weight
    bent = _bent(x, center, width)
    # By range, since standardising inflates a column that is nearly always the same.
    spread = deviations(bent, weight)
    span = np.maximum(np.ptp(bent, axis=0), 4 * spread)
    if not span.all():
        span = spread = np.ones_like(span)
    shift, scale = np.average(bent, 0, weight), span * np.mean(spread / span)
    z = (bent - shift) / scale

    stretch = np.log(np.hypot(x - center, width)[:, width > 0]).sum(1)
    log_slope = -float(np.average(stretch, weights=weight) + np.log(scale).sum())
    cells = sample.steps.copy()
    for j in np.flatnonzero(width):
        # Bent cells differ in size. The most crowded ones are those that a component could sit on.
        values, inverse = np.unique(x[:, j], return_inverse=True)
        slope = 1 / np.hypot(values - center[j], width[j])
        cells[j] *= np.average(slope, weights=np.bincount(inverse, weight) ** 2)
    # With cells of one step, a split on a dummy would still gain a little likelihood. Beside
    # measurements it is made to lose some, or their groups would be cut up by each category.
    cells[np.ptp(x, axis=0) <= sample.steps] *= np.sqrt(2 if sample.is_coarse.all() else 3)
    if x.shape[1] > 2:
        # A value that many rows share in one column is no group. Its cell widens until they
        # are no denser than the peak of a normal column.
        crowded = np.array([_masses(column, weight).max() for column in x.T]) / sample.size
        cells = np.maximum(cells, np.sqrt(2 * np.pi) * crowded * spread)
    cells = np.maximum(cells / scale, _NARROWEST_CELL)

    if (axes := leading_axes(z, weight)) is not None:
        z, cells = z @ axes, np.sqrt(cells**2 @ axes**2)
    margin = np.ptp(x, axis=0) / 4
    low, high = x.min(0) - margin, x.max(0) + margin
    transform = Transform(sample.columns, low, high, center, width, shift, scale, axes)
    return View(transform, np.ascontiguousarray(z), weight, cells, log_slope)


def _masses(column: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.bincount(np.unique(column, return_inverse=True)[1], weight)


def _bent(x: np.ndarray, center: np.ndarray, width: np.ndarray) -> np.ndarray:
    return np.where(width > 0, np.arcsinh((x - center) / np.where(width > 0, width, 1)), x - center)


def _bend(x: np.ndarray, weight: np.ndarray, step: float, pilot: np.ndarray) -> tuple[float, float]:
    """The likeliest centre and width for one column, Jacobian included."""
    mass, size = _masses(x, weight), weight.sum()
    # A sharp bend at a much repeated value would gain by magnifying that one point.
    widths = deviations(x, weight) * _BEND_WIDTHS[0.3 * (mass.max() > size / 10) <= _BEND_WIDTHS]
    widths = widths[widths >= step]
    if len(mass) < 4 or not len(widths):
        return x[0], 0.0
    center, width = (
        part.ravel() for part in np.meshgrid(quantiles(x, weight, [0, 0.5, 1]), widths)
    )
    members = (pilot == np.arange(pilot.max() + 1)[:, None]) * weight
    members /= np.maximum(members.sum(1, keepdims=True), 1e-300)

    def log_spread(values: np.ndarray) -> np.ndarray:
        return np.log(deviations(values - (members @ values)[pilot], weight) + 1e-300)

    log_slope = -np.average(np.log(np.hypot(x[:, None] - center, width)), 0, weight)
    gain = log_slope + log_spread(x) - log_spread(_bent(x[:, None], center, width))
    best = gain.argmax()
    return (center[best], width[best]) if gain[best] * size > np.log(size) else (x[0], 0.0)
