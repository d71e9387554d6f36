"""The compiled loop against the tensor steps that define it."""

import signal
import threading

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import admix
from admix import kernels
from admix.data.problem import Problem
from admix.data.source import Source
from admix.kernels import _native
from admix.losses import NLL, ChenTan
from admix.models import Gaussian, Mixture
from admix.models.covariance import STRUCTURES
from admix.models.separation import separation
from admix.solvers.runs import race
from admix.solvers.starts.gaussian_runs import CompiledRuns, StackedRuns, gaussian_runs

pytestmark = [
    pytest.mark.skipif(not _native.VARIANTS, reason="the kernel is not built"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


@pytest.fixture(params=_native.VARIANTS)
def variant(request, monkeypatch):
    monkeypatch.setenv("ADMIX_KERNEL", request.param)


def clusters(n, d, k, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % k
    shapes = np.eye(d) + rng.normal(size=(k, d, d)) / (2 * d**0.5)
    x = np.einsum("nij,nj->ni", shapes[labels], rng.normal(size=(n, d)))
    return (x + 2 * rng.normal(size=(k, d))[labels] / d**0.5) * rng.uniform(0.5, 3, d) + 50, labels


def both_kinds(x, k, runs, prior=None, **options):
    rng = np.random.default_rng(1)
    problem = Problem(Source([x], weight=rng.uniform(0.5, 1.5, len(x))), k)
    rows = problem.sample
    problem = problem.on(rows._replace(weight=rows.weight / rows.weight.mean()))
    family = Gaussian.for_data(k, problem.profile, **options)
    labels = torch.from_numpy(rng.integers(k, size=(runs, len(x))))
    native = gaussian_runs(problem, labels, k, family, prior=prior)
    assert isinstance(native, CompiledRuns)
    stack = Gaussian.for_data(k, problem.profile, batch=(runs,), **options)
    return native, StackedRuns(problem, labels, stack, prior), Mixture(family)


def parameters(runs, model):
    runs.copy_first_to(model)
    return [
        part.detach().clone()
        for part in (model.weights, model.components.loc, model.components.covariance_matrix)
    ]


@pytest.mark.parametrize("d, k", [(1, 2), (3, 1), (5, 3), (19, 2)])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_runs_from_partitions_equal_the_stacked_ones(structure, d, k, variant):
    native, stacked, model = both_kinds(clusters(150, d, k)[0], k, 3, covariance_type=structure)
    for runs in native, stacked:
        race(runs, [(3, 3), (7, 2)])
    assert native.merits() == pytest.approx(stacked.merits(), rel=1e-9)
    assert_close(parameters(native, model), parameters(stacked, model), rtol=1e-6, atol=1e-8)
    (labels, entropies), expected = native.assigned(), stacked.assigned()
    assert labels.equal(expected[0]) and entropies == pytest.approx(expected[1], abs=1e-5)
    native.runs.score(*native.rows[:2])
    assert native.runs["mpkl"][0] == pytest.approx(separation(model)["mpkl"], abs=1e-5)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_cells_a_prior_and_a_ridge_are_taken_alike(structure):
    x = clusters(90, 4, 3)[0]
    covariance = torch.tensor(np.cov(x.T))
    prior = 2.5, covariance.diagonal() if structure.endswith("I") else covariance
    native, stacked, model = both_kinds(
        x, 3, 2, prior, covariance_type=structure, reg_covar=0.1, cells=[0, 2, 0.5, 0]
    )
    for runs in native, stacked:
        runs.advance(5)
    assert native.merits() == pytest.approx(stacked.merits(), rel=1e-9)
    assert_close(parameters(native, model), parameters(stacked, model), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-3}, {"loss": NLL() + ChenTan()}])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_whole_fits_take_the_same_steps_and_stop_together(structure, options, monkeypatch):
    x, labels = clusters(200, 4, 3)

    def fit(**more):
        arguments = {"covariance_type": structure, "init": labels, "max_iter": 15, **options}
        return admix.GaussianMixture(3, **arguments, **more).fit(x)

    general = fit(backend="tensor")
    monkeypatch.delattr("admix.solvers.em_step.collect")
    native = fit()
    assert native.lower_bounds_ == pytest.approx(general.lower_bounds_, rel=1e-8)
    assert native.converged_ == general.converged_
    seen = []
    assert fit(callbacks=[seen.append]).lower_bounds_ == native.lower_bounds_
    assert -sum(seen[-1].terms.values()) / 200 == pytest.approx(native.lower_bound_)
    assert native.covariances_ == pytest.approx(general.covariances_, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("reg_covar", [None, 1e-6])
def test_wide_data_gets_the_dense_factors(reg_covar, variant):
    native, stacked, model = both_kinds(clusters(24, 70, 2)[0], 2, 1, reg_covar=reg_covar)
    for runs in native, stacked:
        runs.advance(2)
    assert native.standing()[0] == pytest.approx(stacked.standing()[0], rel=1e-5)
    assert (native.standing()[2] == stacked.standing()[2]).all()
    assert_close(parameters(native, model), parameters(stacked, model), rtol=1e-8, atol=1e-10)


def test_ctrl_c_ends_a_compiled_fit_and_keeps_its_model(request):
    # A background job starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    x, labels = clusters(20_000, 8, 4)
    fit = admix.GaussianMixture(4, init=labels, tol=0, max_iter=10**5)
    threading.Timer(1.0, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        fit.fit(x)
    assert fit.stop_reason_ == "interrupted"
    assert fit.score(x) >= fit.lower_bounds_[-1] - 1e-9 > fit.lower_bounds_[0]


@pytest.mark.parametrize("n, d", [(2, 1), (37, 1), (200, 3), (61, 40)])
def test_ward_merges_the_rows_as_scipy_does(n, d, variant):
    from scipy.cluster.hierarchy import fcluster, ward

    from admix.passes.tally import agreement
    from admix.solvers.starts.partitions import WardTrees

    views = [torch.from_numpy(clusters(n, d, 2, seed)[0]) for seed in (0, 1)]
    trees = WardTrees(views, np.random.default_rng(0))
    for merges in trees.merges, kernels.ward_merges(views, "tensor"):
        trees.merges = merges
        for k in {2, min(n, 5), min(n, 30)}:
            for x, labels in zip(views, trees.cut(k), strict=True):
                assert labels.max() == k - 1
                assert agreement(labels.numpy(), fcluster(ward(x), k, "maxclust")) == 1 or n == 2


@pytest.mark.parametrize("n, d, k", [(150, 1, 3), (300, 7, 9), (90, 33, 4)])
def test_k_means_equals_its_tensor_form(n, d, k, variant):
    rng = np.random.default_rng(0)
    x, weight = torch.from_numpy(clusters(n, d, k)[0] - 50), torch.from_numpy(rng.random(n))
    draws = rng.random((k, 1, 3))
    assert kernels.k_means(x, weight, draws, 50).equal(
        kernels.k_means(x, weight, draws, 50, "tensor")
    )


def test_a_wide_partitions_likelihood_needs_no_large_matrix():
    x, labels = clusters(24, 70, 3)
    weight = np.linspace(0.5, 2, 24)
    fit = admix.GaussianMixture(3, init=labels, backend="tensor").fit(x, sample_weight=weight)
    rows = map(torch.from_numpy, (x, weight, labels))
    found = kernels.interpolating_objective(*rows, fit.model_.components.fused_m_step())
    assert found == pytest.approx(fit.log_likelihood_, rel=1e-6)
