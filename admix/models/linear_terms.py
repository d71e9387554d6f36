"""The standardised terms of a linear predictor, and Newton's method on its slopes."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

_RIDGE = 1e-10
# A standard error, in logits per standard deviation, that only a runaway coefficient has.
_RUNAWAY_ERROR = 4.0
_RUNAWAY_SPAN = 4.0  # in logits, from the mean to the farthest row


class LinearTerms(nn.Module):
    """Slopes `(..., 1 + c)` refer to these terms, with the intercept first."""

    center: Tensor
    scale: Tensor
    reach: Tensor  # how far each term gets from 0 in the data

    def __init__(self, count: int) -> None:
        super().__init__()
        self.register_buffer("center", torch.zeros(count))
        self.register_buffer("scale", torch.ones(count))
        self.register_buffer("reach", torch.ones(1 + count))

    def forward(self, values: Tensor) -> Tensor:
        return pad((values.double() - self.center) / self.scale, (1, 0), value=1.0)

    def coefficients(self, slopes: Tensor) -> Tensor:
        """The same predictor in the data's own units."""
        own = slopes[:, 1:] / self.scale
        return torch.cat([slopes[:, :1] - (own @ self.center)[:, None], own], 1)

    @torch.no_grad()
    def take_units(self, slopes: Tensor, center: Tensor, scale: Tensor, farthest: Tensor) -> None:
        """Rewrite `slopes` too, so that they predict what they did."""
        own = self.coefficients(slopes).double()
        slopes[:, 0], slopes[:, 1:] = own[:, 0] + own[:, 1:] @ center, own[:, 1:] * scale
        self.center.copy_(center)
        self.scale.copy_(scale)
        self.reach[1:] = farthest / scale

    def spans(self) -> Tensor:
        """For each coefficient, a factor that frees it of the units."""
        widths = 2 * self.reach[1:] * self.scale
        # The intercept's error also grows with the distance from zero to the data.
        distance = (self.center.abs() / widths - 0.5).clamp_min(0).sum(0, keepdim=True)
        return torch.cat([1 / (1 + distance), widths])

    def safe_share(self, move: Tensor) -> Tensor:
        """How much of a Newton step `(..., 1 + c)` cannot lower a logit's or a log rate's objective.

        If the full step moves no row's predictor by more than R, the curvature along it grows by
        at most exp(R), and the share log(1 + R) / R of it is safe.
        """
        most = move.abs() @ self.reach.double() + 1e-12
        return most.log1p() / most

    def separating(self, slopes: Tensor, hessian: Tensor) -> list[int]:
        """The terms whose slopes have no finite estimate. Rows weigh 1 in `hessian`."""
        ridge = _RIDGE**0.5 * torch.eye(hessian.shape[-1]).to(hessian)
        variances = torch.linalg.inv(hessian + ridge).diagonal(dim1=-2, dim2=-1)
        is_vague = variances.sqrt().reshape(slopes.shape)[:, 1:] > _RUNAWAY_ERROR
        # Separation leaves every coefficient uncertain, but only those behind it grow large.
        spans = slopes.detach()[:, 1:].abs() * self.reach[1:] * is_vague
        if spans.numel() == 0:
            return []
        is_behind = (spans > _RUNAWAY_SPAN) & (spans > spans.amax(1, keepdim=True) / 2)
        return list(is_behind.any(0).nonzero()[:, 0].tolist())


def newton_move(hessian: Tensor, gradient: Tensor, mass: Tensor) -> Tensor:
    """Finite even where the rows, of total weight `mass`, leave a direction open."""
    ridge = (_RIDGE * mass + 1e-300)[..., None, None] * torch.eye(hessian.shape[-1]).to(hessian)
    return torch.linalg.solve_ex(hessian + ridge, gradient).result
