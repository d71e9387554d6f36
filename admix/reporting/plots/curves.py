"""Pictures of a search and of a fit's course."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from admix.errors import InputError
from admix.reporting import narrative
from admix.reporting.plots import canvas
from admix.reporting.plots.plot_data import fitted_part
from admix.reporting.wording import cluster_color, printable

FLAT = 1e-3  # a change in the objective per row that is not worth a picture
_MOST_NAMED = 6
_MARKERS = "os^Dvp"


def selection(result: Any, *, ax: Axes | None = None) -> Figure:
    """The criterion of an `admix.select` result by number of components, a curve per structure."""
    if not hasattr(result, "table"):
        raise InputError(f"This is a {type(result).__name__}. Give what admix.select returns.")
    return candidates(result.table.to_dict("records"), result.criterion, ax)


def candidates(table: list[Any], criterion: str, ax: Axes | None = None) -> Figure:
    """From a selection's rows, which come best first."""
    fitted = [row for row in table if row["status"] == "fitted" and row[criterion] is not None]
    several_families = len({row["family"] for row in fitted}) > 1
    curves: dict[str, dict[int, float]] = {}
    for row in fitted:
        structure = row["covariance_type"] if isinstance(row["covariance_type"], str) else ""
        name = f"{row['family']} {structure}" if several_families or not structure else structure
        curves.setdefault(printable(name.strip(), 24), {})[row["n_components"]] = row[criterion]
    figure, ax = canvas.axes(ax, (6.8, 4.0))
    keys = []
    for rank, (name, curve) in enumerate(curves.items()):
        style: dict[str, Any] = {"color": "#c3c8cf", "marker": ".", "lw": 0.8, "label": "others"}
        if rank < _MOST_NAMED:
            style = {"color": cluster_color(rank), "marker": _MARKERS[rank], "label": name}
        counts = sorted(curve)
        lines = ax.plot(counts, [curve[k] for k in counts], ms=4, zorder=3 - rank / 1000, **style)
        keys += lines if rank <= _MOST_NAMED else []
    for best in fitted[:1]:
        ring: dict[str, Any] = {"ms": 13, "mfc": "none", "mec": canvas.INK, "label": "chosen"}
        keys += ax.plot(best["n_components"], best[criterion], "o", zorder=4, **ring)
    # Hopeless structures would flatten the curves that matter.
    leading = [value for curve in list(curves.values())[:_MOST_NAMED] for value in curve.values()]
    if len(curves) > _MOST_NAMED and (span := max(leading) - min(leading)) > 0:
        ax.set_ylim(min(leading) - 0.07 * span, max(leading) + 0.15 * span)
    ax.set(xlabel="Components", ylabel=f"{criterion.upper()} (lower is better)")
    _plain_numbers(ax)
    canvas.legend(ax, keys)
    return figure


def convergence(estimator: Any, *, label: str | None = None, ax: Axes | None = None) -> Figure:
    """The objective per row at each iteration. To compare fits, give one `ax` and a `label` each."""
    record = fitted_part(estimator).record
    if not record.history:
        raise InputError("This model has no iterations to show: it was given or aggregated.")
    figure, ax = canvas.axes(ax, (6.8, 3.4))
    steps = range(1, len(record.history) + 1)
    marker = "o" if len(steps) <= 40 else ""
    (line,) = ax.plot(steps, record.history, marker=marker, markersize=3)
    # A start may be at the optimum already. Its rounding errors must not look like progress.
    ax.update_datalim([(1, record.history[-1] - FLAT), (1, record.history[-1] + FLAT / 10)])
    step_one = record.details.get("sia", {}).get("step_one", {}).get("n_iter", len(steps))
    notes = [narrative.ending(record.solver, len(steps), record.reason)]
    if step_one < len(steps):
        ax.axvline(step_one + 0.5, color=line.get_color(), linestyle=":", linewidth=1)
        notes.append("dotted: the penalty begins")
    if label is None:
        canvas.footnote(ax, notes)
    else:
        line.set_label(printable(label))
        for text in ax.legend(frameon=False).get_texts():
            text.set(**canvas.LITERAL)
    unit = "Epoch" if record.solver == "minibatch" else "Iteration"
    ax.set(xlabel=unit, ylabel="Objective per row")
    _plain_numbers(ax)
    return figure


def _plain_numbers(ax: Axes) -> None:
    if ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)
