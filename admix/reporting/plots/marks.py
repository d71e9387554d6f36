"""What goes on the axes: points, outlines and histograms."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.ticker import MaxNLocator

from admix.reporting.plots.canvas import INK, LITERAL
from admix.reporting.plots.marginals import ellipses, enclosing_levels
from admix.reporting.plots.plot_data import PlotData
from admix.reporting.plots.views import Axis, View
from admix.reporting.wording import NOISE, cluster_color, printable

_MASSES, _MASSES_OF_MANY = (0.5, 0.95), (0.8,)
_MOST_BARS, _MOST_LEVELS_NAMED = 60, 20
_MANY_CLUSTERS = 6


def limits(data: PlotData, view: View) -> np.ndarray:
    """Each axis's `(low, high)`."""
    shown = np.where(data.is_near(view.points), view.points, np.nan)
    low, high = np.fmin.reduce(shown), np.fmax.reduce(shown)
    if len(view.axes) == 2 and (rings := ellipses(view.family, _MASSES[-1])) is not None:
        room = 0.1 * (high - low)  # for outlines that reach a little past the rows
        low = np.clip(np.min(rings, axis=(0, 1)), low - room, low)
        high = np.clip(np.max(rings, axis=(0, 1)), high, high + room)
    return np.column_stack([low, high])


def padded(bounds: np.ndarray, axis: Axis) -> tuple[float, float]:
    low, high = bounds
    margin = max(0.05 * (high - low), 0.6 * axis.is_discrete) or max(0.5, 1e-6 * abs(low))
    return low - margin, high + margin


