"""Structures whose shape and orientation are one matrix factor: EEE, VVV, VEE and EVV."""

import torch
from torch import Tensor, nn

from admix.models.covariance.base import Covariance, cholesky, pooled, solve_lower, tril_from_root
from admix.models.units import Unit, Units, scaled_by

_ROUNDS = 2


class Cholesky(Covariance):
    """Free covariances L Lᵀ, with L a unit triangle times a positive diagonal. Shared if `tied`."""

    def __init__(self, k: int, d: int, batch: tuple[int, ...] = (), *, tied: bool = False) -> None:
        super().__init__(k, d)
        self.tied = tied
        count = 1 if tied else k
        self.log_diagonal = nn.Parameter(torch.zeros(*batch, count, d))
        self.lower = nn.Parameter(torch.zeros(*batch, count, d, d))

    def scale(self) -> Tensor:
        diagonal = self.log_diagonal.exp()
        return torch.addcmul(diagonal.diag_embed(), _below(self.lower), diagonal[..., None, :])

    def fit(self, sample: Tensor, mass: Tensor) -> None:
        self.assign(cholesky(pooled(sample, mass) if self.tied else sample))

    def raise_to(self, floor: Tensor) -> None:
        self.log_diagonal.clamp_(min=floor.log() / 2)

    def units(self) -> Units:
        tril = Cholesky.scale(self).detach()
        columns = self.log_diagonal.detach().exp()[..., None, :]
        return {
            "lower": Unit(
                lambda step: tril @ step.tril(-1) / columns,
                lambda change: solve_lower(tril, change.tril(-1) * columns),
            )
        }

    def raw_parts(self) -> dict[str, Tensor]:
        return {"log_shape": self.log_diagonal, "matrices": self.lower}

    @torch.no_grad()
    def assign(self, tril: Tensor) -> None:
        """Take Cholesky factors, whose diagonals must be positive."""
        diagonal = tril.diagonal(dim1=-2, dim2=-1)
        self.log_diagonal.copy_(diagonal.log())
        self.lower.copy_(_below(tril / diagonal[..., None, :]))


class EqualVolume(Cholesky):
    """EVV: free shapes and orientations, one determinant."""

    def scale(self) -> Tensor:
        log_size = self.log_diagonal.mean(-1, keepdim=True)
        return super().scale() * (log_size.mean(-2, keepdim=True) - log_size).exp()[..., None]

    def fit(self, sample: Tensor, mass: Tensor) -> None:
        tril = cholesky(sample)
        volume = (2 * tril.diagonal(dim1=-2, dim2=-1).log().mean(-1)).exp()
        self.assign(tril * (pooled(volume, mass) / volume).sqrt()[..., None, None])


class Proportional(Cholesky):
    """VEE: one matrix, times a factor per component."""

    def __init__(self, k: int, d: int, batch: tuple[int, ...] = ()) -> None:
        super().__init__(k, d, batch, tied=True)
        self.log_size = nn.Parameter(torch.zeros(*batch, k))

    def scale(self) -> Tensor:
        return super().scale() * self.log_size.exp()[..., None, None]

    def raw_parts(self) -> dict[str, Tensor]:
        return super().raw_parts() | {"log_size": self.log_size}

    def start(self, sample: Tensor, mass: Tensor) -> None:
        self.log_size.zero_()
        self.fit(sample, mass)

    def fit(self, sample: Tensor, mass: Tensor) -> None:
        factor = (2 * self.log_size.double()).exp()
        for _ in range(_ROUNDS):
            factor = factor / pooled(factor, mass)
            tril = cholesky(pooled(sample / factor[..., None, None], mass))
            inverse = solve_lower(tril, torch.eye(self.n_features).to(tril))
            factor = ((inverse.mT @ inverse) * sample).sum((-2, -1)) / self.n_features
        self.assign(tril)
        self.log_size.copy_(factor.log() / 2)

    def raise_to(self, floor: Tensor) -> None:
        super().raise_to(floor)
        self.log_size.clamp_(min=(floor.log() / 2 - self.log_diagonal).amax(-1))


class Root(Covariance):
    """Free covariances U Uᵀ with U any square matrix. Shared if `tied`."""

    def __init__(self, k: int, d: int, batch: tuple[int, ...] = (), *, tied: bool = False) -> None:
        super().__init__(k, d)
        self.tied = tied
        count = 1 if tied else k
        self.root = nn.Parameter(torch.eye(d).repeat(*batch, count, 1, 1))

    def scale(self) -> Tensor:
        return tril_from_root(self.root)

    def any_root(self) -> tuple[Tensor, bool]:
        return self.root, False

    def fit(self, sample: Tensor, mass: Tensor) -> None:
        self.root.copy_(cholesky(pooled(sample, mass) if self.tied else sample))

    def raise_to(self, floor: Tensor) -> None:
        lengths = self.root.norm(dim=-1)
        self.root.diagonal(dim1=-2, dim2=-1).add_(torch.where(lengths**2 < floor, floor.sqrt(), 0))

    def units(self) -> Units:
        return {"root": scaled_by(self.root.detach().norm(dim=-1, keepdim=True))}


def _below(matrices: Tensor) -> Tensor:
    """`tril(-1)`, which would wake all of torch's threads however small the matrices are."""
    if matrices.numel() > 2**15:
        return matrices.tril(-1)
    position = torch.arange(matrices.shape[-1], device=matrices.device)
    return matrices.masked_fill(position >= position[:, None], 0)
