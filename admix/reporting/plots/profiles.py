"""Each class's estimates, with their intervals."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from admix.errors import InputError
from admix.reporting.plots import canvas
from admix.reporting.wording import cluster_color, printable

PROFILED = ("probability", "mean", "location", "rate", "coefficient")
_NEEDED = {"parameter", "component", "term", "estimate", "lower", "upper"}
_MOST_TERMS, _MOST_PANELS, _PANELS_ACROSS = 60, 12, 4
_UNLIKE_SCALES = 6.0  # how much more than a typical term all may span, and still share an axis


def profile(table: Any, *, parameter: str | None = None, ax: Axes | None = None) -> Figure:
    """A line for each class, with intervals, from a table of `standard_errors` or `three_step`.

    `parameter` is by default the probabilities, means, rates or coefficients. A column with two
    levels shows its second. Terms on unlike scales get a panel each, unless `ax` is given.
    """
    if not set(getattr(table, "columns", ())) >= _NEEDED:
        raise InputError(f"This is a {type(table).__name__}. Give what standard_errors returns.")
    present = list(dict.fromkeys(table["parameter"]))
    chosen = parameter or next((name for name in PROFILED if name in present), present[-1])
    if chosen not in present:
        raise InputError(f"The table has no parameter {chosen!r}. Use one of {present}.")
    rows = table[table["parameter"] == chosen]
    terms = _without_first_of_two(list(dict.fromkeys(rows["term"])))
    ends = rows.groupby("term")["estimate"].agg(["min", "max"]).loc[terms]
    typical = (ends["max"] - ends["min"]).median()
    is_alike = ends["max"].max() - ends["min"].min() <= _UNLIKE_SCALES * typical
    if ax is not None or chosen == "probability" or is_alike or len(terms) == 1:
        shown = terms[:_MOST_TERMS]
        figure, ax = canvas.axes(ax, (min(max(6.8, 2 + 0.3 * len(shown)), 14), 4.2))
        keys = _draw(ax, rows, shown)
        ax.set_ylabel(chosen.capitalize())
    else:
        shown = terms[:_MOST_PANELS]
        down, across = math.ceil(len(shown) / _PANELS_ACROSS), min(len(shown), _PANELS_ACROSS)
        figure = canvas.new_figure(1.2 + 1.9 * across, 0.4 + 2.2 * down)
        panels = [canvas.tidy(figure.add_subplot(down, across, i + 1)) for i in range(len(shown))]
        keys = [_draw(panel, rows, [term]) for panel, term in zip(panels, shown, strict=True)][0]
        figure.supylabel(chosen.capitalize(), size=10)
        ax = panels[across - 1]
    canvas.legend(ax, keys, "Class")
    canvas.footnote(ax, [f"{len(terms) - len(shown)} more not shown"] * (len(terms) > len(shown)))
    return figure


def _without_first_of_two(terms: list[str]) -> list[str]:
    by_column: dict[str, list[str]] = {}
    for term in terms:
        by_column.setdefault(term.rpartition("=")[0] or term, []).append(term)
    return [term for own in by_column.values() for term in own[len(own) == 2 :]]


def _draw(ax: Axes, rows: Any, terms: list[str]) -> list[Any]:
    classes, keys = sorted(set(rows["component"])), []
    for rank, component in enumerate(classes):
        own = rows[rows["component"] == component].set_index("term").loc[terms]
        at = np.arange(len(terms)) + 0.3 * (rank - (len(classes) - 1) / 2) / len(classes)
        color = cluster_color(component)
        ax.vlines(at, own["lower"], own["upper"], color=color, linewidth=2)
        keys += ax.plot(at, own["estimate"], "o-", color=color, ms=4, lw=0.8, label=str(component))
    names = [printable(term, 24) for term in terms]
    slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if sum(map(len, names)) > 50 else {}
    ax.set_xticks(range(len(terms)), names, **slant, **canvas.LITERAL)
    ax.set_xlim(-0.4, len(terms) - 0.6)
    return keys
