"""Mixtures and their component families, as `nn.Module`s."""

from admix.models.family import Family
from admix.models.gaussian import Gaussian
from admix.models.mixture import Mixture

__all__ = ["Family", "Gaussian", "Mixture"]
