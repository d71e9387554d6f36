"""Names, numbers and colours, written the same way in the terminal, the plots and the report."""

import colorsys
import math

NOISE = -1

_COLORS = (
    *("#2a72b5", "#e8821e", "#2e9c6a", "#cf4148", "#8a63bd"),
    *("#946043", "#d96bb0", "#a3a324", "#22aec2", "#39478f"),
)
_NOISE_COLOR = "#8c8c8c"
_JOINERS = "\u200c\u200d"  # invisible, but part of the spelling in several scripts


def printable(text: object, limit: int | None = None) -> str:
    """Users' text with control characters spelled out, and its middle cut to fit `limit`."""
    shown = "".join(
        c if c.isprintable() or c in _JOINERS else " " if c == "\xa0" else ascii(c)[1:-1]
        for c in str(text)
    )
    if limit is None or len(shown) <= limit:
        return shown
    tail = (limit - 3) // 3  # related columns often differ only at the end
    return f"{shown[: limit - 3 - tail]}...{shown[len(shown) - tail :]}"


def number(value: float | None, spread: float | None = None) -> str:
    """To the places that give `spread` two digits; without one, to four significant digits."""
    if value is None or not math.isfinite(value):
        return "-"
    if not spread:
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:z.4g}"
    places = 1 - math.floor(math.log10(spread))
    if places <= 7 and abs(value) < 1e15:
        return f"{value:z,.{max(places, 0)}f}"
    value = round(value, places)
    return f"{value:z.{min(max(places + math.ceil(math.log10(abs(value) or 1)), 1), 15)}g}"


def score(value: float | None) -> str:
    """A log-likelihood or criterion, where differences matter and not ratios."""
    return "-" if value is None else f"{value:,.2f}" if abs(value) < 1e15 else f"{value:.6g}"


def percent(share: float | None) -> str:
    return "-" if share is None else "<0.1%" if 0 < share < 0.0005 else f"{share:.1%}"


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'s' * (count != 1)}"


def cluster_name(cluster: int) -> str:
    return "noise" if cluster == NOISE else str(cluster)


def cluster_color(cluster: int) -> str:
    if cluster == NOISE:
        return _NOISE_COLOR
    if cluster < len(_COLORS):
        return _COLORS[cluster]
    # Steps of the golden angle keep any number of hues apart.
    channels = colorsys.hls_to_rgb(cluster * 0.381966 % 1, 0.36 + 0.11 * (cluster % 3), 0.6)
    return "#" + "".join(f"{round(255 * channel):02x}" for channel in channels)
