"""A small, far group of rows, which a sample of a large table would lose."""

import numpy as np
import torch

from admix.clustering.screening import quantiles
from admix.data.sampling import distinct
from admix.data.source import Source
from admix.models import Mixture
from admix.passes.scores import Scorer

_FEWEST, _ENOUGH = 15, 40  # rows that can be a cluster, and that a sample may be trusted to hold
_UNHEARD = 1e12  # a spread that keeps a column out of the distances


def with_far_group(
    source: Source, x: np.ndarray, weight: np.ndarray, is_measured: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The sample with every row of such a group, its weights, and its weights in true proportion.

    The group lies past a gap wider than itself, which the tail of a cloud does not.
    """
    filler = torch.from_numpy(x).nanmedian(0).values.nan_to_num().numpy()
    low, middle, high = quantiles(np.where(np.isnan(x), filler, x), weight, [0.1, 0.5, 0.9])
    if not (is_measured := is_measured & (high > low)).any():
        return None
    span = np.where(is_measured, high - low, _UNHEARD)

    def radii(rows: np.ndarray) -> np.ndarray:
        return np.linalg.norm(np.nan_to_num((rows - middle) / span), axis=1)

    thinning = source.n_rows / weight.sum()
    bulk = Mixture.gaussian([1.0], middle[None], span[None] ** 2, covariance_type="diag")
    far = distinct(Scorer(bulk, source).least_likely(int(min(_ENOUGH * thinning, weight.sum())))[0])
    order = np.argsort(-radii(far.x.numpy()))
    rows = far.x.numpy()[order]
    counts, radius = far.weights().numpy()[order] * source.n_rows / source.total_weight, radii(rows)
    gaps = -np.diff(radius) * (counts.cumsum()[:-1] >= _FEWEST)
    if not len(gaps):
        return None
    end = int(gaps.argmax()) + 1
    if gaps[end - 1] < max(np.ptp(quantiles(radius[:end], counts[:end], [0.1, 0.9])), 1):
        return None
    is_near = radii(x) < radius[end - 1 : end + 1].mean()
    return (
        np.concatenate([x[is_near], rows[:end]]),
        np.concatenate([weight[is_near], counts[:end]]),
        np.concatenate([weight[is_near], counts[:end] / thinning]),
    )
