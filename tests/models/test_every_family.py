"""Properties that hold for every family in the registry."""

import copy
import pickle
from functools import cache

import numpy as np
import pytest
import torch
from registry import EXAMPLES

import admix
from admix.data.problem import Problem
from admix.data.source import Source
from admix.passes.statistics import collect

pytestmark = [
    pytest.mark.parametrize("name", EXAMPLES),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]


@cache
def drawn(name, n=600):
    truth = EXAMPLES[name]()
    x, component = truth.sample(n, seed=0)
    return truth, x.numpy(), component.numpy()


def estimator(truth, **arguments):
    family = truth.components
    return admix.MixtureModel(
        truth.n_components,
        family=family.name,
        family_params=family.options(),
        random_state=0,
        **arguments,
    )


def mean_log_prob(model, x):
    return float(model.log_prob(torch.from_numpy(x)).mean().detach())


def test_a_default_fit_recovers_the_truth(name):
    truth, x, _ = drawn(name, 1500)
    fit = estimator(truth).fit(x)
    fresh = truth.sample(4000, seed=1)[0].numpy()
    assert fit.score(x) >= mean_log_prob(truth, x)
    assert fit.score(fresh) == pytest.approx(mean_log_prob(truth, fresh), abs=0.05)
    assert np.sort(fit.weights_) == pytest.approx(truth.weights.detach().sort().values, abs=0.05)


@pytest.mark.parametrize(
    ("temperature", "regularizer"), [(1, "entropy"), (0, "entropy"), (2, "quadratic")]
)
def test_em_never_lowers_its_objective(name, temperature, regularizer):
    truth, x, _ = drawn(name)
    fit = estimator(
        truth,
        init_params="random_labels",
        tol=0,
        max_iter=12,
        temperature=temperature,
        regularizer=regularizer,
    ).fit(x)
    assert np.diff(fit.lower_bounds_).min() > -1e-8
    assert fit.lower_bounds_[-1] > fit.lower_bounds_[0]


@pytest.mark.parametrize(
    "arguments",
    [
        {"solver": "adam", "max_iter": 80},
        {"solver": "lbfgs", "max_iter": 10},
        {"solver": "minibatch", "batch_size": 150, "max_iter": 6},
        {"solver": "adam", "batch_size": 200, "max_iter": 15},
    ],
    ids=["adam", "lbfgs", "minibatch", "minibatch-adam"],
)
def test_every_solver_climbs_past_the_truth(name, arguments):
    truth, x, component = drawn(name)
    wrong = np.where(np.arange(len(x)) % 10 == 0, (component + 1) % truth.n_components, component)
    start = estimator(truth, init=wrong, max_iter=0).fit(x).score(x)
    reached = estimator(truth, init=wrong, **arguments).fit(x).score(x)
    assert reached > start + 0.8 * (mean_log_prob(truth, x) - start)


def test_the_statistics_give_the_likelihoods_gradient(name):
    truth, x, _ = drawn(name)
    model, rows = copy.deepcopy(truth), torch.from_numpy(x)
    statistics = collect(model, Problem(Source([rows])))
    parameters = [p for p in model.parameters() if p.requires_grad]
    options = {"allow_unused": True, "materialize_grads": True}
    direct = torch.autograd.grad(model.log_prob(rows).sum(), parameters, **options)
    summed = torch.autograd.grad(model.expected_log_prob(statistics), parameters, **options)
    torch.testing.assert_close(summed, direct, rtol=1e-5, atol=1e-5)


def test_weights_and_chunks_equal_repeated_rows(name):
    truth, x, _ = drawn(name)
    x, counts = x[:200], np.random.default_rng(0).integers(0, 4, 200)
    repeated = estimator(truth, init=truth, tol=0, max_iter=4).fit(x.repeat(counts, axis=0))
    chunked = Source([x[:70], x[70:70], x[70:]], weight=counts, chunk_rows=33)
    weighted = estimator(truth, init=truth, tol=0, max_iter=4).fit(chunked)
    assert weighted.score_samples(x) == pytest.approx(repeated.score_samples(x), rel=1e-7)
    assert weighted.bic(x, counts) == pytest.approx(repeated.bic(x.repeat(counts, axis=0)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_saving_and_pickling_keep_the_scores(name, dtype, tmp_path):
    truth, x, _ = drawn(name)
    x = x.astype(dtype)
    fit = estimator(truth, init=truth, max_iter=2, freeze=["weights"]).fit(x)
    fit.save(tmp_path / "model.safetensors")
    for other in admix.load(tmp_path / "model.safetensors"), pickle.loads(pickle.dumps(fit)):
        scores = other.score_samples(x)
        assert scores.dtype == dtype
        assert (scores == fit.score_samples(x)).all()
        assert other.bic(x) == fit.bic(x)


def test_missing_cells_are_marginalised(name):
    truth, x, _ = drawn(name)
    gappy = np.where(np.random.default_rng(0).random(x.shape) < 0.15, np.nan, x)
    gappy[0] = np.nan
    if truth.components.name == "multinomial":
        with pytest.raises(admix.InputError, match="missing"):
            estimator(truth).fit(gappy)
        return
    fit = estimator(truth, init_params="k-means++", tol=0, max_iter=8).fit(gappy)
    assert np.diff(fit.lower_bounds_).min() > -1e-8
    assert fit.predict_proba(gappy)[0] == pytest.approx(fit.weights_)
    filled, observed = fit.impute(gappy), ~np.isnan(gappy)
    assert np.isfinite(filled).all()
    assert (filled[observed] == gappy[observed]).all()
