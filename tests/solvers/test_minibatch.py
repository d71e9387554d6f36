import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from examples_exponential import EXAMPLES
from scipy import special, stats
from torch import nn

from admix.data.peers import Peers
from admix.data.problem import Problem
from admix.data.profile import profile
from admix.data.source import Source
from admix.errors import FitError, InputError
from admix.losses import NLL, ChenTan
from admix.models.exponential_families import Poisson
from admix.models.family import Family
from admix.models.mixture import Mixture
from admix.passes.blending import can_blend
from admix.solvers import stochastic_em
from admix.solvers.batches import Batches
from admix.solvers.loop import Monitor
from admix.solvers.online import OnlineEM
from admix.solvers.settings import Settings
from admix.solvers.table import solver_named


class Laplace(Family):
    def __init__(self, n_components, n_features):
        super().__init__(n_components, n_features)
        self.loc = nn.Parameter(torch.tensor([[-1.0], [4.0]]).double())
        self.log_scale = nn.Parameter(torch.zeros(2, 1).double())

    def log_prob(self, x):
        gaps = (x[:, None] - self.loc).abs()
        return (-gaps / self.log_scale.exp() - self.log_scale - np.log(2)).sum(2)


class Threads(Peers):
    def __init__(self, rank, slots, barrier):
        self.rank, self.size, self.slots, self.barrier = rank, len(slots), slots, barrier

    def gather(self, value):
        self.slots[self.rank] = value
        self.barrier.wait()
        values = list(self.slots)
        self.barrier.wait()
        return values

    def sum(self, values):
        return sum(self.gather(values))


def gaussians(loc, variances=1.0, weights=None, **options):
    loc = np.array(loc, float).reshape(len(loc), -1)
    covariances = np.reshape(variances, (-1, 1, 1)) * np.tile(
        np.eye(loc.shape[1]), (len(loc), 1, 1)
    )
    return Mixture.gaussian(weights or [1 / len(loc)] * len(loc), loc, covariances, **options)


def blobs(n=2000):
    """Sorted by class."""
    x, labels = gaussians([[0, 0], [4, 1]], [1, 0.5], [0.3, 0.7]).sample(n, seed=0)
    return x[labels.argsort()]


def rough(**options):
    return gaussians([[1, 1], [3, 0]], 2.0, **options)


def fit(model, x, params=None, solver="minibatch", **settings):
    problem = Problem(x if isinstance(x, Source) else Source([x]), model.n_components)
    problem.profile = profile(problem.source)  # Python 3.11 locks cached properties across threads
    model.components.prepare(problem.profile)
    settings = Settings(**settings)
    settings.loss.prepare(model, problem.source)
    result = solver_named(solver, settings, params).solve(model, problem, settings)
    return model, result


def online(model, x, **params):
    problem = Problem(Source([x]), model.n_components)
    model.components.prepare(problem.profile)
    return OnlineEM(model, problem, Settings(), **params)


def score(model, x):
    return model.log_prob(x).mean().item()


def assert_same(first, second, tolerance=0.0):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=tolerance)


@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize("replace", [False, True])
def test_the_steps_are_the_papers_recursion(replace, average):
    x = Mixture(Poisson.from_parameters([1, 9]), [0.7, 0.3]).sample(1000, seed=0)[0]
    batches = Batches(Problem(Source([x])), 200, replace)
    weights, rates, running, history = np.array([0.5, 0.5]), np.array([2.0, 5.0]), 0.0, []
    for r in range(1, 16):
        y = next(batches.next().chunks()).x.numpy()
        posterior = special.softmax(np.log(weights) + stats.poisson(rates).logpmf(y), 1)
        fresh = np.stack([posterior.mean(0), (posterior * y).mean(0)])
        running = running + (1 - 1e-10) * r**-0.6 * (fresh - running)
        weights, rates = running[0], running[1] / running[0]
        history.append(running)
    mass, total = np.mean(history, 0) if average else running
    params = {"replace": replace, "average": average}
    model, _ = fit(Mixture(Poisson.from_parameters([2, 5])), x, params, batch_size=200, max_iter=3)
    np.testing.assert_allclose(model.weights.detach(), mass, rtol=1e-8)
    np.testing.assert_allclose(model.components.rate.detach()[:, 0], total / mass, rtol=1e-8)


