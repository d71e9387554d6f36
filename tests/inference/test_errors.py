"""Standard errors, against closed forms and numerical Hessians of SciPy's densities."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from registry import EXAMPLES
from scipy import special, stats

import admix
from admix.cli.plugins import family_in
from admix.data.source import Source


def numerical_errors(log_likelihood, at, step=1e-4):
    moves = step * np.eye(len(at))
    hessian = [
        [
            sum(a * b * log_likelihood(at + a * i + b * j) for a in (1, -1) for b in (1, -1))
            for j in moves
        ]
        for i in moves
    ]
    return np.sqrt(np.linalg.inv(np.array(hessian) / (-4 * step**2)).diagonal())


def two_groups(n=400):
    rng = np.random.default_rng(0)
    return rng.normal(3 * (np.arange(n) % 3 == 0)[:, None], size=(n, 2))


def of(table, parameter, column="std_error"):
    return table.loc[table.parameter == parameter, column].to_numpy()


def test_one_gaussian_has_the_textbook_errors_in_any_units():
    x = two_groups() * [1e-4, 1e5] + [0, 1.7e9]
    table, n = admix.GaussianMixture().fit(x).standard_errors(x), len(x)
    np.testing.assert_allclose(of(table, "mean"), x.std(0) / n**0.5, rtol=1e-5)
    np.testing.assert_allclose(of(table, "variance"), x.var(0) * (2 / n) ** 0.5, rtol=1e-5)
    robust = admix.GaussianMixture().fit(x).standard_errors(x, method="sandwich")
    np.testing.assert_allclose(
        of(robust, "variance"), ((x - x.mean(0)) ** 2).std(0) / n**0.5, rtol=1e-5
    )


def test_a_tied_structure_with_gaps_has_the_errors_of_a_numerical_hessian():
    x = two_groups()
    x[::7, 0], x[3::11, 1] = np.nan, np.nan
    table = (
        admix.GaussianMixture(2, covariance_type="EEI", tol=1e-13, random_state=0)
        .fit(x)
        .standard_errors(x)
    )

    def log_likelihood(p):
        each = np.nansum(stats.norm.logpdf(x[:, None], p[1:5].reshape(2, 2), p[5:] ** 0.5), 2)
        return special.logsumexp(each, 1, [p[0], 1 - p[0]]).sum()

    free = table.iloc[[0, 2, 3, 4, 5, 6, 7]]
    np.testing.assert_allclose(
        free.std_error, numerical_errors(log_likelihood, free.estimate.to_numpy()), rtol=1e-3
    )


def test_the_users_weibull_file_has_the_errors_of_a_numerical_hessian():
    rng, kind = (
        np.random.default_rng(0),
        family_in(str(Path(__file__).parents[2] / "models/weibull.py")),
    )
    x = np.r_[rng.weibull(2, 200), 4 * rng.weibull(5, 200)][:, None]
    table = admix.MixtureModel(2, family=kind, random_state=0, tol=1e-11).fit(x).standard_errors(x)
    (shape,) = set(table.parameter) - {"weight", "scale"}
    at, found = (
        np.r_[of(table, "weight", c)[0], of(table, shape, c), of(table, "scale", c)]
        for c in ("estimate", "std_error")
    )

    def log_likelihood(p):
        return special.logsumexp(
            stats.weibull_min.logpdf(x, p[1:3], scale=p[3:]), 1, [p[0], 1 - p[0]]
        ).sum()

    np.testing.assert_allclose(found, numerical_errors(log_likelihood, at), rtol=2e-3)


@pytest.mark.parametrize("method", ["information", "sandwich"])
def test_weights_count_as_repeats_and_chunks_change_nothing(method):
    x, counts = two_groups(), np.arange(400) % 3
    fit = admix.GaussianMixture(2, random_state=0).fit(x, sample_weight=counts)
    first, *others = (
        fit.standard_errors(rows, weight, method=method)
        for rows, weight in [
            (x, counts),
            (x.repeat(counts, 0), None),
            (Source([x], weight=counts, chunk_rows=37), None),
        ]
    )
    for other in others:
        pd.testing.assert_frame_equal(first, other)


def test_the_bootstrap_matches_its_components_and_repeats_with_a_seed():
    x = two_groups()
    fit = admix.GaussianMixture(2, random_state=0).fit(x)
    drawn, again = (
        fit.standard_errors(x, method="bootstrap", n_bootstrap=100, random_state=1)
        for _ in range(2)
    )
    np.testing.assert_allclose(drawn.std_error, fit.standard_errors(x).std_error, rtol=0.3)
    pd.testing.assert_frame_equal(drawn, again)


@pytest.mark.filterwarnings("ignore::admix.AdmixWarning")
@pytest.mark.parametrize("name", [name for name in EXAMPLES if "q2" not in name])
def test_every_family_has_errors_that_cover_its_weights(name):
    truth = EXAMPLES[name]()
    x = truth.sample(300, seed=0)[0].numpy()
    fit = admix.MixtureModel(
        truth.n_components, family=truth.components, init=truth, tol=1e-8, max_iter=300
    )
    table = fit.fit(x).standard_errors(x)
    assert (table.std_error.isna() == (table.note != "")).all()
    gaps = of(table, "weight", "estimate") - truth.weights.detach().numpy()
    assert (abs(gaps) < 4 * of(table, "weight")).all()


def test_frozen_boundary_and_unidentified_parameters_get_no_number(items):
    x = two_groups()
    frozen = admix.GaussianMixture(
        2, weights_init=[0.5, 0.5], freeze=["weights"], random_state=0
    ).fit(x)
    assert set(of(frozen.standard_errors(x), "weight", "note")) == {"frozen"}

    answers = (
        np.random.default_rng(0).random((600, 5)) < np.repeat([0.15, 0.85], 300)[:, None]
    ) * 1.0
    answers[:300, 0] = 0
    table = (
        admix.MixtureModel(2, family="bernoulli", random_state=0)
        .fit(answers)
        .standard_errors(answers)
    )
    assert table[table.note != ""][["term", "note"]].to_numpy().tolist() == [["x1", "boundary"]]
    assert table.lower.min() > 0 and table.upper.max() < 1

    two = items.iloc[:, :2]  # three free cells, and five parameters
    table = (
        admix.MixtureModel(2, family="categorical", random_state=0).fit(two).standard_errors(two)
    )
    assert set(table.note) == {"not identified"} and table.std_error.isna().all()


def test_bad_requests_name_their_cause():
    x = two_groups()
    fit = admix.GaussianMixture(2, random_state=0).fit(x)
    for rows, options, message in [
        (x[:300], {}, "fitted to 400 rows"),
        (x + 0.1, {}, "Give the rows that it was fitted to"),
        (x, {"method": "jackknife"}, "Unknown method"),
        (x, {"level": 95}, "between 0 and 1"),
    ]:
        with pytest.raises(admix.InputError, match=message):
            fit.standard_errors(rows, **options)
    with pytest.warns(UserWarning), torch.inference_mode():
        unfinished = admix.GaussianMixture(2, init=np.arange(400) % 2, tol=0, max_iter=2).fit(x)
    with pytest.warns(admix.AdmixWarning) as caught:
        unfinished.standard_errors(x)
    assert "had not converged" in str(caught[0].message)
