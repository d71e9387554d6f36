"""Pictures of rows and the model around them."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from admix.errors import InputError
from admix.reporting.plots import canvas, marks
from admix.reporting.plots.marginals import enclosing_levels
from admix.reporting.plots.plot_data import PlotData
from admix.reporting.plots.views import View, choose_view, column_view
from admix.reporting.wording import NOISE, cluster_color, cluster_name, percent

_MOST_IN_LEGEND = 15
_USUAL_PAIRS, _MOST_PAIRS = 4, 10
_BANDS = (0.25, 0.5, 0.75, 0.9, 0.99)
_BAND_COLORS = ("#e9f1f9", "#cadef0", "#9fc4e4", "#6ba3d3", "#3f83c0")


def clusters(estimator: Any, X: Any, *, columns: Any = None, ax: Axes | None = None) -> Figure:
    """The rows coloured by cluster, with density contours around each component.

    `columns` names one or two, or gives their positions. By default, wider data is shown in the
    plane that best separates the clusters. One column gives a histogram.
    """
    data = PlotData.of(estimator, X)
    view = choose_view(data, columns)
    figure, ax = canvas.axes(ax)
    if len(view.axes) == 1:
        notes = _histogram(ax, data, view)
    else:
        notes = marks.points(ax, data, view, marks.dot_area(len(view.points)))
        notes = marks.outlines(ax, data, view) + notes
        marks.numbers(ax, data, view)
    canvas.footnote(ax, notes + marks.frame(ax, data, view))
    if len(data.clusters) <= _MOST_IN_LEGEND:
        canvas.legend(ax, _keys(data), "Cluster")
    return figure


def pairs(estimator: Any, X: Any, *, columns: Any = None) -> Figure:
    """Each column against each other: by default the four that best tell the clusters apart."""
    data = PlotData.of(estimator, X)
    if columns is None:
        shown = data.telling_columns(_USUAL_PAIRS)
    else:
        shown = data.positions(columns, 1, _MOST_PAIRS)
    count = len(shown)
    width, height = max(2.0 * count + 0.9, 5), max(1.7 * count + 0.8, 4)
    # Fixed margins: a layout engine would double the time that so many axes take.
    figure = canvas.new_figure(width, height)
    figure.set_layout_engine("none")
    left, bottom = (1.3, 1.1) if data.levels else (0.9, 0.6)
    cells = figure.add_gridspec(
        count, count, left=left / width, bottom=bottom / height, right=0.98, top=0.98
    )
    cells.update(wspace=0.1, hspace=0.1)
    for column, row in combinations_with_replacement(range(count), 2):
        ax = canvas.tidy(figure.add_subplot(cells[row, column]))
        if row == column:
            view = column_view(data, [shown[row]])
            marks.histogram(ax, data, view)
            ax.set_yticks([])
            ax.spines["left"].set_visible(False)
        else:
            view = column_view(data, [shown[column], shown[row]])
            marks.points(ax, data, view, marks.dot_area(len(view.points)) / 2.5)
            marks.outlines(ax, data, view)
        marks.frame(ax, data, view)
        ax.label_outer()
        ax.tick_params(labelsize=8)
        for ruler in (ax.xaxis, ax.yaxis):
            ruler.label.set_fontsize(9 if len(ruler.label.get_text()) < 24 else 7)
    if len(data.clusters) <= _MOST_IN_LEGEND:
        figure.legend(handles=_keys(data), title="Cluster", loc="upper right", frameon=False)
    return figure


def density(estimator: Any, X: Any, *, columns: Any = None, ax: Axes | None = None) -> Figure:
    """The mixture's marginal density in one or two `columns`, with the rows for comparison."""
    data = PlotData.of(estimator, X)
    view = choose_view(data, columns)
    if columns is None and view.density is None:
        view = column_view(data, data.telling_columns(2))
    if view.density is None:
        raise InputError(
            f"The {data.model.components.label} family has no density for some of its columns "
            "alone. Use admix.plot.clusters."
        )
    figure, ax = canvas.axes(ax)
    if len(view.axes) == 1:
        notes = _histogram(ax, data, view)
    else:
        notes = _shading(ax, data, view)
        notes += marks.points(ax, data, view, marks.dot_area(len(view.points)) / 4, canvas.INK)
    canvas.footnote(ax, notes + marks.frame(ax, data, view))
    return figure


def uncertainty(estimator: Any, X: Any, *, columns: Any = None, ax: Axes | None = None) -> Figure:
    """The rows in the view of `clusters`, each larger the less certain its cluster is."""
    data = PlotData.of(estimator, X)
    view = choose_view(data, columns)
    figure, ax = canvas.axes(ax)
    doubt, area = 1 - data.certainty, marks.dot_area(len(view.points))
    if len(view.axes) == 1:
        colors = [cluster_color(cluster) for cluster in data.labels.tolist()]
        ax.scatter(view.points[:, 0], doubt, s=area, c=colors, linewidths=0)
        ax.set_ylabel("Probability of another cluster")
        notes = []
    else:

        def size(chance: Any) -> Any:
            return area * (0.2 + 14 * chance)

        notes = marks.points(ax, data, view, size(doubt))
        keys = [_dot(f"{1 - p:.0%}", canvas.MUTED, np.sqrt(size(p))) for p in (0, 0.05, 0.2, 0.5)]
        canvas.legend(ax, keys, "Certainty")
    canvas.footnote(ax, notes + marks.frame(ax, data, view))
    return figure


def _histogram(ax: Axes, data: PlotData, view: View) -> list[str]:
    ax.set_ylabel("Probability" if view.axes[0].is_discrete else "Density")
    return marks.histogram(ax, data, view)


def _shading(ax: Axes, data: PlotData, view: View) -> list[str]:
    bounds = marks.limits(data, view)
    xs, ys = (marks.grid(ends, axis, 130) for ends, axis in zip(bounds, view.axes, strict=True))
    weights = data.model.logits[: data.model.n_components].softmax(0).numpy()
    heights = marks.on_grid(view, xs, ys) @ weights
    if any(axis.is_discrete for axis in view.axes):
        ax.pcolormesh(xs, ys, heights**0.5, cmap="Blues", vmin=0, vmax=1.4 * heights.max() ** 0.5)
        return ["darker is likelier"]
    levels = enclosing_levels(heights, (xs[1] - xs[0]) * (ys[1] - ys[0]), _BANDS)
    # From the outside in. Bands that the grid is too coarse to tell apart merge.
    bands = dict(zip(levels, zip(_BANDS, _BAND_COLORS[::-1], strict=True), strict=False))
    if not bands:
        return []
    masses, colors = zip(*bands.values(), strict=True)
    ax.contourf(xs, ys, heights, [*sorted(bands), 2 * heights.max()], colors=colors[::-1])
    return [f"bands hold {', '.join(f'{mass:.0%}' for mass in masses)} of the mixture"]


def _keys(data: PlotData) -> list[Line2D]:
    return [
        _dot(
            f"{cluster_name(cluster)}  ({percent(weight)})",
            cluster_color(cluster),
            marker="X" if cluster == NOISE else "o",
        )
        for cluster, weight in zip(data.clusters, data.model.weights.tolist(), strict=True)
    ]


def _dot(label: str, color: str, size: float = 7, marker: str = "o") -> Line2D:
    return Line2D([], [], ls="", marker=marker, ms=size, mew=0, color=color, label=label)
