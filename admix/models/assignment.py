"""How a row's mass is shared among components: from hard to soft."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from admix.errors import InputError


def _entropic(scores: Tensor, temperature: float) -> tuple[Tensor, Tensor]:
    tempered = scores if temperature == 1 else scores / temperature
    if tempered.requires_grad or scores.ndim != 2 or not scores.is_cpu:
        return temperature * tempered.logsumexp(-1), tempered.softmax(-1)
    # With the rows last, a few components still fill the processor's vectors.
    by_component = tempered.T.contiguous()
    top = by_component.amax(0).nan_to_num(neginf=0.0)
    shares = (by_component - top).exp_()
    total = shares.sum(0)
    return temperature * (top + total.log()), shares.div_(total).T


def _quadratic(scores: Tensor, temperature: float) -> tuple[Tensor, Tensor]:
    # The Euclidean projection of scores / temperature onto the simplex.
    best = scores.detach().amax(-1, keepdim=True)
    tempered = ((scores - best) / temperature).clamp_min(-2.0)
    with torch.no_grad():
        ranks = torch.arange(1, scores.shape[-1] + 1, device=scores.device)
        running = tempered.sort(-1, descending=True).values.cumsum(-1)
        plan = (tempered - ((running - 1) / ranks).amax(-1, keepdim=True)).clamp_min(0)
    gain = (plan * tempered).sum(-1) + (1 - plan.square().sum(-1)) / 2
    return best[..., 0] + temperature * gain, plan


def _hard(scores: Tensor, temperature: float) -> tuple[Tensor, Tensor]:
    value, index = scores.max(-1)
    return value, torch.zeros_like(scores).scatter_(-1, index[..., None], 1.0)


_REGULARIZERS = {"entropy": _entropic, "quadratic": _quadratic}


@dataclass(frozen=True)
class Assignment:
    """Per row, the plan r on the simplex that maximises <r, scores> + temperature * H(r).

    H is Shannon's entropy or (1 - |r|^2) / 2. Entropy at temperature 1 gives the posterior and the
    log-likelihood; temperature 0 gives hard assignment.
    """

    temperature: float = 1.0
    regularizer: str = "entropy"

    def __post_init__(self) -> None:
        if not 0 <= self.temperature < math.inf:
            raise InputError(
                f"temperature is {self.temperature}. Use 0 for hard clusters, 1 for the "
                "likelihood, or any finite value that is not negative."
            )
        if self.regularizer not in _REGULARIZERS:
            raise InputError(
                f"Unknown regularizer {self.regularizer!r}. Use 'entropy' or 'quadratic'."
            )

    @property
    def is_entropic(self) -> bool:
        return self.regularizer == "entropy" or self.temperature == 0

    def __call__(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The maximum `(n,)` and the plan `(n, k)`, from log(weight * density) `(n, k)`."""
        solve = _REGULARIZERS[self.regularizer] if self.temperature else _hard
        return solve(scores, self.temperature)


POSTERIOR = Assignment()
