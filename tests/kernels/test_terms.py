"""admix.kernels.terms"""

import pytest
import torch
from torch.testing import assert_close

import admix
from admix.data.problem import Problem
from admix.data.source import Source
from admix.losses import NLL
from admix.losses.determinant import Determinant
from admix.losses.kl import KLBackward, KLForward
from admix.passes.statistics import collect
from admix.solvers.objective import Objective
from admix.solvers.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.parametrize("log", [True, False])
@pytest.mark.parametrize(
    "options",
    [{}, {"parameterization": "root"}, {"covariance_type": "tied"}, {"covariance_type": "VEV"}],
)
def test_closed_form_gradient_matches_autograd(options, log, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    root = torch.randn(3, 4, 9, generator=generator).double() / 3
    model = admix.Mixture.gaussian([0.2, 0.3, 0.5], root[..., 0], root @ root.mT, **options)
    for parameter in model.parameters():
        parameter.data += 0.05 * torch.randn(parameter.shape, generator=generator)
    x, weight = model.sample(50, seed=0)[0], torch.linspace(0, 3, 50).double()
    loss = NLL() + 2 * KLForward() + 0.3 * KLBackward() + 5 * Determinant([0.1, 0.5, 1], log=log)
    objective = Objective(model, Problem(Source([x], weight=weight)), Settings(loss))
    progress, value = objective.evaluate(0), loss(model, x, weight) / weight.sum()
    assert progress.objective == pytest.approx(-value.item())
    expected = torch.autograd.grad(value, objective.parameters)
    assert_close([parameter.grad for parameter in objective.parameters], list(expected))
    batch = Source([x[:10]])
    assert model.components.fused_terms(collect(model, objective.problem), penalties=True)
    fused = objective.evaluate(0, batch).terms
    monkeypatch.setattr(type(model.components), "fused_terms", lambda *_, **__: {})
    assert objective.evaluate(0, batch).terms == pytest.approx(fused)