def grid(bounds: np.ndarray, axis: Axis, size: int) -> np.ndarray:
    """Evenly spaced places to evaluate a density at: whole numbers on a discrete axis."""
    if not axis.is_discrete:
        return np.linspace(*padded(bounds, axis), size)
    low, high = bounds.round()
    return np.arange(low, high + 1, max((high - low) // size, 1))


def on_grid(view: View, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """The components' densities, `(len(ys), len(xs), k)`."""
    assert view.density is not None
    places = np.stack(np.meshgrid(xs, ys), axis=-1)
    return view.density(places.reshape(-1, 2)).reshape(len(ys), len(xs), -1)


def frame(ax: Axes, data: PlotData, view: View) -> list[str]:
    """Set the limits and name the axes. Like the others here, it returns notes for the reader."""
    bounds = limits(data, view)
    for side, axis, ends in zip("xy", view.axes, bounds, strict=False):
        ax.set(**{f"{side}lim": padded(ends, axis)})
        ruler = ax.xaxis if side == "x" else ax.yaxis
        ruler.set_label_text(axis.name, **LITERAL)
        if 0 < len(axis.levels) <= _MOST_LEVELS_NAMED:
            names = [printable(level, 14) for level in axis.levels]
            slant = 45 if side == "x" and len("".join(names)) > 24 else 0
            ruler.set_ticks(range(len(names)), names, rotation=slant, **LITERAL)
        elif axis.is_discrete:
            ruler.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    n, notes = len(view.points), []
    if n < data.n_given:
        notes.append(f"{n:,} of {data.n_given:,} rows")
    if outside := int(((view.points < bounds[:, 0]) | (view.points > bounds[:, 1])).any(1).sum()):
        notes.append(f"{outside:,} out of view")
    return notes


def dot_area(n: int) -> float:
    return float(np.clip(300 / np.sqrt(n), 4, 24))


def points(
    ax: Axes, data: PlotData, view: View, area: float | np.ndarray, color: str | None = None
) -> list[str]:
    places, notes = _jittered(data, view)
    palette = to_rgba_array([color or cluster_color(cluster) for cluster in data.clusters], 0.75)
    colors = palette[data.labels]
    # In random order, so that no cluster hides another.
    order = np.random.default_rng(0).permutation(len(places))
    is_noise = data.labels == NOISE
    kinds = (
        (is_noise, {"marker": "x", "linewidths": 0.7}, "c"),
        (~is_noise & ~view.is_imputed, {"linewidths": 0}, "c"),
        (~is_noise & view.is_imputed, {"facecolors": "none", "linewidths": 0.8}, "edgecolors"),
    )
    for is_kind, style, colored in kinds:
        if len(rows := order[is_kind[order]]):
            options: dict = {**style, colored: colors[rows], "rasterized": len(places) > 500}
            size = area[rows] if isinstance(area, np.ndarray) else area
            ax.scatter(places[rows, 0], places[rows, 1], size, **options)
    return notes + ["hollow: values imputed"] * bool((view.is_imputed & ~is_noise).any())


def outlines(ax: Axes, data: PlotData, view: View) -> list[str]:
    """Density contours that hold fixed shares of each component."""
    if view.density is None or any(axis.is_discrete for axis in view.axes):
        return []
    k = data.model.n_components
    masses = _MASSES_OF_MANY if k > _MANY_CLUSTERS else _MASSES
    widths = (0.8,) if k > _MANY_CLUSTERS else (1.5, 0.9)
    rings = [found for mass in masses if (found := ellipses(view.family, mass)) is not None]
    if rings:
        for component, (own, width) in product(range(k), zip(rings, widths, strict=True)):
            ax.plot(*own[component].T, c=cluster_color(component), lw=width)
    else:
        for component, xs, ys, density in _surfaces(data, view):
            levels = enclosing_levels(density, (xs[1] - xs[0]) * (ys[1] - ys[0]), masses)
            for level, width in zip(levels, widths, strict=False):
                if density.min() < level < density.max():
                    color = cluster_color(component)
                    ax.contour(xs, ys, density, [level], colors=color, linewidths=width)
    return [f"outlines hold {' and '.join(f'{mass:.0%}' for mass in masses)} of each component"]


def numbers(ax: Axes, data: PlotData, view: View) -> None:
    """Each cluster's number, in its middle: colours alone do not serve every reader."""
    size = 7 if data.model.n_components > 10 else 9
    for cluster in np.unique(data.labels[data.labels != NOISE]).tolist():
        x, y = np.median(view.points[data.labels == cluster], axis=0)
        disc = {"boxstyle": "circle,pad=0.2", "fc": "#ffffffd9", "ec": cluster_color(cluster)}
        ax.text(x, y, str(cluster), ha="center", va="center", size=size, color=INK, bbox=disc)


def histogram(ax: Axes, data: PlotData, view: View) -> list[str]:
    """The observed values stacked by cluster, under the model's density."""
    bounds, axis = limits(data, view)[0], view.axes[0]
    values, labels = view.points[~view.is_imputed, 0], data.labels[~view.is_imputed]
    edges = _bin_edges(values, bounds, axis)
    below = np.zeros(len(edges) - 1)
    for cluster in data.clusters:
        counts = np.histogram(values[labels == cluster], edges)[0]
        top = below + counts / (max(len(values), 1) * np.diff(edges))
        fill: dict = {"color": cluster_color(cluster), "alpha": 0.45, "linewidth": 0}
        if 0 < len(axis.levels) <= _MOST_LEVELS_NAMED:
            ax.bar(edges[:-1] + 0.5, top - below, bottom=below, **fill)
        else:
            ax.stairs(top, edges, baseline=below, fill=True, **fill)
        below = top
    if view.density is None:
        return []
    places = grid(bounds, axis, 400)
    weights = data.model.weights[: data.model.n_components].numpy()
    curves = view.density(places[:, None]) * weights
    dots = "o" if axis.is_discrete and len(places) <= _MOST_BARS else ""
    style: dict = {"marker": dots, "markersize": 3, "linestyle": "" if axis.levels else "-"}
    for component, curve in enumerate([] if axis.levels else curves.T):
        ax.plot(places, curve, color=cluster_color(component), linewidth=1.3, **style)
    ax.plot(places, curves.sum(1), color=INK, linewidth=1, **style)
    # A collapsed component's spike must not flatten everything else.
    ax.set_ylim(0, 1.08 * max(below.max(), min(curves.sum(1).max(), 2 * below.max())) or 1)
    return ["bars: rows; black: the mixture"]


def _bin_edges(values: np.ndarray, bounds: np.ndarray, axis: Axis) -> np.ndarray:
    low, high = bounds
    if low == high:
        return np.array(padded(bounds, axis))
    count = _MOST_BARS if axis.is_discrete else np.clip(2 * np.sqrt(len(values)), 8, _MOST_BARS)
    # Rounded values need bins a whole number of steps wide, or the bars alternate in height.
    step = 1.0 if axis.is_discrete else np.diff(np.unique(values)).min(initial=high - low)
    step = max(step, 1e-6 * (high - low))
    width = step * np.ceil((high - low) / count / step)
    first = (round(low) if axis.is_discrete else low) - step / 2
    return first + width * np.arange((high - first) // width + 2)


def _surfaces(
    data: PlotData, view: View
) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """Each component's density on a grid. A grid costs all k densities, so many share one."""
    k = data.model.n_components
    if k > _MANY_CLUSTERS:
        grids = [(range(k), view.points, 0.3, 160)]
    else:
        grids = [(range(i, i + 1), view.points[data.labels == i], 0.7, 90) for i in range(k)]
    for components, members, margin, size in grids:
        low, high = np.quantile(members, [0.02, 0.98], axis=0) if len(members) else np.zeros((2, 2))
        if (high > low).all():
            xs, ys = np.linspace(low - margin * (high - low), high + margin * (high - low), size).T
            densities = on_grid(view, xs, ys)
            yield from ((i, xs, ys, densities[..., i]) for i in components)


def _jittered(data: PlotData, view: View) -> tuple[np.ndarray, list[str]]:
    """Spread out rows that would hide one another."""
    reach = np.array([0.3 * axis.is_discrete for axis in view.axes])
    if not reach.any() and len(np.unique(view.points, axis=0)) < len(view.points) / 3:
        reach = 0.02 * np.ptp(limits(data, view), axis=1)
    noise = np.random.default_rng(0).uniform(-1, 1, view.points.shape)
    return view.points + reach * noise, ["jittered"] * bool(reach.any())
