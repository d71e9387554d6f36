"""The test for K, the data that it simulates, and the table of fit."""

import numpy as np
import pytest
from scipy import special

import admix
from admix import fitting
from admix.inference.simulation import Simulator


def test_it_tells_two_groups_from_one_and_repeats_with_a_seed():
    cloud = np.random.default_rng(0).normal(size=(200, 2))
    groups, model = (
        cloud + 4 * (np.arange(200) % 2)[:, None],
        admix.GaussianMixture(2, random_state=0),
    )
    found, again = (admix.likelihood_ratio_test(model, groups, 19, 0) for _ in range(2))
    gain = model.fit(groups).log_likelihood_ - admix.GaussianMixture().fit(groups).log_likelihood_
    assert (found.statistic, found.p_value) == pytest.approx((2 * gain, 0.05))
    assert found.null_statistics.tolist() == again.null_statistics.tolist()
    assert admix.likelihood_ratio_test(model, cloud, 19, 0).p_value > 0.1


def test_simulated_rows_keep_gaps_repeats_covariates_and_the_grid():
    rng = np.random.default_rng(0)
    x = np.c_[rng.normal(size=300), rng.integers(1, 6, 300)]
    x[rng.random(x.shape) < 0.1] = np.nan
    counts, z, spec = (
        rng.integers(3, size=300),
        rng.normal(size=300),
        fitting.FitSpec(2, random_state=0),
    )
    data = fitting.read(x, spec, counts, covariates=z)
    drawn = Simulator(fitting.fit(data, spec).model, fitting.Workspace(data, spec).problem).draw(0)
    rows = drawn.in_one_piece()
    np.testing.assert_array_equal(rows.x.isnan(), np.isnan(x).repeat(counts, 0))
    np.testing.assert_array_equal(rows.covariates[:, 0], z.repeat(counts))
    assert (rows.x.nan_to_num() % 1 == 0).all(0).tolist() == [False, True]


def test_it_takes_a_regression(reference):
    data, model = reference("regressions"), admix.MixtureRegressor(2, "poisson")
    found = admix.likelihood_ratio_test(model, data[["x1", "x2", "count"]], 3, 0, y="count")
    assert found.statistic > 100 > 30 > found.null_statistics.max()


@pytest.mark.parametrize(
    "arguments, weight, message",
    [
        ({"n_components": 1}, None, "from 2 up"),
        ({"n_components": 2, "temperature": 0}, None, "temperature"),
        ({"n_components": 2}, 0.5, "not whole numbers"),
    ],
)
def test_what_it_cannot_test_is_refused(iris, arguments, weight, message):
    with pytest.raises(admix.InputError, match=message):
        admix.likelihood_ratio_test(
            admix.GaussianMixture(**arguments), iris[0], sample_weight=weight
        )


def test_the_tables_follow_their_definitions(items, classes):
    table = admix.fit_table(classes, items, [1, 3], n_bootstrap=4, random_state=0)
    shares, n, deviance = classes.predict_proba(items), len(items), -2 * classes.log_likelihood_
    labels = shares.argmax(1)
    expected = {
        "n_components": 3,
        "log_likelihood": classes.log_likelihood_,
        "n_parameters": 26,
        "aic": deviance + 52,
        "bic": deviance + 26 * np.log(n),
        "sabic": deviance + 26 * np.log((n + 2) / 24),
        "caic": deviance + 26 * (np.log(n) + 1),
        "icl": classes.icl(items),
        "relative_entropy": 1 - special.entr(shares).sum() / (n * np.log(3)),
        "smallest_class": np.bincount(labels).min() / n,
        "p_value": 0.2,
    }
    assert table.iloc[1].to_dict() == pytest.approx(expected, rel=1e-4, abs=2e-3)
    assert table.iloc[0].isna().sum() == 2
    means = [shares[labels == k].mean(0) for k in range(3)]
    np.testing.assert_allclose(classes.classification_table(items), means)
