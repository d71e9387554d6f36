"""Component means as images."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from admix.errors import InputError
from admix.reporting.plots import canvas
from admix.reporting.plots.plot_data import fitted_part
from admix.reporting.wording import percent

_PER_ROW, _MOST_SHOWN = 10, 100


def mean_images(estimator: Any, *, shape: Sequence[int] | None = None) -> Figure:
    """Each component's mean as an image, mapped back through the model's PCA.

    `shape` is (height, width) or (channels, height, width). A model fitted on images knows it.
    """
    fitted = fitted_part(estimator)
    model, k = fitted.model, fitted.model.n_components
    size = _checked(fitted.schema.image_shape if shape is None else shape, fitted.schema.n_features)
    with torch.no_grad():
        moments, weights = model.components.moments(), model.weights[:k].cpu().numpy()
        if moments is None:
            raise InputError(f"The {model.components.label} family has no means. Define moments().")
        means = fitted.unprojected(moments[0])
    pixels = means.detach().cpu().double().numpy().reshape(k, *size).transpose(0, 2, 3, 1)
    # PCA rings a little below the background, which would turn it grey.
    low = 0.0 if -pixels.min() < 0.25 * pixels.max() else pixels.min()
    pixels = ((pixels - low) / (pixels.max() - low or 1)).clip(0, 1)
    shown = np.sort(np.argsort(-weights, kind="stable")[:_MOST_SHOWN])
    n_rows = math.ceil(len(shown) / _PER_ROW)
    n_columns = math.ceil(len(shown) / n_rows)
    height = float(np.clip(size[1] / size[2], 0.3, 3))
    figure = canvas.new_figure(max(0.95 * n_columns, 2), (0.9 * height + 0.3) * n_rows)
    for place, component in enumerate(shown, 1):
        ax = figure.add_subplot(n_rows, n_columns, place)
        image = pixels[component] if size[0] == 3 else pixels[component, ..., 0]
        ax.imshow(image, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        ax.set_title(f"{component}  ({percent(weights[component])})", fontsize=8, pad=3)
        ax.set_axis_off()
    if len(shown) < k:
        figure.suptitle(f"The {len(shown)} heaviest of {k:,} components", fontsize=9)
    return figure


def _checked(shape: Sequence[int] | None, d: int) -> tuple[int, ...]:
    given = tuple(shape) if isinstance(shape, Sequence) else ()
    size = (1, *given) if len(given) == 2 else given
    is_image = len(size) == 3 and all(isinstance(side, Integral) and side > 0 for side in size)
    if not (is_image and size[0] in (1, 3) and math.prod(size) == d):
        raise InputError(
            f"The image shape is {shape}. Give shape=(height, width) or (1 or 3, height, width), "
            f"with {d} values in all."
        )
    return size