@pytest.mark.parametrize("temperature", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("reg_covar", [None, 0.01])
@pytest.mark.parametrize("structure", ["full", "diag"])
def test_the_gaussian_shortcut_equals_the_general_steps(
    structure, reg_covar, temperature, monkeypatch
):
    x = torch.column_stack([blobs(600), torch.full((600,), 7.0)])
    source = Source([x], weight=np.arange(600) % 3, chunk_rows=70)
    start = gaussians([[1, 1, 7], [3, 0, 7]], covariance_type=structure, reg_covar=reg_covar)
    settings = {"batch_size": 100, "max_iter": 3, "temperatures": [temperature]}
    assert can_blend(start, Problem(source), Settings(**settings).assignment())
    quick, quick_result = fit(copy.deepcopy(start), source, **settings)
    monkeypatch.setattr(stochastic_em, "can_blend", lambda *_: False)
    general, general_result = fit(start, source, **settings)
    assert_same(quick, general, 1e-8)
    np.testing.assert_allclose(quick_result.history, general_result.history, rtol=1e-10)


def test_one_batch_with_a_constant_gain_is_em_with_its_penalty():
    settings = {"loss": NLL() + ChenTan(5.0), "tol": 0, "max_iter": 4}
    exact, expected = fit(rough(), blobs(200), solver="em", **settings)
    model, result = fit(
        rough(), blobs(200), {"gain": 1, "gain_decay": 0}, batch_size=999, **settings
    )
    assert_same(model, exact, 1e-10)
    assert result.history == pytest.approx(expected.history)


@pytest.mark.parametrize(("size", "epochs"), [(1, 2), (8, 4), (None, None)])
def test_sorted_rows_reach_the_optimum_with_any_batch_size(size, epochs):
    x = blobs(1000)
    model, result = fit(rough(), x, batch_size=size, max_iter=epochs)
    assert score(model, x) > score(fit(rough(), x, solver="em")[0], x) - 0.02
    assert result.details["truncations"] == 0
    assert result.converged == (epochs is None)


def test_row_weights_count_as_repeats_and_known_labels_hold():
    x = blobs()
    weight = np.where(np.arange(2000) < 600, 5.0, 1.0) * (np.arange(2000) % 4 > 0)
    source = Source([x], weight=weight, known=np.where(np.arange(2000) < 300, 1, -1))
    exact, _ = fit(gaussians([[3, 0], [1, 1]]), source, solver="em")
    model, _ = fit(gaussians([[3, 0], [1, 1]]), source)
    assert model.weights[1] > 0.6
    assert_same(model, exact, 0.03)


def test_uneven_and_empty_shards_give_the_fit_of_one_process():
    x, slots, barrier = blobs(1001), [None] * 3, threading.Barrier(3, timeout=30)

    def rank_fit(rank, rows):
        source = Source([rows], peers=Threads(rank, slots, barrier))
        return fit(rough(), source, batch_size=50, max_iter=2)[0]

    with ThreadPoolExecutor(3) as pool:
        models = list(pool.map(rank_fit, range(3), x.split([900, 101, 0])))
    for model in models:
        assert_same(model, fit(rough(), x, batch_size=50, max_iter=2)[0], 1e-9)


def test_dependent_columns_in_float32_are_fitted_without_truncation():
    x = torch.randn(300, 40, generator=torch.Generator().manual_seed(0)) * 100
    x = torch.cat([x, x[:, :20] + x[:, 20:]], 1)
    start = gaussians(x[:2].numpy() / 10, 1e4, reg_covar=0.0).float()
    model, result = fit(start, x, {"truncate": False}, max_iter=3)
    assert result.reason == "max_iter" and np.isfinite(score(model, x))


def test_truncation_fires_and_the_fit_recovers():
    x, fits = blobs(), {}
    for truncate in (True, False):
        model = rough()
        stream = online(model, x, truncate=truncate)
        for step in range(60):
            batch = x[step % 10 :: 10].clone()
            if step == 14:
                batch[0] = 1e5  # a glitch
            stream.update(Source([batch]))
        fits[truncate] = score(model, x), stream.stochastic.n_resets
    assert [resets for _, resets in fits.values()] == [1, 0]
    assert fits[True][0] > score(fit(rough(), x, solver="em")[0], x) - 0.1
    assert fits[True][0] > fits[False][0] + 0.2


def test_truncation_lets_tight_clusters_through_and_is_free_of_units():
    x = gaussians([0, 1e6]).sample(1000, seed=0)[0]
    resets = []
    for unit in (1.0, 1e-9):
        start = gaussians([3e5 * unit, 7e5 * unit], 1e10 * unit**2)
        model, result = fit(start, x * unit, {"gain_decay": 0.51}, max_iter=40, tol=0)
        resets.append(result.details["truncations"])
        variances = model.components.covariance_matrix.detach().flatten() / unit**2
        np.testing.assert_allclose(variances, 1, rtol=0.25)
    assert 1 <= resets[0] == resets[1] <= 3


def test_many_light_components_are_not_truncated():
    model = gaussians(np.arange(1500) * 20.0, covariance_type="tied")
    _, result = fit(model, model.sample(15_000, seed=0)[0], batch_size=5000, max_iter=2)
    assert result.details["truncations"] == 0


def test_a_starved_component_is_reseeded_with_batches_of_eight():
    x = torch.randn(300, 1, generator=torch.Generator().manual_seed(0)).double()
    model, result = fit(gaussians([-1, 1, 1e4]), x, batch_size=8, max_iter=5)
    assert result.details["reseeded"] >= 1
    assert model.components.loc.abs().max() < 5
    assert score(model, x) > stats.norm.logpdf(x).mean() - 0.05


def test_a_family_with_only_a_density_is_fitted():
    rng = np.random.default_rng(0)
    x = torch.from_numpy(np.r_[rng.laplace(0, 0.5, 300), rng.laplace(6, 1, 500)])[:, None]
    model, _ = fit(Mixture(Laplace(2, 1)), x, {"average": 1}, batch_size=1, max_iter=2)
    np.testing.assert_allclose(model.components.loc.detach()[:, 0], [0, 6], atol=0.15)
    np.testing.assert_allclose(model.components.log_scale.detach().exp()[:, 0], [0.5, 1], rtol=0.15)
    stream = online(Mixture(Laplace(2, 1)), x)
    for batch in x[rng.permutation(800)].split(20):
        stream.update(Source([batch]))
    assert score(stream.model, x) > score(model, x) - 0.03


@pytest.mark.parametrize("params", [{}, {"replace": True, "average": 1, "truncate": 1.0}])
@pytest.mark.parametrize("start", [rough, EXAMPLES["product"]])
def test_a_resumed_fit_equals_the_uninterrupted_one(start, params):
    x, saved = start().sample(500, seed=0)[0], []
    monitor = Monitor(checkpoint=lambda *both: saved.append(copy.deepcopy(both)), interval=0)
    settings = {"batch_size": 70, "max_iter": 5, "tol": 0}
    whole, expected = fit(start(), x, params, monitor=monitor, **settings)
    model, state = saved[1]
    resumed, result = fit(model, x, params, monitor=Monitor(resume=state), **settings)
    assert_same(resumed, whole)
    assert (result.history, result.details) == (expected.history, expected.details)


@pytest.mark.parametrize(
    "params", [{"gain": 0}, {"gain_decay": -0.6}, {"truncate": 0.5}, {"average": "yes"}]
)
def test_bad_options_are_refused(params):
    with pytest.raises(InputError, match=next(iter(params))):
        fit(rough(), blobs(50), params)


def test_online_em_on_the_same_batches_is_mini_batch_em_and_survives_saving():
    x = blobs()
    batches, stream = Batches(Problem(Source([x])), 250), online(rough(), x, average=True)
    for step in range(16):
        if step == 5:
            stream = pickle.loads(pickle.dumps(stream))
        if step == 11:
            state, stream = stream.state(), online(copy.deepcopy(stream.model), x[:9], average=True)
            stream.model.components.prepare(Problem(Source([x])).profile)
            stream.restore(state)
        stream.update(batches.next())
    assert stream.stochastic.steps == 16
    assert_same(
        stream.model, fit(rough(), x, {"average": True}, batch_size=250, max_iter=2)[0], 1e-9
    )


def test_online_em_takes_single_rows_with_gaps_in_any_dtype():
    x = blobs(400)[torch.randperm(400, generator=torch.Generator().manual_seed(0))]
    stream, gappy = online(rough(), x[:20]), x.float()
    gappy[25::9, 1] = torch.nan
    for row in gappy.split(1):
        stream.update(Source([row]))
    assert score(stream.model, x) > score(fit(rough(), x, solver="em")[0], x) - 0.08


@pytest.mark.parametrize("start", [rough, EXAMPLES["gamma"]])
def test_a_small_batch_adds_to_an_earlier_fit(start):
    model = start()
    x = model.sample(2000, seed=0)[0]
    before, batch = score(model, x), x[x[:, 0].argsort()[:100]]
    online(model, batch, fitted_rows=100_000).update(Source([batch]))
    assert before - 0.02 < score(model, x) != before


@pytest.mark.parametrize(
    ("batch", "error", "message"),
    [
        ([[1.0, -1.0]], InputError, "row 0, column 1"),
        ([[1.0, np.inf]], InputError, "infinity"),
        ([[1.0]], InputError, "columns"),
        (np.empty((0, 2)), InputError, "no row"),
        ([[1e308, 1e308]], FitError, "left out"),
    ],
)
def test_a_bad_batch_changes_nothing(batch, error, message):
    x = EXAMPLES["gamma"]().sample(200, seed=0)[0]
    disturbed, calm = (online(EXAMPLES["gamma"](), x, average=True) for _ in range(2))
    for stream in (disturbed, calm):
        stream.update(Source([x[:100]]))
    with pytest.raises(error, match=message):
        disturbed.update(Source([np.array(batch)]))
    for stream in (disturbed, calm):
        stream.update(Source([x[100:]]))
    assert_same(disturbed.model, calm.model)
