"""What one pass over the data leaves behind."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from admix.data.peers import Peers
from admix.errors import InputError

Sums = dict[str, Tensor]


@dataclass(frozen=True)
class Statistics:
    """Sums over rows, in float64. Those of two chunks add, if taken about the same anchor."""

    objective: Tensor  # (): the log-likelihood, or its tempered form
    total: Tensor  # (): the row weights
    mass: Tensor  # (k,): weighted responsibilities
    sums: Sums  # the family's own, each (k, ...)
    anchor: Sums = field(default_factory=dict)  # what `sums` are centred on; not summed
    prior: tuple[float, Tensor] | None = None  # imagined rows per component, and their covariance
    gate: Tensor | None = None  # a logit gate's own sums

    def __add__(self, other: "Statistics") -> "Statistics":
        if not _are_equal(self.anchor, other.anchor):
            raise InputError(
                "These statistics were summed about different anchors, so they do not add. Move "
                "both to the model's with family.recenter(statistics) first."
            )
        return replace(
            self,
            objective=self.objective + other.objective,
            total=self.total + other.total,
            mass=self.mass + other.mass,
            sums={name: value + other.sums[name] for name, value in self.sums.items()},
            gate=None if self.gate is None or other.gate is None else self.gate + other.gate,
        )

    def __mul__(self, factor: float) -> "Statistics":
        return replace(
            self,
            objective=self.objective * factor,
            total=self.total * factor,
            mass=self.mass * factor,
            sums={name: value * factor for name, value in self.sums.items()},
            gate=None if self.gate is None else self.gate * factor,
        )

    def mean(self, name: str) -> Tensor:
        """A sum per unit of each component's mass; zero for a component with none."""
        return per_mass(self.sums[name], self.mass)

    def summed_over(self, peers: Peers) -> "Statistics":
        """The statistics of all processes' rows, in one exchange."""
        if peers.size == 1:
            return self
        gates = [] if self.gate is None else [self.gate]
        objective, total, mass, *sums = sum_together(
            peers, [self.objective, self.total, self.mass, *self.sums.values(), *gates]
        )
        gate = sums.pop() if gates else None
        named = dict(zip(self.sums, sums, strict=True))
        return replace(self, objective=objective, total=total, mass=mass, sums=named, gate=gate)


def _are_equal(first: Sums, second: Sums) -> bool:
    return first is second or (
        first.keys() == second.keys()
        and all(
            value.shape == second[name].shape
            and torch.allclose(value, second[name], rtol=0, atol=0, equal_nan=True)
            for name, value in first.items()
        )
    )


def per_mass(values: Tensor, mass: Tensor) -> Tensor:
    """Divide `(k, ...)` by `(k,)`, with 0/0 = 0."""
    return values / mass.clamp_min(1e-290).reshape(mass.shape + (1,) * (values.ndim - mass.ndim))


def sum_together(peers: Peers, tensors: list[Tensor]) -> list[Tensor]:
    """Sum several tensors over all processes in one exchange, in float64."""
    if peers.size == 1:
        return tensors
    flat = peers.sum(torch.cat([tensor.double().reshape(-1) for tensor in tensors]))
    pieces = flat.split([tensor.numel() for tensor in tensors])
    return [
        piece.view(like.shape).to(like.dtype) for piece, like in zip(pieces, tensors, strict=True)
    ]
