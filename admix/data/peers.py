"""The processes that hold parts of one data set."""

from typing import TypeVar

from torch import Tensor

T = TypeVar("T")


class Peers:
    """A process on its own. `admix.distributed` overrides the two exchanges.

    Every process must make the same calls in the same order.
    """

    rank: int = 0
    size: int = 1

    def sum(self, values: Tensor) -> Tensor:
        """The elementwise sum of `values` over all processes."""
        return values

    def gather(self, value: T) -> list[T]:
        """Every process's `value`, by rank."""
        return [value]

    def first(self, value: T) -> T:
        """The first process's `value`, for where processors may have rounded differently."""
        return self.gather(value if self.rank == 0 else None)[0]  # type: ignore[return-value]
