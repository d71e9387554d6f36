"""The growing compact sets that keep stochastic EM stable (Nguyen, Forbes and McLachlan)."""

import math

import torch
from torch import Tensor

from admix.data.profile import Profile
from admix.models.mixture import Mixture
from admix.solvers.loop import State

_MARGIN = 10.0


class Truncation:
    """Bounds on weights, centres and variances, in the data's standardised units.

    Every entry of `_extents` is held below `bound`, or below ten times any value that it has been
    allowed. So the start lies inside, however tight or light its components are. Each violation
    squares the bound, which is infinite after a few: no data can be reset for ever.
    """

    def __init__(self, model: Mixture, profile: Profile, bound: float) -> None:
        self.mean, self.scale, self.bound = profile.mean, profile.scale, bound
        self.limits = profile.mean.new_tensor(bound)
        self.allow(model)

    def holds(self, model: Mixture) -> bool:
        return math.isinf(self.bound) or bool(
            (_extents(model, self.mean, self.scale) <= self.limits).all()
        )

    def allow(self, model: Mixture) -> None:
        """Widen the bounds, if need be, to take in these parameters."""
        extents = _extents(model, self.mean, self.scale).nan_to_num(0, torch.inf)
        self.limits = torch.maximum(self.limits.clamp_min(self.bound), _MARGIN * extents)

    def grow(self, model: Mixture) -> None:
        """Move to the next set, after these parameters fell outside."""
        self.bound *= max(self.bound, _MARGIN)
        self.allow(model)

    def state(self) -> State:
        return {**vars(self), "bound": self.mean.new_tensor(self.bound)}

    def restore(self, state: State) -> None:
        self.bound = float(state["bound"])
        self.mean, self.scale, self.limits = (
            state[name].to(self.mean.device) for name in ("mean", "scale", "limits")
        )


@torch.no_grad()
def _extents(model: Mixture, mean: Tensor, scale: Tensor) -> Tensor:
    """Magnitudes that are all bounded just when the parameters lie in a compact set."""
    lightness = (len(model.logits) * model.weights.double()).reciprocal()
    parts = [lightness, *model.components.magnitudes(mean, scale)]
    return torch.cat([part.flatten() for part in parts])
