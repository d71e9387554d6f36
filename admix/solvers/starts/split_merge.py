"""New partitions from a fit's own: one cluster is cut in two, and perhaps another given up."""

import numpy as np
import torch
from torch import Tensor

from admix import kernels
from admix.solvers.starts.partitions import cluster_means

_POWER_ROUNDS, _SWAP_ROUNDS = 8, 6


def split_and_merge(view: Tensor, scores: Tensor, count: int) -> Tensor:
    """Up to `count` partitions `(count, n)`, given log(weight * density) `(n, k)` of a fit.

    The clusters given up are those whose rows lose least by moving to their second choice.
    """
    k = scores.shape[1]
    values, choices = (part.cpu().numpy() for part in scores.topk(2, dim=1))
    labels, fallback = choices.T
    spare = np.bincount(labels, values[:, 0] - values[:, 1], k).argsort(kind="stable")
    gain, beyond = _cuts(view.cpu().numpy(), labels, k)
    split = (-gain).argsort(kind="stable")
    pairs = sorted(
        (i + j, given_up, cut)
        for i, given_up in enumerate(spare[:count])
        for j, cut in enumerate(split[:count])
        if given_up != cut
    )
    partitions = [
        np.where((labels == cut) & beyond, given_up, np.where(labels == given_up, fallback, labels))
        for _, given_up, cut in pairs[:count]
    ]
    return torch.from_numpy(np.stack(partitions)).to(scores.device)


def with_swaps(view: Tensor, labels: Tensor, k: int) -> Tensor:
    """A k-means partition in which every cluster that is cheap to give up has gone to cut another.

    Among hundreds of clusters, k-means leaves a few split and a few joined, all at once.
    """
    x, ones = view.cpu().numpy(), view.new_ones(len(view))
    for _ in range(_SWAP_ROUNDS):
        centers = cluster_means(view, ones, labels[None], k)[0][0]
        parts = [
            kernels.squared_distance(rows, centers).topk(2, largest=False)
            for rows in view.split(2**21 // k)
        ]
        distances, choices = (torch.cat(own).cpu().numpy() for own in zip(*parts, strict=True))
        nearest, fallback = choices.T
        loss = np.bincount(nearest, distances[:, 1] - distances[:, 0], k)
        (gain, beyond), swapped, touched = _cuts(x, nearest, k), nearest.copy(), np.zeros(k, bool)
        cuts = iter((-gain).argsort(kind="stable"))
        for given_up in loss.argsort(kind="stable"):
            own = nearest == given_up
            if touched[given_up] or touched[fallback[own]].sum() > own.sum() / 2:
                continue
            cut = next((c for c in cuts if c != given_up and not touched[c]), None)
            if cut is None or gain[cut] <= loss[given_up]:
                break
            swapped[own], swapped[(nearest == cut) & beyond] = fallback[own], given_up
            touched[[given_up, cut, *fallback[own]]] = True
        labels = torch.from_numpy(swapped).to(view.device)
        if not touched.any():
            break
    return labels


def with_one_more(view: Tensor, labels: Tensor, k: int) -> Tensor:
    """A partition `(n,)` into `k` + 1 clusters, from one into `k`."""
    given = labels.cpu().numpy()
    gain, beyond = _cuts(view.cpu().numpy(), given, k)
    return torch.from_numpy(np.where((given == gain.argmax()) & beyond, k, given)).to(labels.device)


def _cuts(x: np.ndarray, labels: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The squared distance that a cut across each cluster's longest axis saves, and the rows beyond."""
    sizes, cells = (
        np.bincount(labels, minlength=k),
        (labels[:, None] * x.shape[1] + np.arange(x.shape[1])).ravel(),
    )

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, values.ravel(), k * x.shape[1]).reshape(k, -1)

    centered = x - (summed(x) / sizes.clip(1)[:, None])[labels]
    farthest_first = np.lexsort((-np.square(centered).sum(1), labels))
    axes = centered[farthest_first[(sizes.cumsum() - sizes).clip(max=len(x) - 1)]]
    for _ in range(_POWER_ROUNDS):
        axes = summed(centered * np.einsum("nd,nd->n", centered, axes[labels])[:, None])
        axes /= np.sqrt(np.square(axes).sum(1, keepdims=True)).clip(1e-300)
    along = np.einsum("nd,nd->n", centered, axes[labels])
    gain = np.where(sizes > 3, np.bincount(labels, abs(along), k) ** 2 / sizes.clip(1), -1.0)
    return gain, (along > 0) & (sizes > 3)[labels]
