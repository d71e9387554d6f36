"""The base class of objectives, and their sums and multiples."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from admix.data.source import Source
from admix.models.mixture import Mixture


class Loss(nn.Module):
    """`loss(model, x, weight=None)` is a scalar to minimise. Losses add, and scale by numbers.

    A data term is a weighted sum over rows, which solvers evaluate chunk by chunk. A penalty on
    the parameters alone sets `uses_rows = False`, and solvers evaluate it once, with no rows.

    Examples:
        >>> import admix
        >>> class EvenWeights(admix.losses.Loss):
        ...     uses_rows = False
        ...
        ...     def forward(self, model, x, weight=None):
        ...         return -model.log_weights.sum()
        >>> admix.losses.NLL() + 10 * EvenWeights()
        NLL() + 10 * EvenWeights()
    """

    uses_rows = True

    def forward(self, model: Mixture, x: Tensor, weight: Tensor | None = None) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward(model, x, weight).")

    def evaluate(
        self, model: Mixture, x: Tensor, weight: Tensor | None, shared: dict[str, Tensor]
    ) -> Tensor:
        """`forward`, for terms that reuse each other's work. `shared` lasts for one evaluation."""
        return self(model, x, weight)

    def prepare(self, model: Mixture, source: Source) -> None:
        """See the starting model and all the data before a fit, to settle defaults."""

    @property
    def name(self) -> str:
        """The term's name in logs."""
        return type(self).__name__.lower()

    def terms(self) -> list[tuple[float, "Loss"]]:
        """The loss as factors and single terms."""
        return [(1.0, self)]

    def __add__(self, other: "Loss") -> "Loss":
        if not isinstance(other, Loss):
            return NotImplemented
        return Sum(self.terms() + other.terms())

    def __radd__(self, other: int) -> "Loss":
        return self if other == 0 else NotImplemented  # lets the built-in sum start from 0

    def __mul__(self, factor: float) -> "Loss":
        return Sum([(float(factor) * own, term) for own, term in self.terms()])

    __rmul__ = __mul__

    def __neg__(self) -> "Loss":
        return self * -1

    def __sub__(self, other: "Loss") -> "Loss":
        return self + -other


class Prior(Loss):
    """A penalty that equals imagined rows in every component, so that EM keeps a closed form."""

    uses_rows = False
    shapes_starts = False  # whether the runs that choose a start feel it too

    def prior(self, factor: float = 1.0) -> tuple[float, Tensor]:
        """How many rows `factor` times the prepared penalty adds, and their covariance."""
        raise NotImplementedError


class Sum(Loss):
    """A weighted sum of losses."""

    def __init__(self, terms: Sequence[tuple[float, Loss]]) -> None:
        super().__init__()
        self.factors = [factor for factor, _ in terms]
        self.parts = nn.ModuleList(term for _, term in terms)

    def terms(self) -> list[tuple[float, Loss]]:
        return list(zip(self.factors, self.parts, strict=True))  # type: ignore[arg-type]

    def prepare(self, model: Mixture, source: Source) -> None:
        for _, term in self.terms():
            term.prepare(model, source)

    def forward(self, model: Mixture, x: Tensor, weight: Tensor | None = None) -> Tensor:
        shared: dict[str, Tensor] = {}
        values = [factor * term.evaluate(model, x, weight, shared) for factor, term in self.terms()]
        return torch.stack(values).sum()

    def __repr__(self) -> str:
        return " + ".join(
            repr(term) if factor == 1 else f"{factor:g} * {term!r}" for factor, term in self.terms()
        )


def weighted_sum(values: Tensor, weight: Tensor | None) -> Tensor:
    """Sum per-row values `(n,)` with row weights."""
    return values.sum() if weight is None else values @ weight.to(values.dtype)
