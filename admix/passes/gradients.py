"""Sums over rows together with their gradients, a chunk's graph at a time."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import torch
from torch import Tensor

from admix.data.peers import Peers
from admix.models.statistics import sum_together

T = TypeVar("T")


def backpropagate(
    chunks: Iterable[T],
    values_of: Callable[[T], Tensor],
    factors: Tensor,
    parameters: list[torch.nn.Parameter],
    peers: Peers,
) -> Tensor:
    """All processes' sums of `values_of(chunk)`, in one exchange.

    The gradient of `factors @ sums` is left in the parameters' `grad`.
    """
    totals = torch.zeros_like(factors)
    for chunk in chunks:
        values = values_of(chunk)
        if values.requires_grad:
            values.backward(factors.to(values.dtype))
        totals += values.detach()
    totals, *summed = sum_together(peers, [totals, *gradients(parameters)])
    for parameter, gradient in zip(parameters, summed, strict=True):
        parameter.grad = gradient
    return totals


def gradients(parameters: list[torch.nn.Parameter]) -> list[Tensor]:
    return [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
