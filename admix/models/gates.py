"""Mixing that depends on each row's covariates."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from admix.errors import InputError
from admix.models.linear_terms import LinearTerms, newton_move
from admix.models.mixing import Mixing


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

    def __init__(self, n_components: int, n_covariates: int) -> None:
        super().__init__(n_components, n_covariates)
        self.slopes = nn.Parameter(torch.zeros(n_components - 1, 1 + n_covariates))
        self.terms = LinearTerms(n_covariates)

    def forward(self, covariates: Tensor) -> Tensor:
        logits = pad(self.terms(covariates) @ self.slopes.double().T, (1, 0))
        return logits.log_softmax(1).to(self.slopes.dtype)

    def coefficients(self) -> Tensor:
        """Log odds against component 0, `(k, 1 + c)`, in the covariates' own units. Intercept first."""
        return pad(self.terms.coefficients(self.slopes), (0, 0, 1, 0))

    @torch.no_grad()
    def start(self, logits: Tensor) -> None:
        self.slopes.zero_()
        self.slopes[:, 0] = (logits[1:] - logits[0]).clamp(-20, 20)

    def summarize(self, covariates: Tensor, shares: Tensor) -> Tensor:
        """Newton's equations [H | H slopes + gradient], which add over rows."""
        z, shares = self.terms(covariates), shares.double()
        weight, prior = shares.sum(1, keepdim=True), self(covariates).double().exp()[:, 1:]
        each = (prior[:, :, None] * z[:, None]).flatten(1)
        own = ((each * weight).T @ z).reshape(-1, z.shape[1], z.shape[1])
        hessian = torch.block_diag(*own, z.new_zeros(0, 0)) - (each * weight).T @ each
        gradient = (shares[:, 1:] - weight * prior).T @ z
        target = hessian @ self.slopes.double().flatten() + gradient.flatten()
        return torch.cat([hessian, target[:, None]], 1)

    def step(self, equations: Tensor, total: Tensor) -> None:
        """A Newton step, shortened so that it cannot lower the objective."""
        hessian, slopes = equations[:, :-1], self.slopes.double()
        gradient = equations[:, -1] - hessian @ slopes.flatten()
        move = newton_move(hessian, gradient, total).view_as(slopes)
        by_component = pad(move, (0, 0, 1, 0))
        share = self.terms.safe_share(by_component[:, None] - by_component).min()
        self.slopes.copy_(slopes + move * share)

    def separating_terms(self, equations: Tensor, weight_per_row: float) -> list[int]:
        """The covariates whose coefficients have no finite estimate."""
        return self.terms.separating(self.slopes, equations[:, :-1] / weight_per_row)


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
