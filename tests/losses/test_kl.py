"""admix.losses.kl"""

import pytest
import torch
from examples_factor import factor_mixture
from torch.distributions import MultivariateNormal, kl_divergence
from torch.testing import assert_close

from admix.data.problem import Problem
from admix.data.source import Source
from admix.losses import NLL
from admix.losses.kl import KLBackward, KLForward
from admix.models import Mixture
from admix.models.covariance import STRUCTURES
from admix.models.separation import separation
from admix.solvers.objective import Objective
from admix.solvers.settings import Settings


def gaussians(structure="full"):
    generator = torch.Generator().manual_seed(0)
    root = torch.randn(3, 4, 8, generator=generator).double()
    loc = torch.randn(3, 4, generator=generator).double()
    return Mixture.gaussian([0.2, 0.3, 0.5], loc, root @ root.mT, covariance_type=structure)


def spheres(weights, variances, d=2):
    loc = torch.zeros(len(weights), d).double()
    return Mixture.gaussian(weights, loc, variances, covariance_type="spherical")


def reference_kl(model):
    family = model.components
    parts = list(map(MultivariateNormal, family.loc, family.covariance_matrix))
    return torch.stack([torch.stack([kl_divergence(p, q) for q in parts]) for p in parts])


@pytest.mark.parametrize("structure", STRUCTURES)
def test_pairwise_kl_and_its_gradient_match_torch(structure):
    model = gaussians(structure)
    ours, theirs = model.components.pairwise_kl(), reference_kl(model)
    assert_close(ours, theirs)
    parameters = list(model.components.parameters())
    assert_close(
        torch.autograd.grad(KLForward()(model), parameters, materialize_grads=True),
        torch.autograd.grad(theirs.triu(1).sum(), parameters, materialize_grads=True),
    )


def test_sums_and_summary_follow_the_definitions():
    model = gaussians()
    kl = reference_kl(model).tolist()
    pairs = [(0, 1), (0, 2), (1, 2)]
    expected = {
        "klf": sum(kl[i][j] for i, j in pairs),
        "klb": sum(kl[j][i] for i, j in pairs),
        "mpkl": max(abs(kl[i][j] - kl[j][i]) for i, j in pairs),
    }
    assert separation(model) == pytest.approx(expected)
    loss = 2 * KLForward() + 3 * KLBackward()
    assert loss(model, None).item() == pytest.approx(2 * expected["klf"] + 3 * expected["klb"])
    assert separation(spheres([1.0], [2.0])) == {"klf": 0, "klb": 0, "mpkl": 0}


def test_solver_computes_the_divergences_once_per_evaluation(monkeypatch):
    model, calls = factor_mixture(), []
    original = model.components.pairwise_kl
    monkeypatch.setattr(model.components, "pairwise_kl", lambda: calls.append(1) or original())
    problem = Problem(Source([model.sample(20, seed=0)[0]]))
    objective = Objective(model, problem, Settings(NLL() + KLForward() + KLBackward()))
    before = objective.evaluate(0).terms
    model.components.loc.data *= 2
    after = objective.evaluate(1).terms
    assert len(calls) == 2
    assert after["klf"] > before["klf"] and after["klb"] > before["klb"]
