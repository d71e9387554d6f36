"""The compiled passes for gaps, discrete columns, skew and factors, against the families' tensor ops."""

import copy

import numpy as np
import pytest
import torch
from scipy import special, stats

import admix
from admix import Mixture, models
from admix.data.problem import Problem
from admix.data.source import Source
from admix.kernels import _native
from admix.models.assignment import Assignment
from admix.passes.scores import Scorer
from admix.passes.statistics import backend_used, collect

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(params=_native.VARIANTS)
def variant(request, monkeypatch):
    monkeypatch.setenv("ADMIX_KERNEL", request.param)


def gaussian(k, d, structure="full", **options):
    rng = np.random.default_rng(k + d)
    roots = rng.normal(size=(k, d, d + 2))
    covariance = roots @ roots.swapaxes(1, 2) / d
    return models.Gaussian.from_parameters(
        rng.normal(size=(k, d)), covariance, structure, **options
    )


def skewed(family):
    family.skew.data *= 12
    return family


def mixed(k):
    groups = [
        {"family": "categorical", "columns": [3, 0], "params": {"levels": [3, 5], "lowest": -1}},
        {"family": "poisson", "columns": [1]},
        {"family": "binomial", "columns": [4, 2], "params": {"trials": [1, 900]}},
    ]
    return models.Product(k, 5, groups)


FAMILIES = {
    "full": lambda: gaussian(5, 10),
    "one column": lambda: gaussian(2, 1),
    "wide": lambda: gaussian(9, 37),
    "tied": lambda: gaussian(3, 6, "tied"),
    "diagonal": lambda: gaussian(7, 13, "diag"),
    "cells": lambda: gaussian(3, 4, cells=[1, 0, 0.5, 0]),
    "diagonal cells": lambda: gaussian(3, 2, "diag", cells=[1, 0]),
    "factor": lambda: models.FactorAnalyzer(3, 7, q=2),
    "skew-t": lambda: skewed(models.SkewT(5, 10, df=[1, 2.5, 8, 60, 200])),
    "wide skew-t": lambda: skewed(models.SkewT(2, 13, "diag")),
    "poisson": lambda: models.Poisson.from_parameters([[0.1, 250, 4e5], [3, 260, 4.001e5]]),
    "bernoulli": lambda: models.Bernoulli(7, 11),
    "categorical": lambda: models.Categorical(4, 3, [2, 9, 4]),
    "mixed": lambda: mixed(5),
}


def case(name, gaps, n=1500):
    model = Mixture(FAMILIES[name]().double())
    model.logits.data = torch.linspace(-1, 1, model.n_components).double()
    x, rng = model.sample(n, seed=0)[0].numpy(), np.random.default_rng(0)
    x[rng.random(x.shape) < gaps * rng.integers(3, size=(n, 1))] = np.nan
    x[7] = np.nan if gaps else x[7]
    return model, x, rng.integers(3, size=n).astype(float)


@pytest.mark.parametrize("temperature", [1.0, 0.0])
@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize("name", FAMILIES)
def test_statistics_and_scores_equal_the_tensor_ops(variant, name, gaps, temperature):
    model, x, weight = case(name, 0 if "skew" in name else gaps)
    source, assignment = Source([x], weight=weight), Assignment(temperature)
    assert backend_used(model, Problem(source), assignment) == "native"
    fast, slow = (
        collect(model, Problem(source, backend=b), assignment) for b in ("native", "tensor")
    )
    close = {"rtol": 1e-8, "atol": 1e-7}
    torch.testing.assert_close(
        (fast.objective, fast.mass, fast.sums), (slow.objective, slow.mass, slow.sums), **close
    )
    fast, slow = (Scorer(model, source, assignment, b) for b in ("native", "tensor"))
    for method in Scorer.log_density, Scorer.memberships, Scorer.labels:
        np.testing.assert_allclose(fast.each_row(method), slow.each_row(method), **close)


def test_densities_with_gaps_are_scipys_marginals(variant):
    model, x, _ = case("full", 0.2, 60)
    loc, covariance = (
        part.detach().numpy() for part in (model.components.loc, model.components.covariance_matrix)
    )
    for row, found in zip(x[8:], Scorer(model, Source([x[8:]])).log_densities(), strict=True):
        seen = ~np.isnan(row)
        each = [
            stats.multivariate_normal(m[seen], c[seen][:, seen]).logpdf(row[seen])
            for m, c in zip(loc, covariance, strict=True)
        ]
        assert found == pytest.approx(special.logsumexp(each, b=model.weights.detach()))


@pytest.mark.parametrize("n", [1, 13, 3000])
@pytest.mark.parametrize("name", ["full", "mixed"])
def test_any_layout_of_the_rows_gives_the_same(variant, name, n):
    model, x, _ = case(name, 0.2, 3010)
    x = torch.from_numpy(x[-n:]).float().double()
    found = [
        Scorer(model, Source([rows])).each_row(Scorer.memberships)
        for rows in (x, x.T.contiguous().T, x.float())
    ]
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-12)


@pytest.mark.parametrize("tol", [0, None])
@pytest.mark.parametrize("name", ["full", "cells", "diagonal", "poisson", "bernoulli", "mixed"])
def test_the_compiled_loop_follows_the_tensor_steps(name, tol):
    model, x, weight = case(name, 0.1)
    fast, slow = (
        admix.MixtureModel(
            model.n_components,
            family=copy.deepcopy(model.components),
            init=model,
            backend=backend,
            tol=tol,
            max_iter=7,
        ).fit(x, sample_weight=weight)
        for backend in ("native", "tensor")
    )
    np.testing.assert_allclose(fast.lower_bounds_, slow.lower_bounds_, rtol=1e-8)
    torch.testing.assert_close(
        fast.model_.state_dict(), slow.model_.state_dict(), rtol=1e-5, atol=1e-6
    )
