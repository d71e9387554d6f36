"""Mixing that depends on each row's covariates."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from admix.errors import InputError
from admix.models.mixing import Mixing

_RIDGE = 1e-10
# A standard error, in logits per standard deviation, that only a runaway coefficient has.
_RUNAWAY_ERROR = 4.0
_RUNAWAY_SPAN = 4.0  # in logits, from the mean to the farthest row


class Gate(Mixing):
    """The mixture's logits then hold the overall shares, which stand in where rows have no covariates."""

    def __init__(self, n_components: int, n_covariates: int) -> None:
        super().__init__()
        self.n_components, self.n_covariates = n_components, n_covariates

    def forward(self, covariates: Tensor) -> Tensor:
        """Log-weights `(n, k)` from covariates `(n, c)`."""
        raise NotImplementedError

    def n_parameters(self, logits: Tensor) -> int:
        return sum(parameter.numel() for parameter in self.parameters())


class LogitGate(Gate):
    """A multinomial logit on standardised covariates, with component 0 as the reference."""

    center: Tensor
    scale: Tensor
    reach: Tensor  # how far each term gets from 0 in the data

    def __init__(self, n_components: int, n_covariates: int) -> None:
        super().__init__(n_components, n_covariates)
        self.slopes = nn.Parameter(torch.zeros(n_components - 1, 1 + n_covariates))
        self.register_buffer("center", torch.zeros(n_covariates))
        self.register_buffer("scale", torch.ones(n_covariates))
        self.register_buffer("reach", torch.ones(1 + n_covariates))

    def forward(self, covariates: Tensor) -> Tensor:
        logits = pad(self._terms(covariates) @ self.slopes.double().T, (1, 0))
        return logits.log_softmax(1).to(self.slopes.dtype)

    def coefficients(self) -> Tensor:
        """Log odds against component 0, `(k, 1 + c)`, in the covariates' own units. Intercept first."""
        slopes = self.slopes[:, 1:] / self.scale
        intercept = self.slopes[:, :1] - (slopes @ self.center)[:, None]
        return pad(torch.cat([intercept, slopes], 1), (0, 0, 1, 0))

    @torch.no_grad()
    def prepare(self, center: Tensor, scale: Tensor, farthest: Tensor) -> None:
        """Take the data's units, without changing the weights that it gives."""
        own = self.coefficients()[1:].double()
        self.slopes[:, 0], self.slopes[:, 1:] = own[:, 0] + own[:, 1:] @ center, own[:, 1:] * scale
        self.center.copy_(center)
        self.scale.copy_(scale)
        self.reach[1:] = farthest / scale

    @torch.no_grad()
    def start(self, logits: Tensor) -> None:
        self.slopes.zero_()
        self.slopes[:, 0] = (logits[1:] - logits[0]).clamp(-20, 20)

    def summarize(self, covariates: Tensor, shares: Tensor) -> Tensor:
        """Newton's equations [H | H slopes + gradient], which add over rows."""
        z, shares = self._terms(covariates), shares.double()
        weight, prior = shares.sum(1, keepdim=True), self(covariates).double().exp()[:, 1:]
        each = (prior[:, :, None] * z[:, None]).flatten(1)
        own = ((each * weight).T @ z).reshape(-1, z.shape[1], z.shape[1])
        hessian = torch.block_diag(*own, z.new_zeros(0, 0)) - (each * weight).T @ each
        gradient = (shares[:, 1:] - weight * prior).T @ z
        target = hessian @ self.slopes.double().flatten() + gradient.flatten()
        return torch.cat([hessian, target[:, None]], 1)

    def step(self, equations: Tensor, total: Tensor) -> None:
        """A Newton step, shortened so that it cannot lower the objective.

        If a full step moves no row's log odds by more than R, the curvature along it grows by at
        most exp(R), and the share log(1 + R) / R of it is safe.
        """
        hessian, slopes = equations[:, :-1], self.slopes.double().flatten()
        ridge = _RIDGE * total * torch.eye(len(slopes)).to(hessian)
        move = torch.linalg.solve(hessian + ridge, equations[:, -1] - hessian @ slopes)
        by_component = pad(move.reshape(self.slopes.shape), (0, 0, 1, 0))
        most = ((by_component[:, None] - by_component).abs() @ self.reach.double()).max() + 1e-12
        self.slopes.copy_((slopes + move * most.log1p() / most).reshape(self.slopes.shape))

    def separating_terms(self, equations: Tensor, weight_per_row: float) -> list[int]:
        """The covariates whose coefficients have no finite estimate."""
        hessian = equations[:, :-1] / weight_per_row
        inverse = torch.linalg.inv(
            hessian + math.sqrt(_RIDGE) * torch.eye(len(hessian)).to(hessian)
        )
        errors = inverse.diagonal().sqrt().reshape(self.slopes.shape)[:, 1:]
        # Separation leaves every coefficient uncertain, but only those behind it grow large.
        spans = self.slopes.detach()[:, 1:].abs() * self.reach[1:] * (errors > _RUNAWAY_ERROR)
        is_behind = (spans > _RUNAWAY_SPAN) & (spans > spans.amax(1, keepdim=True) / 2)
        return list(is_behind.any(0).nonzero()[:, 0].tolist())

    def _terms(self, covariates: Tensor) -> Tensor:
        return pad((covariates.double() - self.center) / self.scale, (1, 0), value=1.0)


class NetworkGate(Gate):
    """Any module from covariates `(n, c)`, in their own units, to logits `(n, k)`."""

    def __init__(self, n_components: int, n_covariates: int, network: nn.Module) -> None:
        super().__init__(n_components, n_covariates)
        self.network = network.eval()  # dropout would change the objective from pass to pass

    def forward(self, covariates: Tensor) -> Tensor:
        like, wanted = next(self.parameters(), covariates), (len(covariates), self.n_components)
        remedy = f"Give a module from (rows, {self.n_covariates}) to (rows, {self.n_components})."
        try:
            logits = self.network(covariates.to(like.dtype))
        except RuntimeError as error:
            raise InputError(f"The gate cannot take the covariates ({error}). {remedy}") from error
        if logits.shape != wanted:
            raise InputError(f"The gate returned the shape {tuple(logits.shape)}. {remedy}")
        return logits.log_softmax(1)
