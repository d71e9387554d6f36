"""A module's free parameters, seen as steps from where they started, in standardised units."""

import torch

from admix.models.family import Family
from admix.models.mixture import Mixture
from admix.models.units import scaled_by
from admix.passes.gradients import gradients


class Standardized:
    """Optimisers move `steps`; `apply` carries that to the module, `pull_gradients` the other way."""

    def __init__(self, module: Mixture | Family, standardize: bool = True) -> None:
        self.module = module
        self.family = module.components if isinstance(module, Mixture) else module
        named = [(name, p) for name, p in module.named_parameters() if p.requires_grad]
        with torch.no_grad():
            units = module.units() if standardize else {}
        self.parameters = [parameter for _, parameter in named]
        self.units = [units.get(name, scaled_by(1.0)) for name, _ in named]
        self.origin = [parameter.detach().clone() for parameter in self.parameters]
        self.steps = [torch.zeros_like(start, requires_grad=True) for start in self.origin]

    @torch.no_grad()
    def apply(self) -> None:
        for parameter, start, unit, step in zip(
            self.parameters, self.origin, self.units, self.steps, strict=True
        ):
            parameter.copy_(start + unit.to_raw(step))
        self.family.project()

    def pull_gradients(self) -> None:
        """Move the parameters' gradients over to `steps`."""
        with torch.enable_grad():
            changes = [unit.to_raw(step) for unit, step in zip(self.units, self.steps, strict=True)]
            pulled = torch.autograd.grad(changes, self.steps, gradients(self.parameters))
        for parameter, step, gradient in zip(self.parameters, self.steps, pulled, strict=True):
            parameter.grad, step.grad = None, gradient.contiguous()
