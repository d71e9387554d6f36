"""A model's free parameters as one vector of steps from their estimates, in standardised units."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from admix.models.mixture import Mixture
from admix.solvers.standardized import Standardized

T = TypeVar("T")

_BATCH_CELLS = 2**20


class Coordinates(nn.Module):
    """`at(step, read)` is `read(model)` with the parameters moved, differentiable in `step`.

    The model is a float64 copy.
    """

    def __init__(self, model: Mixture) -> None:
        super().__init__()
        self.model = copy.deepcopy(model).double()
        if model.is_gated:
            self.model.logits.requires_grad_(False)
        self.names = [name for name, p in self.named_parameters() if p.requires_grad]
        self.free = Standardized(self.model)
        self.sizes = [start.numel() for start in self.free.origin]
        self.size = sum(self.sizes)

    def zero(self) -> Tensor:
        return self.model.logits.new_zeros(self.size).requires_grad_()

    def at(self, step: Tensor, read: Callable[[Mixture], T]) -> T:
        parts = zip(self.free.origin, self.free.units, step.split(self.sizes), strict=True)
        moved = [start + unit.to_raw(own.view_as(start)) for start, unit, own in parts]
        found: T = torch.func.functional_call(
            self, dict(zip(self.names, moved, strict=True)), (read,)
        )
        return found

    def forward(self, read: Callable[[Mixture], Any]) -> Any:
        return read(self.model)

    def owned_by(self, components: Tensor) -> Tensor:
        """Which coordinates belong to the marked components `(k,)` alone."""
        masks = []
        for name, start in zip(self.names, self.free.origin, strict=True):
            mask = torch.zeros_like(start, dtype=torch.bool)
            if name.startswith("model.components.") and start.shape[:1] == components.shape:
                mask[components] = True
            masks.append(mask.flatten())
        return torch.cat(masks)


def jacobians(values: Tensor, inputs: Sequence[Tensor], cells: int) -> list[Tensor]:
    """The derivatives `(m, size)` of values `(m,)` by each input vector.

    `cells` is the size of the graph's largest tensor, which sets how many go in one batch.
    """
    if not values.requires_grad:
        return [values.new_zeros(len(values), len(given)) for given in inputs]

    def pulled(direction: Tensor) -> tuple[Tensor, ...]:
        return torch.autograd.grad(
            values, inputs, direction, retain_graph=True, materialize_grads=True
        )

    position = torch.arange(len(values), device=values.device)
    batches = [
        torch.vmap(pulled)((chosen[:, None] == position).to(values.dtype))
        for chosen in position.split(max(_BATCH_CELLS // max(cells, len(values)), 1))
    ]
    return [torch.cat(parts) for parts in zip(*batches, strict=True)]
