"""Gaussian mixtures as plain float64 tensors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from admix.errors import InputError
from admix.models import Gaussian, Mixture
from admix.models.arrays import tensor_from
from admix.models.covariance.factored import Cholesky


@dataclass(frozen=True)
class Gaussians:
    loc: Tensor  # (k, d)
    tril: Tensor  # (k, d, d): Cholesky factors

    def __len__(self) -> int:
        return len(self.loc)

    def __getitem__(self, index: Tensor | slice | list[int]) -> "Gaussians":
        return Gaussians(self.loc[index], self.tril[index])

    @cached_property
    def covariance(self) -> Tensor:
        return self.tril @ self.tril.mT

    def mixed(self, weights: Tensor) -> Mixture:
        if not (self.tril.isfinite().all() and (self.tril.diagonal(dim1=1, dim2=2) > 0).all()):
            raise InputError("The covariances overflow or vanish in float64. Rescale the data.")
        mixture = Mixture.gaussian(weights, self.loc, torch.eye(self.loc.shape[1]))
        # The factors go in as they are: squaring them would round away the narrow directions.
        cast(Cholesky, mixture.components.covariance).assign(self.tril)
        return mixture


def join(parts: Sequence[Gaussians]) -> Gaussians:
    return Gaussians(torch.cat([p.loc for p in parts]), torch.cat([p.tril for p in parts]))


@torch.no_grad()
def unpack(mixture: Mixture, n_features: int | None = None) -> tuple[Tensor, Gaussians]:
    """The weights and components of a Gaussian mixture, which must have `n_features` if given."""
    if not isinstance(mixture, Mixture):
        raise InputError(
            f"Expected a Mixture, not {type(mixture).__name__}. For an estimator, pass its model_."
        )
    family = mixture.components
    if not isinstance(family, Gaussian) or mixture.has_noise:
        found = "a noise component" if mixture.has_noise else f"{family.label} components"
        raise InputError(
            f"This mixture has {found}. Transport needs Gaussian components and no noise component."
        )
    if n_features not in (None, mixture.n_features):
        raise InputError(
            f"One mixture has {n_features} features and another has {mixture.n_features}. "
            "Fit them on the same columns."
        )
    weights = mixture.logits.double().softmax(-1)
    loc, tril = family.loc.detach().double(), family.scale_tril.double()
    if not all(part.isfinite().all() for part in (weights, loc, tril)):
        raise InputError("The mixture has parameters that are not finite. Fit it again.")
    return weights, Gaussians(loc, tril)


def unpack_all(
    mixtures: Sequence[Mixture], sizes: Sequence[float] | None
) -> tuple[Tensor, list[tuple[Tensor, Gaussians]]]:
    """Each mixture's share of the summed `sizes` (equal by default), and its parts."""
    if len(mixtures) == 0:
        raise InputError("There are no mixtures. Give at least one.")
    n_features = unpack(mixtures[0])[1].loc.shape[1]
    parts = [unpack(mixture, n_features) for mixture in mixtures]
    size = tensor_from([1.0] * len(parts) if sizes is None else sizes, "sizes").double()
    if size.shape != (len(parts),) or not ((size > 0) & size.isfinite()).all():
        raise InputError(
            f"The sizes are {size.tolist()}. Give one positive number for each of the "
            f"{len(parts)} mixtures."
        )
    return (size / size.sum()).to(parts[0][0].device), parts
