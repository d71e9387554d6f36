"""Figures that stay out of pyplot, and their common look."""

import io
import warnings
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# For every text that holds a user's words: a dollar sign is a dollar sign.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
INK, MUTED = "#22262b", "#69707a"


class Picture(Figure):
    """A figure that notebooks can show although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", dpi=100)


def new_figure(width: float, height: float) -> Figure:
    return Picture(figsize=(width, height), layout="constrained")


def axes(given: Axes | None, size: tuple[float, float] = (6.8, 4.8)) -> tuple[Figure, Axes]:
    """The user's axes as they are, or fresh ones."""
    if given is None:
        figure = new_figure(*size)
        return figure, tidy(figure.add_subplot())
    root = given.figure.figure  # through a subfigure, if there is one
    assert isinstance(root, Figure)
    return root, given


def tidy(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(MUTED)
    ax.tick_params(color=MUTED, labelsize=9)
    return ax


def footnote(ax: Axes, notes: list[str]) -> None:
    """Say what the marks mean, under the axis label: the title is the user's to set."""
    if notes:
        under: Any = {"xycoords": ax.xaxis.label, "xytext": (0, -4), "textcoords": "offset points"}
        style: Any = {"ha": "center", "va": "top", "size": 8, "color": MUTED, **LITERAL}
        ax.annotate("; ".join(notes), (0.5, 0), **under, **style)


def legend(ax: Axes, handles: list[Any], title: str | None = None) -> None:
    style = {"frameon": False, "fontsize": 9, "title_fontsize": 9, "alignment": "left"}
    box = ax.legend(handles=handles, title=title, loc="upper left", bbox_to_anchor=(1, 1), **style)
    for text in box.get_texts():
        text.set(**LITERAL)


def rendered(figure: Figure, kind: str, dpi: int = 130) -> bytes:
    """As "png" or "svg". SVG keeps text as text, so that a browser finds a font for any script."""
    buffer = io.BytesIO()
    metadata = {"Date": None, "Creator": None} if kind == "svg" else None
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "admix", "svg.image_inline": True}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=metadata)
    return buffer.getvalue()
