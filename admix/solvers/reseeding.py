"""A second chance for components that attract no rows."""

import copy

import torch
from torch import Tensor

from admix.data.problem import Problem
from admix.models.assignment import Assignment
from admix.models.mixture import Mixture
from admix.models.statistics import Statistics
from admix.solvers.starts.partitions import standardize
from admix.solvers.starts.seeding import initialize_family

STARVED_ROWS = 1e-6
# So little weight that the likelihood barely notices, and EM stays monotone.
_RESEEDED_ROWS = 1e-3


def starved(statistics: Statistics, problem: Problem) -> Tensor:
    """Which components `(k,)` hold next to none of a row's mass."""
    return statistics.mass < statistics.total * (STARVED_ROWS / problem.profile.n_rows)


def can_reseed(model: Mixture, assignment: Assignment) -> bool:
    """Without soft memberships, taking weight from the others would raise the objective for good."""
    is_soft = assignment.temperature > 0 and assignment.is_entropic
    return (is_soft or not model.logits.requires_grad) and not model.is_gated


@torch.no_grad()
def reseed(model: Mixture, problem: Problem, which: Tensor) -> None:
    """Restart the marked components around the rows that the model explains worst."""
    rows, k = problem.sample, model.n_components
    features = standardize(model.components.start_features(rows.x), rows.weights())
    worst = model.log_prob(rows.x).argsort()
    size = min(max(len(worst) // (4 * k), 2 * model.n_features), max(len(worst) // 2, 1))
    shares = model.responsibilities(rows.x)[:, :k]
    for row, component in zip(worst, which.nonzero()[:, 0], strict=False):
        nearest = (features - features[row]).square().sum(1).argsort()[:size]
        shares[:, component] = 0
        shares[nearest, component] = 1
    fresh = copy.deepcopy(model.components)
    initialize_family(fresh, rows, shares)
    own, new = model.components.state_dict(), fresh.state_dict()
    for name, value in own.items():
        is_parameter = name in dict(fresh.named_parameters()) or value.ndim > 1
        if is_parameter and value.shape[:1] == (k,) and value.shape == new[name].shape:
            value[which] = new[name][which]
    if model.logits.requires_grad:
        weight = model.logits.new_tensor(_RESEEDED_ROWS / problem.profile.n_rows).log()
        model.logits[:k][which] = model.logits.logsumexp(0) + weight
