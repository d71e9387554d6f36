"""Structures given by volume, shape and axes: the six diagonal ones, EVE, VVE, EEV and VEV."""

import torch
from torch import Tensor, nn

from admix.models.covariance.base import Covariance, pooled, tril_from_root
from admix.models.units import Units, scaled_by

_SHAPE_ROUNDS = 6
_TURNS = 3
_TURN_SIZES = (1.0, 0.4, 0.1, 0.01)


class Diagonal(Covariance):
    """Variances volume * shape along the coordinate axes, each shape with product 1.

    `volumes` is 1 or k. `shapes` is 0 for spheres, 1 or k.
    """

    diagonal = True

    def __init__(
        self, k: int, d: int, batch: tuple[int, ...] = (), *, volumes: int, shapes: int
    ) -> None:
        super().__init__(k, d)
        self.volumes, self.shapes = volumes, shapes
        # Both hold logarithms of standard deviations. A sphere's shape has one entry.
        self.log_size = nn.Parameter(torch.zeros(*batch, volumes, 1))
        self.log_shape = nn.Parameter(torch.zeros(*batch, max(shapes, 1), d if shapes else 1))

    def scale(self) -> Tensor:
        log_shape = self.log_shape - self.log_shape.mean(-1, keepdim=True)
        return self._per_component((self.log_size + log_shape).exp())

    def start(self, sample: Tensor, mass: Tensor) -> None:
        self.log_size.zero_()
        self.fit(sample, mass)

    def fit(self, sample: Tensor, mass: Tensor) -> None:
        volume = (2 * self.log_size.double()).exp()
        shared_shape = self.shapes < self.n_components
        coupled = shared_shape and self.shapes > 0 and self.volumes > 1
        for _ in range(_SHAPE_ROUNDS if coupled else 1):
            relative = sample
            if self.shapes:
                log_shape = (pooled(sample / volume, mass) if shared_shape else sample).log()
                log_shape = log_shape - log_shape.mean(-1, keepdim=True)
                relative = sample / log_shape.exp()
                self.log_shape.copy_(log_shape / 2)
            volume = relative.mean(-1, keepdim=True)
            if self.volumes < self.n_components:
                volume = pooled(volume, mass)
        self.log_size.copy_(volume.log() / 2)

    def raw_parts(self) -> dict[str, Tensor]:
        return {"log_size": self.log_size} | ({"log_shape": self.log_shape} if self.shapes else {})

    def raise_to(self, floor: Tensor) -> None:
        variances = self.scale().double().square()
        if (variances < floor).any():
            self.fit(variances.maximum(floor), torch.ones_like(variances[..., 0]))


class _Rotated(Covariance):
    """A diagonal structure along other axes: `axes`, turned by the skew matrix in `turn`."""

    axes: Tensor

    def __init__(self, spectrum: Diagonal, batch: tuple[int, ...], orientations: int) -> None:
        d = spectrum.n_features
        super().__init__(spectrum.n_components, d)
        self.spectrum = spectrum
        self.register_buffer("axes", torch.eye(d).repeat(*batch, orientations, 1, 1))
        self.turn = nn.Parameter(torch.zeros(*batch, orientations, d, d))

    def scale(self) -> Tensor:
        return tril_from_root(self._directions() * self.spectrum.scale()[..., None, :])

    def raise_to(self, floor: Tensor) -> None:
        self.spectrum.raise_to(floor.min())

    def units(self) -> Units:
        # Turning a long axis towards a short one matters in proportion to their ratio.
        log_length = self.spectrum.scale().detach().log()
        if self.turn.shape[-3] == 1:
            log_length = log_length.mean(-2, keepdim=True)
        return {
            "turn": scaled_by((-(log_length[..., None] - log_length[..., None, :]).abs()).exp())
        }

    @torch.no_grad()
    def raw_parts(self) -> dict[str, Tensor]:
        self._assign(self._directions())
        return self.spectrum.raw_parts() | {"matrices": self.axes}

    def _directions(self) -> Tensor:
        if not torch.is_grad_enabled() and self.turn.is_cpu and not self.turn.any():
            return self.axes
        return self.axes @ _rotation(self.turn.tril(-1) - self.turn.tril(-1).mT)

    def _assign(self, axes: Tensor) -> None:
        self.axes.copy_(axes)
        self.turn.zero_()


