"""Kasa and Rajan's penalty that holds covariance determinants near targets."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admix.data.source import Source
from admix.errors import AdmixWarning, InputError
from admix.losses.base import Loss
from admix.models.mixture import Mixture
from admix.models.separation import dominating_component


class Determinant(Loss):
    """sum_k (log det Σ_k - target_k)², which holds the components' volumes near targets.

    By default a dominating component's target is the median of the other components' values, and
    those keep their own. A fit takes these from its starting model; a direct call takes them from
    the model as it is, unless `prepare` has fixed them.

    Args:
        targets: one number or one per component: log-determinants, or else determinants.
        log: False gives the literal sum_k (det Σ_k - target_k)², which depends on the data's
            units, and overflows or vanishes in high dimensions.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture.gaussian([0.5, 0.5], [[0.0], [2.0]], [[[1.0]], [[1.0]]])
        >>> round(admix.losses.Determinant(1.0)(model).item(), 3)
        2.0
    """

    uses_rows = False
    name = "det"

    def __init__(self, targets: Any = None, *, log: bool = True) -> None:
        super().__init__()
        self.log = log
        self.targets = None if targets is None else self._checked(targets)
        self._prepared: Tensor | None = None

    def prepare(self, model: Mixture, source: Source | None = None) -> None:
        self._prepared = None
        if not self.log:
            _check_range(model)
        self._prepared = self.targets_for(model)

    def targets_for(self, model: Mixture) -> Tensor:
        """The targets `(k,)` in force for this model."""
        k = model.n_components
        fixed = self._prepared if self.targets is None else self.targets
        if fixed is not None:
            if len(fixed) not in (1, k):
                raise InputError(f"There are {len(fixed)} determinant targets. Give 1 or {k}.")
            return fixed.to(model.logits.device).expand(k)
        targets = self._sizes(model).detach().clone()
        if (index := dominating_component(model)) is not None:
            targets[index] = torch.cat([targets[:index], targets[index + 1 :]]).quantile(0.5)
        return targets

    def forward(
        self, model: Mixture, x: Tensor | None = None, weight: Tensor | None = None
    ) -> Tensor:
        return self._squares(model, None)

    def evaluate(
        self, model: Mixture, x: Tensor | None, weight: Tensor | None, shared: dict[str, Tensor]
    ) -> Tensor:
        if type(self).forward is not Determinant.forward:
            return self(model, x, weight)
        return self._squares(model, shared.get("log_det"))

    def extra_repr(self) -> str:
        return "" if self.log else "log=False"

    def _squares(self, model: Mixture, log_det: Tensor | None) -> Tensor:
        return (self._sizes(model, log_det) - self.targets_for(model)).square().sum()

    def _sizes(self, model: Mixture, log_det: Tensor | None = None) -> Tensor:
        log_det = (model.components.log_det() if log_det is None else log_det).double()
        return log_det if self.log else log_det.exp()

    def _checked(self, targets: Any) -> Tensor:
        try:
            values = torch.from_numpy(np.array(targets, dtype=np.float64, ndmin=1))
        except (TypeError, ValueError):
            values = torch.tensor([math.nan])
        if values.ndim != 1 or not values.isfinite().all() or not (self.log or (values >= 0).all()):
            wanted = "finite log-determinants" if self.log else "finite determinants from 0 up"
            raise InputError(
                f"The targets are {targets!r}. Give {wanted}: one, or one a component."
            )
        return values


def _check_range(model: Mixture) -> None:
    largest = float(model.components.log_det().detach().max())
    precision = torch.finfo(model.logits.dtype)
    # Adam squares the gradient, which is itself of the order of det².
    if 4 * largest > math.log(precision.max):
        raise InputError(
            f"A covariance determinant is about 1e{largest / math.log(10):.0f}, so the literal "
            "determinant penalty overflows. Use its log form, or rescale the data."
        )
    if 2 * largest < math.log(precision.eps):
        warnings.warn(
            f"The covariance determinants are below 1e{math.ceil(largest / math.log(10))}, so the "
            "literal determinant penalty vanishes. Use its log form, or rescale the data.",
            AdmixWarning,
            stacklevel=3,
        )
