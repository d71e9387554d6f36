"""Mixtures of regressions. tests/inference/test_references.py compares them with flexmix."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model
from sklearn.utils.estimator_checks import parametrize_with_checks

import admix
from admix import MixtureRegressor

rng = np.random.default_rng(0)
X = pd.DataFrame(
    {"dose": rng.normal(size=400), "arm": pd.Categorical(rng.choice(list("pab"), 400), list("pab"))}
)
GROUP = rng.random(400) < 1 / (1 + np.exp(-2 * X.dose))
ETA = np.where(GROUP, 1 + X.dose, -X.dose + (X.arm == "b"))
Y = {
    "gaussian": rng.normal(ETA, 0.3),
    "poisson": rng.poisson(np.exp(ETA)),
    "binomial": np.where(rng.random(400) < 1 / (1 + np.exp(-ETA)), "yes", "no"),
}
WIDE = {"check_sample_weight_equivalence_on_dense_data": "It has more predictors than rows."}


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [MixtureRegressor(2, max_iter=20, init_params="kmeans")], expected_failed_checks=lambda _: WIDE
)
def test_it_is_a_scikit_learn_regressor(estimator, check):
    check(estimator)


@pytest.mark.parametrize("family", Y)
def test_one_component_is_scikit_learns_linear_model(family):
    theirs = {
        "gaussian": linear_model.LinearRegression(),
        "poisson": linear_model.PoissonRegressor(alpha=0, tol=1e-10),
        "binomial": linear_model.LogisticRegression(C=1e12, tol=1e-10),
    }[family]
    weight, dummies = np.arange(400) % 3, pd.get_dummies(X, drop_first=True)
    ours = MixtureRegressor(1, family).fit(X, Y[family], weight)
    theirs.fit(dummies, Y[family], weight)
    assert ours.terms_ == ["dose", "arm=a", "arm=b"]
    np.testing.assert_allclose(ours.coef_[0], theirs.coef_.ravel(), atol=1e-4)
    expected = (
        theirs.predict_proba(dummies)[:, 1] if family == "binomial" else theirs.predict(dummies)
    )
    np.testing.assert_allclose(ours.predict(X), expected, atol=1e-3)


@pytest.mark.parametrize("solver", ["em", "adam", "minibatch"])
def test_crossing_lines_are_found_in_any_units(solver):
    x = 1.7e9 + 1e3 * X[["dose"]].to_numpy()
    fit = MixtureRegressor(2, solver=solver, random_state=0).fit(x, Y["gaussian"])
    assert sorted(1e3 * fit.coef_[:, 0]) == pytest.approx([-1, 1], abs=0.15)


def test_experts_predict_save_and_read_files(tmp_path):
    table = X.assign(y=Y["gaussian"])
    fit = MixtureRegressor(2, random_state=0).fit(table, "y", covariates=["dose"])
    assert abs(fit.gate_coef_[1, 0]) == pytest.approx(2, abs=0.9)  # three standard errors
    np.testing.assert_allclose(
        fit.predict(X), (fit.memberships(X) * fit.predict_components(X)).sum(1)
    )
    assert fit.log_density(X, table.y).sum() == pytest.approx(fit.log_likelihood_)
    fit.save(tmp_path / "model")
    for again in admix.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit)):
        np.testing.assert_array_equal(again.predict(X[["arm", "dose"]]), fit.predict(X))

    table.to_csv(path := tmp_path / "trial.csv", index=False)
    read, held = (MixtureRegressor(2, random_state=0).fit(rows, "y") for rows in (path, table))
    assert read.bic(path, "y") == pytest.approx(held.bic(table, "y"), abs=0.01)


@pytest.mark.parametrize(
    "x, y, family, message",
    [
        (X.assign(dose=X.dose.mask(X.index == 3)), ETA, "gaussian", "'dose' has missing.*row 3"),
        (X.assign(twice=2 * X.dose), ETA, "gaussian", "'twice' is collinear with.*'dose'"),
        (X, ETA, "poisson", "whole numbers"),
        (X, Y["poisson"], "binomial", "successes and failures"),
        (X, Y["binomial"], "gaussian", "two categories and the binomial"),
        (X, ETA[:9], "gaussian", "9 rows"),
        (X, ETA, "gamma", "Use gaussian, poisson or binomial"),
    ],
)
def test_bad_input_is_named(x, y, family, message):
    with pytest.raises(admix.InputError, match=message):
        MixtureRegressor(2, family).fit(x, y)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_separated_response_gets_a_warning_and_no_error_figure():
    with pytest.warns(admix.AdmixWarning, match="separation.*'dose'"):
        fit = MixtureRegressor(1, "binomial").fit(X[["dose"]], X.dose > 0)
    with pytest.warns(admix.AdmixWarning, match="separation.*'dose'"):
        assert fit.standard_errors(X[["dose"]], X.dose > 0).iloc[-1].note == "separation"
