"""How a row's mass is shared among components: from hard to soft."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from admix.errors import InputError
from admix.models.simplex import Regularizer, maximize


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


def _numerical(cost: Regularizer, scores: Tensor, temperature: float) -> tuple[Tensor, Tensor]:
    # At a maximum, the value's gradient in the scores is the plan, which needs none of its own.
    flat = scores.flatten(0, -2)
    plan = maximize(flat.detach() / temperature, cost)
    is_possible = flat.isfinite()
    value = (plan * flat.where(is_possible, 0)).sum(1) - temperature * cost(plan).detach()
    value = value.where(is_possible.any(1), -torch.inf).reshape(scores.shape[:-1])
    return value.to(scores.dtype), (plan * is_possible).to(scores.dtype).reshape(scores.shape)


_BUILT_IN = {"entropy": _entropic, "quadratic": _quadratic}
_REGULARIZERS: dict[str, Callable[[Tensor, float], tuple[Tensor, Tensor]]] = {**_BUILT_IN}


def register_regularizer(cost: Regularizer) -> Regularizer:
    """A decorator that makes a function's name work as `regularizer=`.

    The function maps memberships `(n, k)` to a cost for each row `(n,)`. It must be convex and twice
    differentiable for positive memberships, and written in tensor ops.
    """
    name = getattr(cost, "__name__", "")
    if not name.isidentifier() or name in _BUILT_IN:
        raise InputError(
            f"A regularizer cannot be called {name!r}. Define it with `def`, under a new name."
        )
    ends = torch.tensor(
        [[0.9, 0.1], [0.5, 0.5], [0.1, 0.9]], dtype=torch.float64, requires_grad=True
    )
    with torch.enable_grad():
        values = cost(ends)
    if not isinstance(values, Tensor) or values.shape != (3,) or not values.requires_grad:
        raise InputError(
            f"{name} must return a tensor with one cost for each row. Sum over the last axis."
        )
    if not values[1] <= values[::2].mean() + 1e-12:
        raise InputError(f"{name} is not convex. It is a cost, so change the sign of an entropy.")
    _REGULARIZERS[name] = partial(_numerical, cost)
    return cost


def is_regularizer(name: object) -> bool:
    return isinstance(name, str) and name in _REGULARIZERS


@dataclass(frozen=True)
class Assignment:
    """Per row, the plan r on the simplex that maximises <r, scores> + temperature * H(r).

    H is Shannon's entropy, (1 - |r|^2) / 2, or minus a registered cost. Entropy at temperature 1
    gives the posterior and the log-likelihood; temperature 0 gives hard assignment.
    """

    temperature: float = 1.0
    regularizer: str = "entropy"

    def __post_init__(self) -> None:
        if not 0 <= self.temperature < math.inf:
            raise InputError(
                f"temperature is {self.temperature}. Use 0 for hard clusters, 1 for the "
                "likelihood, or any finite value that is not negative."
            )
        if not is_regularizer(self.regularizer):
            raise InputError(
                f"Unknown regularizer {self.regularizer!r}. Use 'entropy' or 'quadratic', or the "
                "name of a function under @admix.models.register_regularizer."
            )

    @property
    def is_entropic(self) -> bool:
        return self.regularizer == "entropy" or self.temperature == 0

    def __call__(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The maximum `(n,)` and the plan `(n, k)`, from log(weight * density) `(n, k)`."""
        solve = _REGULARIZERS[self.regularizer] if self.temperature else _hard
        return solve(scores, self.temperature)


POSTERIOR = Assignment()