class SharedShape(_Rotated):
    """EEV and VEV: one shape, each component with its own axes."""

    def __init__(self, k: int, d: int, batch: tuple[int, ...] = (), *, volumes: int) -> None:
        super().__init__(Diagonal(k, d, batch, volumes=volumes, shapes=1), batch, k)

    def start(self, sample: Tensor, mass: Tensor) -> None:
        self.spectrum.log_size.zero_()
        self.fit(sample, mass)

    def fit(self, sample: Tensor, mass: Tensor) -> None:
        axes = _principal_axes(sample)
        self._assign(axes)
        self.spectrum.fit(_variances_along(axes, sample), mass)


class SharedAxes(_Rotated):
    """EVE and VVE: one set of axes, each component with its own shape."""

    settling_rounds = 20

    def __init__(self, k: int, d: int, batch: tuple[int, ...] = (), *, volumes: int) -> None:
        super().__init__(Diagonal(k, d, batch, volumes=volumes, shapes=k), batch, 1)

    def start(self, sample: Tensor, mass: Tensor) -> None:
        self._assign(_principal_axes(pooled(sample, mass)))
        self.fit(sample, mass)

    def fit(self, sample: Tensor, mass: Tensor) -> None:
        axes = self._directions().double()
        for _ in range(_TURNS):
            rotated = axes.mT @ sample @ axes
            self.spectrum.fit(rotated.diagonal(dim1=-2, dim2=-1), mass)
            precision = mass[..., None] / self.spectrum.scale().double().square()
            axes = axes @ _best_turn(rotated, precision)
        # One Newton step back to orthogonality, lest rounding build up over iterations.
        axes = axes @ (1.5 * torch.eye(self.n_features).to(axes) - 0.5 * axes.mT @ axes)
        self._assign(axes)
        self.spectrum.fit(_variances_along(axes, sample), mass)


def _best_turn(rotated: Tensor, precision: Tensor) -> Tensor:
    """A rotation R that lowers sum_k precision_k . diag(Rᵀ rotated_k R), or else the identity.

    Each pair of axes has an exact best angle, as in Jacobi's method. All pairs turn at once, by
    the largest fraction of their angles that helps.
    """
    variances = rotated.diagonal(dim1=-2, dim2=-1)
    contrast = precision[..., :, None] - precision[..., None, :]
    along = (contrast * (variances[..., :, None] - variances[..., None, :])).sum(-3, True) / 2
    across = (contrast * rotated).sum(-3, True)
    angles = (torch.atan2(across, (-along).clamp_min(1e-300)) / 2).triu(1)
    angles = angles - angles.mT
    before = (precision * variances).sum((-2, -1))
    best = torch.eye(rotated.shape[-1]).to(rotated).expand_as(angles)
    waiting = before.isfinite()
    for size in _TURN_SIZES:
        turn = _rotation(size * angles)
        helps = waiting & ((precision * _variances_along(turn, rotated)).sum((-2, -1)) <= before)
        best = torch.where(helps[..., None, None, None], turn, best)
        waiting = waiting & ~helps
        if not waiting.any():
            break
    return best


def _rotation(skew: Tensor) -> Tensor:
    """Cayley's map from skew-symmetric matrices to rotations."""
    identity = torch.eye(skew.shape[-1]).to(skew)
    return torch.linalg.solve_ex(identity - skew / 2, identity + skew / 2).result


def _principal_axes(sample: Tensor) -> Tensor:
    return torch.linalg.eigh(sample.nan_to_num(0, 0, 0)).eigenvectors


def _variances_along(axes: Tensor, sample: Tensor) -> Tensor:
    return (axes * (sample @ axes)).sum(-2).clamp_min(1e-300)
