"""Pictures of fitted mixtures. Each function returns a matplotlib `Figure`.

The figures stay out of pyplot: save one with `savefig`, or end a notebook cell with it. For a
window or a layout of your own, pass `ax=`.
"""

from admix.reporting.plots.curves import convergence, selection
from admix.reporting.plots.images import mean_images
from admix.reporting.plots.profiles import profile
from admix.reporting.plots.rows import clusters, density, pairs, uncertainty

__all__ = [
    "clusters",
    "convergence",
    "density",
    "mean_images",
    "pairs",
    "profile",
    "selection",
    "uncertainty",
]
