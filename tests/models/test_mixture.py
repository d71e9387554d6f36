"""admix.models.mixture"""

import numpy as np
import pytest
import torch
from examples_gaussian import gaussian
from scipy import stats
from scipy.special import logsumexp
from sklearn.metrics import adjusted_rand_score
from torch import nn

from admix import GaussianMixture, Mixture
from admix.losses import NLL, ROT, ChenTan, Determinant, KLBackward, KLForward
from admix.models import Gaussian

KINDS = {
    "full": gaussian,
    "root": lambda: gaussian(parameterization="root"),
    "tied": lambda: gaussian("tied"),
    "diag": lambda: gaussian("diag"),
    "VVE": lambda: gaussian("VVE"),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def scipy_log_prob(model, x, columns):
    weights, loc = model.weights.detach().numpy(), model.components.loc.detach().numpy()
    covariance = model.components.covariance_matrix.detach().numpy()
    parts = [
        stats.multivariate_normal(mean[columns], matrix[np.ix_(columns, columns)]).logpdf(
            x[..., columns]
        )
        for mean, matrix in zip(loc, covariance, strict=True)
    ]
    return logsumexp(np.stack(parts, -1) + np.log(weights), -1)


@each_kind
def test_the_density_matches_scipy_and_torch(kind):
    model = KINDS[kind]()
    x = model.sample(50, seed=0)[0]
    assert model(x).detach().numpy() == pytest.approx(scipy_log_prob(model, x.numpy(), [0, 1, 2]))
    torch.testing.assert_close(model.to_distribution().log_prob(x), model.log_prob(x))


@each_kind
@pytest.mark.parametrize("n", [30, 600], ids=["a matrix per row", "a loop over patterns"])
def test_gaps_give_scipys_marginals(kind, n):
    model = KINDS[kind]()
    x = model.sample(n, seed=0)[0]
    x[torch.rand(x.shape, generator=torch.Generator().manual_seed(0)) < 0.3] = torch.nan
    seen = [np.flatnonzero(~np.isnan(row)) for row in x.numpy()[:30]]
    expected = [scipy_log_prob(model, x[i].numpy(), c) if len(c) else 0 for i, c in enumerate(seen)]
    assert model(x).detach().numpy()[:30] == pytest.approx(expected, abs=1e-10)


@each_kind
def test_conditionals_obey_the_product_rule(kind):
    model = KINDS[kind]()
    row = torch.tensor([[-3.0, 3.0, 0.5]], dtype=torch.float64)
    given = model.conditional([1], [3.0])
    torch.testing.assert_close(model(row), model.marginal([1])(row[:, [1]]) + given(row[:, [0, 2]]))
    filled = model.impute(row * torch.tensor([torch.nan, 1, torch.nan]))
    torch.testing.assert_close(filled[0, [0, 2]], given.to_distribution().mean.detach())


def test_samples_have_the_models_moments():
    model = gaussian()
    state = torch.get_rng_state()
    x, component = model.sample(60_000, seed=0)
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(
        component.bincount() / 60_000, model.weights.float(), atol=0.01, rtol=0
    )
    own = x[component == 1].T.cov()
    torch.testing.assert_close(own, model.components.covariance_matrix[1], atol=0.05, rtol=0)


def test_float64_rows_are_not_narrowed():
    model = Mixture.gaussian([1.0], torch.tensor([[2.0**24]]), torch.ones(1, 1, 1))
    log_prob = model(torch.tensor([[2.0**24 + 1]], dtype=torch.float64))
    assert log_prob.item() == pytest.approx(stats.norm.logpdf(1), rel=1e-12)
    log_prob.backward()
    assert model.components.loc.grad.item() == 1


@pytest.mark.parametrize("kind", ["full", "root", "VVE"])
@pytest.mark.parametrize(
    "loss",
    [
        NLL(),
        ROT(0.4),
        ROT(0.0),
        ROT(30.0, "quadratic"),
        ChenTan(),
        KLForward(),
        KLBackward(),
        Determinant([1.0, 2.0, 0.5]),
        NLL() + 0.5 * ChenTan(2.0),
    ],
    ids=repr,
)
def test_gradcheck(loss, kind):
    model = KINDS[kind]()
    x, weight = model.sample(5, seed=0)[0].requires_grad_(), torch.linspace(0.5, 2, 5).double()
    # gradcheck perturbs its inputs in place, so the model sees the changes.
    assert torch.autograd.gradcheck(
        lambda x, *_: loss(model, x, weight), (x, *model.parameters()), fast_mode=True
    )


def test_a_mixture_trains_on_top_of_an_encoder(iris):
    torch.manual_seed(0)
    x = torch.tensor(iris[0], dtype=torch.float32)
    x = (x - x.mean(0)) / x.std(0)
    encoder, decoder = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 2)), nn.Linear(2, 4)
    model, loss = Mixture(Gaussian(2, 2)), NLL() + ChenTan()
    optimizer = torch.optim.Adam(nn.ModuleList([encoder, decoder, model]).parameters(), lr=0.03)
    loss(model, encoder(x)).backward()
    assert encoder[0].weight.grad.abs().min() > 0
    for _ in range(250):
        optimizer.zero_grad()
        code = encoder(x)
        (loss(model, code) + 10 * (decoder(code) - x).square().sum()).backward()
        optimizer.step()
    is_setosa = iris[1] == 0
    assert adjusted_rand_score(is_setosa, model.responsibilities(encoder(x)).argmax(1)) > 0.9


@pytest.mark.parametrize("structure", ["full", "diag", "VEE", "VEV"])
def test_a_step_runs_on_the_meta_device(structure):
    """Meta tensors hold no values, so reading one on the host, or mixing devices, raises."""
    from types import SimpleNamespace

    from admix.data.source import Source
    from admix.passes.statistics import collect

    model, x = Mixture(Gaussian(3, 4, structure)).to("meta"), torch.empty(500, 4, device="meta")
    problem = SimpleNamespace(
        source=Source([x], chunk_rows=200),
        backend="auto",
        profile=SimpleNamespace(has_missing=False),
    )
    statistics = collect(model, problem)
    model.update(statistics)
    (NLL() + KLForward())(model, x).backward()
    assert statistics.sums["first"].is_meta and model.components.loc.grad.is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("solver", ["em", "adam", "minibatch"])
def test_a_gpu_fit_matches_the_cpu(iris, solver):
    cpu, gpu = (
        GaussianMixture(3, solver=solver, device=d, random_state=0).fit(iris[0])
        for d in ("cpu", "cuda")
    )
    assert gpu.model_.logits.is_cuda
    assert gpu.score(iris[0]) == pytest.approx(cpu.score(iris[0]), abs=1e-3)
