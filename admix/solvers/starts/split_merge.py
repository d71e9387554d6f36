"""New partitions from a fit's own: one cluster is cut in two, and perhaps another given up."""

import numpy as np
import torch
from torch import Tensor

_POWER_ROUNDS = 8


def split_and_merge(view: Tensor, scores: Tensor, count: int) -> Tensor:
    """Up to `count` partitions `(count, n)`, given log(weight * density) `(n, k)` of a fit.

    The clusters given up are those whose rows lose least by moving to their second choice.
    """
    k = scores.shape[1]
    values, choices = (part.cpu().numpy() for part in scores.topk(2, dim=1))
    labels, fallback = choices.T
    spare = np.bincount(labels, values[:, 0] - values[:, 1], k).argsort(kind="stable")
    split, beyond = _cuts(view.cpu().numpy(), labels, k)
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


def with_one_more(view: Tensor, labels: Tensor, k: int) -> Tensor:
    """A partition `(n,)` into `k` + 1 clusters, from one into `k`."""
    given = labels.cpu().numpy()
    split, beyond = _cuts(view.cpu().numpy(), given, k)
    return torch.from_numpy(np.where((given == split[0]) & beyond, k, given)).to(labels.device)


def _cuts(x: np.ndarray, labels: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The clusters by what a cut across their longest axis gains, and which rows lie beyond it."""
    members = (labels == np.arange(k)[:, None]).astype(float)
    sizes = members.sum(1)
    centered = x - (members @ x / sizes.clip(1)[:, None])[labels]
    axes = centered[(members * np.square(centered).sum(1)).argmax(1)]
    for _ in range(_POWER_ROUNDS):
        axes = members * np.einsum("nd,nd->n", centered, axes[labels]) @ centered
        axes /= np.sqrt(np.square(axes).sum(1, keepdims=True)).clip(1e-300)
    along = np.einsum("nd,nd->n", centered, axes[labels])
    gain = np.where(sizes > 3, (members @ abs(along)) ** 2 / sizes.clip(1), -1.0)
    return (-gain).argsort(kind="stable"), (along > 0) & (sizes > 3)[labels]
