import itertools
import math

import numpy as np
import pytest
import torch
from examples_factor import factor_mixture
from sklearn.decomposition import FactorAnalysis
from torch.distributions import MultivariateNormal, kl_divergence
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from admix.data.problem import Problem
from admix.data.source import Source
from admix.errors import InputError
from admix.models import Mixture
from admix.models.factor import FactorAnalyzer
from admix.passes.statistics import collect

SHARING = [
    {"shared_loadings": loadings, "shared_noise": noise}
    for loadings, noise in itertools.product([False, True], repeat=2)
]


def dense_covariance(family):
    return family.loadings @ family.loadings.mT + family.noise.diag_embed()


def overlapping(gaps=False, **options):
    model = factor_mixture(k=3, separation=1.0, **options)
    x = model.sample(150, seed=0)[0]
    if gaps:
        x[torch.rand(x.shape, generator=torch.Generator().manual_seed(0)) < 0.2] = torch.nan
    return model, x


def started(x, k, labels, **options):
    problem = Problem(Source([x]), k)
    model = Mixture(FactorAnalyzer.for_data(k, problem.profile, **options))
    with torch.no_grad():
        model.components.initialize(x, torch.eye(k).to(x)[labels])
    return model, problem


def climb(model, problem, steps):
    history = []
    for _ in range(steps):
        statistics = collect(model, problem)
        history.append(float(statistics.objective))
        model.update(statistics)
    return np.array(history)


@pytest.mark.parametrize("sharing", SHARING)
def test_low_rank_forms_match_dense_ones(sharing):
    model, x = overlapping(**sharing)
    family, covariance = model.components, dense_covariance(model.components)
    dense = MultivariateNormal(family.loc, covariance)
    by_row = MultivariateNormal(family.loc[:, None], covariance[:, None])
    assert_close(family.log_prob(x), dense.log_prob(x[:, None]))
    assert_close(model.to_distribution().log_prob(x), model.log_prob(x))
    assert_close(family.pairwise_kl(), kl_divergence(by_row, dense))
    assert_close(family.log_det(), covariance.logdet())
    assert_close(family.moments()[1], dense.variance)


def test_missing_cells_match_dense_marginals_and_conditional_means():
    model, x = overlapping(gaps=True)
    family, covariance = model.components, dense_covariance(model.components)
    log_prob, filled = family.expect_incomplete(x).log_prob, model.impute(x)
    for index in range(10):
        seen = ~x[index].isnan()
        block, offset = covariance[:, seen][..., seen], x[index, seen] - family.loc[:, seen]
        expected = MultivariateNormal(family.loc[:, seen], block).log_prob(x[index, seen])
        assert_close(log_prob[index], expected)
        means = family.loc + (covariance[..., seen] @ block.inverse() @ offset[..., None])[..., 0]
        assert_close(filled[index], (expected + model.log_weights).softmax(0) @ means)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("sharing", SHARING)
def test_statistics_give_the_likelihood_gradient(sharing, gaps):
    model, x = overlapping(gaps, **sharing)
    statistics = collect(model, Problem(Source([x], chunk_rows=70)))
    parameters = list(model.parameters())
    assert_close(
        torch.autograd.grad(model.expected_log_prob(statistics), parameters),
        torch.autograd.grad(model.log_prob(x).sum(), parameters),
    )


@pytest.mark.parametrize("frozen", [(), ("loc",), ("loadings",), ("log_noise",)])
@pytest.mark.parametrize("sharing", SHARING)
def test_em_climbs_and_leaves_frozen_groups(sharing, frozen):
    _, x = overlapping(gaps=not frozen)
    model, problem = started(x, 3, torch.arange(150) % 3, q=2, **sharing)
    model.freeze(*frozen)
    before = {name: value.clone() for name, value in model.components.named_parameters()}
    assert np.diff(climb(model, problem, 12)).min() > 0
    for name, value in model.components.named_parameters():
        assert torch.equal(value, before[name]) == (name in frozen)


def test_one_component_reaches_scikit_learns_optimum():
    x = factor_mixture(k=1, d=10).sample(400, seed=0)[0]
    model, problem = started(x, 1, torch.zeros(400).long(), q=2)
    reference = FactorAnalysis(2, tol=1e-9, svd_method="lapack").fit(x.numpy())
    assert climb(model, problem, 150)[-1] / 400 == pytest.approx(
        reference.score(x.numpy()), abs=1e-4
    )


def test_recentred_statistics_give_the_same_update():
    model, x = overlapping()
    other, _ = overlapping()
    statistics = collect(model, Problem(Source([x])))
    other.components.loc.data += 3
    other.update(other.components.recenter(statistics))
    model.update(statistics)
    assert_close(other.state_dict(), model.state_dict())


def test_fit_does_not_depend_on_units():
    _, x = overlapping()
    scale = torch.logspace(-6, 6, 6).double()
    plain, scaled = (
        climb(*started(rows, 3, torch.arange(150) % 3, q=2), 10) for rows in (x, x * scale * 1e-6)
    )
    np.testing.assert_allclose(scaled - plain, 150 * 6 * math.log(1e6))


def test_units_whiten_and_invert():
    family = factor_mixture().components
    unit, step = family.units()["loc"], torch.arange(12.0).double().view(2, 6)
    change = unit.to_raw(step)
    length = change[:, None] @ dense_covariance(family).inverse() @ change[..., None]
    assert_close(length.flatten(), step.square().sum(1))
    assert_close(unit.from_raw(change), step)


def test_collapsed_component_is_flagged_and_empty_one_stays_finite():
    x, _ = factor_mixture(k=1).sample(100, seed=0)
    x[:2] += 50
    model, problem = started(x, 3, (torch.arange(100) < 2).long(), q=2)
    model.components.loc.data[2] = 1e6
    assert np.isfinite(climb(model, problem, 30)).all()
    assert model.components.degenerate().tolist() == [False, True, True]


def test_no_step_builds_a_square_matrix():
    class Largest(TorchDispatchMode):
        cells = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor):
                self.cells = max(self.cells, result.numel())
            return result

    x, labels = factor_mixture(d=1000).sample(30, seed=0)
    with Largest() as largest:
        model, problem = started(x, 2, labels, q=2)
        climb(model, problem, 1)
        family = model.components
        (model.log_prob(x).sum() + family.pairwise_kl().sum() + family.log_det().sum()).backward()
        family.units()["loadings"].to_raw(family.loadings)
    assert 0 < largest.cells <= 2 * x.numel()


def test_parameter_counts():
    counts = [factor_mixture(**sharing).n_parameters for sharing in SHARING]
    assert counts == [47, 41, 36, 30]


@pytest.mark.parametrize("options", [{"q": 0}, {"q": 6}, {"q": 1.5}, {"shared_noise": "no"}])
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        FactorAnalyzer(2, 6, **options)
