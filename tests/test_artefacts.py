"""Inputs whose likelihood is won by something other than their groups, in several sizes and seeds."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn import mixture
from sklearn.metrics import adjusted_rand_score

import admix
from admix import GaussianMixture, MixtureModel

pytestmark = pytest.mark.filterwarnings("ignore::admix.AdmixWarning")
varied = pytest.mark.parametrize("scale, seed", [(1, 0), (1, 1), (0.6, 2), (2, 3), (4, 4)])


def ratings(scale, seed):
    rng, labels = np.random.default_rng(seed), np.arange(int(500 * scale)) % 3
    means = np.array([1.8, 3, 4.3])[labels, None]
    return rng.normal(means, 0.7, (len(labels), 6)).round().clip(1, 5), labels


def assert_found(estimator, x, labels, least):
    assert adjusted_rand_score(labels, estimator.predict(x)) >= least


@varied
def test_ratings(scale, seed):
    x, labels = ratings(scale, seed)
    best = admix.select(x, random_state=seed).best
    assert best.n_components == 3
    assert_found(best, x, labels, 0.83)


@pytest.mark.parametrize("family", ["gaussian", "t", "factor"])
@varied
def test_an_unrelated_one_hot_block(scale, seed, family):
    rng, labels = np.random.default_rng(seed), np.arange(int(500 * scale)) % 2
    block = np.eye(3 + seed % 2)[rng.integers(3 + seed % 2, size=len(labels))]
    x = np.c_[rng.normal(3 * labels[:, None], size=(len(labels), 3)), block]
    assert_found(MixtureModel(2, family=family, random_state=seed).fit(x), x, labels, 0.94)


@varied
def test_a_year_and_a_dummy_decide_nothing(scale, seed):
    rng, labels = np.random.default_rng(seed), np.arange(int(340 * scale)) % 3
    n = len(labels)
    x = np.c_[
        rng.normal(4 * labels[:, None], size=(n, 3)),
        rng.integers(2007, 2010, n),
        rng.random(n) < 0.2,
    ]
    assert_found(admix.select(x, random_state=seed).best, x, labels, 0.97)


@pytest.mark.parametrize("decimals", [0, 8])
@varied
def test_a_spike_at_zero(scale, seed, decimals):
    rng, sizes = np.random.default_rng(seed), (scale * np.array([600, 250, 150])).astype(int)
    x = rng.normal(np.repeat([0, 40, 120], sizes), np.repeat([0, 8, 20], sizes)).round(decimals)
    found = np.bincount(GaussianMixture(3, random_state=seed).fit_predict(x[:, None]))
    assert found == pytest.approx(sizes, abs=5 * max(scale, 1))


@pytest.mark.parametrize("decimals, dtype", [(15, "f8"), (1, "f8"), (15, "f4")])
@varied
def test_a_total_column(scale, seed, decimals, dtype):
    rng, labels = np.random.default_rng(seed), np.arange(int(450 * scale)) % 3
    parts = pd.DataFrame(
        rng.normal(4 * labels[:, None], size=(len(labels), 4)), columns=list("abcd")
    )
    x = parts.assign(total=parts.sum(axis=1)).round(decimals).astype(dtype)
    with pytest.warns(admix.AdmixWarning, match="'total' can be computed from column 'a', .*'d'"):
        best = admix.select(x, random_state=seed).best
    assert best.n_components == 3
    assert_found(best, x, labels, 0.97)


@pytest.mark.parametrize(
    "seed, sizes", [*((s, (120_000, 80_000, 60)) for s in range(5)), (5, (9000, 30_000, 12))]
)
def test_a_rare_group(seed, sizes):
    labels = np.repeat([0, 1, 2], sizes)
    centre, sd = np.array([[0, 5, 20], [1, 1, 0.5]])[:, labels, None]
    x = np.random.default_rng(seed).normal(centre, sd, (len(labels), 3))
    assert np.bincount(GaussianMixture(3, random_state=seed).fit_predict(x)).min() == sizes[2]


def test_two_rare_groups_of_another_family():
    labels = np.repeat([0, 1, 2, 3], [60_000, 40_000, 15, 20])
    rates = np.array([[2, 2, 2], [20, 20, 2], [200, 2, 200], [2, 300, 100]])
    x = np.random.default_rng(0).poisson(rates[labels])
    found = MixtureModel(4, family="poisson", random_state=0).fit_predict(x)
    assert sorted(np.bincount(found))[:2] == [15, 20]


@pytest.mark.parametrize("solver", ["em", "adam"])
@pytest.mark.parametrize("codes", [(1, 2), (10, 30), (-1, 1), (2007, 2008)])
def test_codes_that_do_not_start_at_zero(codes, solver):
    rng = np.random.default_rng(0)
    x = (rng.random((300, 8)) < rng.choice([0.1, 0.9], (3, 8))[np.arange(300) % 3]).astype(int)
    plain, coded = (
        MixtureModel(3, family="categorical", solver=solver, random_state=0).fit(rows)
        for rows in (x, np.array(codes)[x])
    )
    assert coded.n_parameters_ == plain.n_parameters_ == 26
    assert coded.bic(np.array(codes)[x]) == pytest.approx(plain.bic(x), abs=0.1)


def test_the_score_over_cells_is_the_mean_log_density_within_them():
    x = ratings(1, 0)[0]
    fit = GaussianMixture().fit(x)
    assert fit.covariances_[0] == pytest.approx(np.cov(x.T, bias=True) + np.eye(6) / 12)
    within = x[0] + stats.qmc.Sobol(6, seed=0).random(2**12) - 0.5
    density = stats.multivariate_normal(fit.means_[0], fit.covariances_[0])
    assert fit.score_samples(x[:1])[0] == pytest.approx(density.logpdf(within).mean(), abs=1e-4)
    assert fit.details_["columns_in_cells"] == list(range(6))


@pytest.mark.parametrize("family", ["gaussian", "t", "skew-normal", "factor", "product"])
def test_em_over_cells_with_gaps_climbs_to_a_stationary_point_and_is_saved(family, tmp_path):
    x, labels = ratings(0.6, 0)
    x[np.random.default_rng(0).random(x.shape) < 0.05], x[0] = np.nan, np.nan
    groups = [
        {"family": "gaussian", "columns": [0, 2, 3, 4]},
        {"family": "poisson", "columns": [1, 5]},
    ]
    options = {"groups": groups} if family == "product" else None
    fit = MixtureModel(
        2, family=family, family_params=options, init=labels // 2, tol=1e-7, max_iter=150
    ).fit(x)
    assert np.diff(fit.lower_bounds_).min() > -1e-9
    assert fit.predict_proba(x)[0] == pytest.approx(fit.weights_)
    fit.model_.log_prob(torch.tensor(x)).mean().backward()
    assert max(float(p.grad.abs().max()) for p in fit.model_.parameters()) < 0.01
    fit.save(tmp_path / "model")
    assert 300 * admix.load(tmp_path / "model").score(x[:300]) == pytest.approx(fit.log_likelihood_)


def test_a_numeric_reg_covar_has_no_cells():
    x = ratings(1, 0)[0]
    ours, theirs = (
        kind(reg_covar=1e-3).fit(x) for kind in (GaussianMixture, mixture.GaussianMixture)
    )
    assert ours.score_samples(x) == pytest.approx(theirs.score_samples(x))
