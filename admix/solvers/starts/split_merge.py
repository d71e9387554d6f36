"""Split-and-merge moves: partitions in which one cluster is given up and another cut in two."""

import torch
from torch import Tensor

_POWER_ROUNDS = 8


def split_and_merge(view: Tensor, scores: Tensor, count: int) -> Tensor:
    """Up to `count` partitions `(count, n)`, given log(weight * density) `(n, k)` of a fit.

    The clusters given up are those whose rows lose least by moving to their second choice. Those
    cut, across their longest axis, are the ones that gain most in spread by it.
    """
    k = scores.shape[1]
    values, choices = scores.topk(2, dim=1)
    labels, fallback = choices.T
    loss = values.new_zeros(k).index_add_(0, labels, values[:, 0] - values[:, 1])
    gain, beyond = values.new_full((k,), -1.0), torch.zeros_like(labels, dtype=torch.bool)
    for cluster in range(k):
        members = (labels == cluster).nonzero()[:, 0]
        if len(members) > 3:
            along = _along_longest_axis(view[members])
            beyond[members] = along > 0
            gain[cluster] = along.abs().sum().square() / len(members)
    spare, split = loss.argsort().tolist()[:count], gain.argsort(descending=True).tolist()[:count]
    pairs = sorted(
        (i + j, given_up, cut)
        for i, given_up in enumerate(spare)
        for j, cut in enumerate(split)
        if given_up != cut
    )
    partitions = []
    for _, given_up, cut in pairs[:count]:
        merged = torch.where(labels == given_up, fallback, labels)
        partitions.append(merged.masked_fill((labels == cut) & beyond, given_up))
    return torch.stack(partitions)


def _along_longest_axis(x: Tensor) -> Tensor:
    centered = x - x.mean(0)
    axis = centered[centered.square().sum(1).argmax()]
    for _ in range(_POWER_ROUNDS):
        axis = centered.T @ (centered @ axis)
        axis = axis / axis.norm().clamp_min(1e-300)
    return centered @ axis
