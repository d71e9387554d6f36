"""From memberships of a sample's rows to a model's parameters."""

import torch
from torch import Tensor

from admix.data.peers import Peers
from admix.data.problem import Problem
from admix.data.source import Rows
from admix.models.family import Family
from admix.models.gaussian import Gaussian
from admix.models.mixture import Mixture
from admix.models.student_t import without_strays
from admix.solvers.gradient_m_step import ascend

Prior = tuple[float, Tensor] | None

_FIRST_ITERATIONS = 40


def initialize_family(family: Family, rows: Rows, shares: Tensor, prior: Prior = None) -> None:
    """Fit the components to rows with memberships `(n, k)`."""
    weighted = (shares * rows.weights()[:, None]).to(rows.x.dtype)
    if prior is not None and isinstance(family, Gaussian):
        # Other families meet the prior in their first M-step.
        with torch.no_grad():
            family.start_from_moments(rows.x, weighted, prior)
    elif family.has_closed_form or type(family).initialize is not Family.initialize:
        with torch.no_grad(), family.holding_frozen():
            family.initialize(rows.x, weighted)
    if not family.has_closed_form:
        missing = bool(rows.x.isnan().any())
        ascend(family, lambda: [(rows.x, weighted)], Peers(), _FIRST_ITERATIONS, missing)


def initialize(model: Mixture, rows: Rows, shares: Tensor, prior: Prior = None) -> None:
    """Fit the weights too. Frozen groups keep their values."""
    if model.has_noise and model.components.covariance_structure() is not None:
        shares = without_strays(rows.x, shares)
    initialize_family(model.components, rows, shares, prior)
    if model.logits.requires_grad:
        mass = (rows.weights() @ shares.double()).clamp_min(1e-12)
        model.set_weights(mass / mass.sum())
        if model.components.is_variational:
            with torch.no_grad():
                model.mixing.update(model.logits, mass, mass.sum())


def memberships(labels: Tensor, k: int) -> Tensor:
    """One-hot float64 rows `(..., n, k)`; a label of -1 belongs nowhere."""
    return (labels[..., None] == torch.arange(k, device=labels.device)).double()


def initialize_from_partition(
    model: Mixture, rows: Rows, labels: Tensor, prior: Prior = None
) -> None:
    """Start from a partition whose numbering is arbitrary, matching it to any known labels."""
    k = model.n_components
    if rows.known is not None:
        from scipy.optimize import linear_sum_assignment

        agreement = memberships(labels, k).T @ memberships(rows.known, k)
        renamed = linear_sum_assignment(agreement.cpu().numpy(), maximize=True)[1]
        labels = torch.from_numpy(renamed).to(labels.device)[labels]
        labels = torch.where(rows.known >= 0, rows.known, labels)
    initialize(model, rows, memberships(labels, k), prior)


def follow_first_process(model: Mixture, problem: Problem) -> None:
    """Unlike processors may round a start differently, and all must fit the same model."""
    if (peers := problem.source.peers).size > 1:
        model.load_state_dict(peers.first({n: v.cpu() for n, v in model.state_dict().items()}))
