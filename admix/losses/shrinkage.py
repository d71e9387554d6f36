"""A prior that draws every covariance towards a given one."""

from typing import Any

from torch import Tensor

from admix.data.source import Source
from admix.errors import InputError
from admix.losses.base import Prior
from admix.losses.chen_tan import elliptical_part, imagined_rows_cost
from admix.models.arrays import tensor_from
from admix.models.mixture import Mixture


class Shrinkage(Prior):
    """`rows` imagined rows with the given `covariance` `(d, d)`, in each component."""

    shapes_starts = True

    def __init__(self, rows: float, covariance: Any) -> None:
        super().__init__()
        self.rows, self.covariance = float(rows), tensor_from(covariance, "covariance").double()
        self._target = self.covariance

    def prepare(self, model: Mixture, source: Source) -> None:
        self._target = self._shaped(model)

    def prior(self, factor: float = 1.0) -> tuple[float, Tensor]:
        return factor * self.rows, self._target

    def forward(self, model: Mixture, x: Tensor, weight: Tensor | None = None) -> Tensor:
        return imagined_rows_cost(model, self.rows, self._shaped(model))

    def extra_repr(self) -> str:
        return f"{self.rows:g} rows"

    def _shaped(self, model: Mixture) -> Tensor:
        if self.covariance.shape != (d := model.n_features, d):
            raise InputError(
                f"The prior's covariance is {tuple(self.covariance.shape)}. Give {d} x {d}."
            )
        target = self.covariance.to(model.logits.device)
        return target.diagonal() if elliptical_part(model).covariance.diagonal else target
