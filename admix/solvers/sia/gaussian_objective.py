"""The gradient of SIA's objective in closed form, for Gaussians with covariance matrices."""

import torch
from torch import Tensor

from admix.data.source import Source
from admix.losses import NLL, Loss
from admix.losses.determinant import Determinant
from admix.losses.kl import KLBackward, KLForward
from admix.models.covariance.factored import Root
from admix.models.gaussian import Gaussian
from admix.models.mixture import Mixture
from admix.solvers.data_pass import collect
from admix.solvers.loop import Progress
from admix.solvers.objective import Objective


class GaussianObjective(Objective):
    """`Objective`'s values and gradients from one factorisation per component, and no graph of them.

    With P = Σ⁻¹, masses N, scatters S and a weight a[i, j] on KL(i || j), the loss has

        2 ∂/∂Σ_k = c_k P_k - P_k B_k P_k + sum_j a[k, j] P_j
        c_k = N_k + sum_i a[i, k] - sum_j a[k, j] + 2 ∂(determinant term)/∂(log det Σ_k)
        B_k = S_k + sum_i a[i, k] (Σ_i + (μ_i - μ_k)(μ_i - μ_k)ᵀ)
    """

    @staticmethod
    def serves(model: Mixture, loss: Loss) -> bool:
        family, ((factor, first), *rest) = model.components, loss.terms()
        has_matrices = type(family) is Gaussian and not family.covariance.diagonal
        is_sia = all(type(term) in (KLForward, KLBackward, Determinant) for _, term in rest)
        return (
            has_matrices and not model.has_noise and type(first) is NLL and factor == 1 and is_sia
        )

    @torch.no_grad()
    def evaluate(self, iteration: int, batch: Source | None = None) -> Progress:
        model, family, total = self.model, self.model.components, self.problem.profile.total_weight
        assert isinstance(family, Gaussian)
        statistics = collect(model, self.problem, self.settings.assignment(iteration), batch)
        if batch is not None:
            statistics = statistics * (total / max(float(statistics.total), 1e-300))
        with torch.enable_grad():
            covariance = family.covariance
            own_root = covariance.root if isinstance(covariance, Root) else covariance.scale()
        root = own_root.double().expand(model.n_components, -1, -1)
        inverse, log_det = _invert(root, triangular=not isinstance(covariance, Root))
        precision = inverse.mT @ inverse

        values = [-float(statistics.objective)]
        count, scatter = statistics.mass, statistics.sums["second"]
        by_loc = -(precision @ statistics.sums["first"][..., None])[..., 0]
        by_root = root.new_zeros(())
        if len(self.terms) > 1:
            matrix, loc = root @ root.mT, family.loc.double()
            gap = loc - loc[:, None]  # μ_i - μ_j at [j, i]
            pull = gap @ precision
            trace = matrix.flatten(1) @ precision.flatten(1).T
            kl = (
                trace + (gap * pull).sum(-1).T - model.n_features + log_det - log_det[:, None]
            ) / 2
            a, by_log_det = self._penalties(kl, log_det, values)
            count = count + a.sum(0) - a.sum(1) + 2 * by_log_det
            scatter = (
                scatter + (a.T @ matrix.flatten(1)).view_as(matrix) + gap.mT * a.T[:, None] @ gap
            )
            pull *= a.T[..., None]
            by_loc += pull.sum(0) - pull.sum(1)
            by_root = (a @ precision.flatten(1)).view_as(matrix) @ root
        by_root = by_root + count[:, None, None] * inverse.mT - precision @ scatter @ inverse.mT
        by_logits = statistics.total * model.weights - statistics.mass

        for parameter in self.parameters:
            parameter.grad = None
        for tensor, gradient in (
            (model.logits, by_logits),
            (family.loc, by_loc),
            (own_root, by_root),
        ):
            if tensor.requires_grad:
                gradient = (gradient / total).sum_to_size(tensor.shape).to(tensor.dtype)
                if tensor.is_leaf:
                    tensor.grad = gradient
                else:
                    tensor.backward(gradient)
        loss = sum(factor * value for (factor, _), value in zip(self.terms, values, strict=True))
        terms = dict(zip(self.names, values, strict=True))
        return Progress(-loss / total, terms, not self.settings.is_annealing(iteration))

    def _penalties(self, kl: Tensor, log_det: Tensor, values: list[float]) -> tuple[Tensor, Tensor]:
        """The penalties' gradients in `kl` and `log_det`. Each one's value is added to `values`."""
        by_kl, by_log_det = torch.zeros_like(kl), torch.zeros_like(log_det)
        for factor, term in self.terms[1:]:
            if isinstance(term, Determinant):
                size = log_det if term.log else log_det.exp()
                miss = size - term.targets_for(self.model)
                values.append(float(miss @ miss))
                by_log_det += 2 * factor * (miss if term.log else miss * size)
            else:
                assert isinstance(term, KLForward | KLBackward)
                pairs = term.counted(torch.ones_like(kl))
                values.append(float((pairs * kl).sum()))
                by_kl += factor * pairs
        return by_kl, by_log_det


def _invert(root: Tensor, *, triangular: bool) -> tuple[Tensor, Tensor]:
    """The inverses of roots `(k, d, d)`, and the log-determinants of their squares."""
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    if triangular:
        factor, inverse = root, torch.linalg.solve_triangular(root, identity, upper=False)
    else:
        factor, pivots, _ = torch.linalg.lu_factor_ex(root)
        inverse = torch.linalg.lu_solve(factor, pivots, identity)
    return inverse, 2 * factor.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
