"""Against flexmix, poLCA and StepMix. The scripts in tests/references made their numbers."""

import numpy as np
import pytest

import admix

KEYS = ["parameter", "component", "term"]


def beside(theirs, ours):
    both = theirs.merge(ours, on=KEYS, suffixes=("_theirs", ""))
    assert len(both) == len(theirs) > 0
    return both


@pytest.mark.parametrize("gated", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_regressions_agree_with_flexmix(reference, family, gated):
    data, theirs = reference("regressions"), reference("flexmix")
    theirs = theirs[(theirs.family == family) & (theirs.gated == gated)]
    x, y = (
        data[["x1", "x2"]],
        data[{"gaussian": "measured", "poisson": "count"}.get(family, ["won", "lost"])],
    )
    given = {"covariates": data[["z"]]} if gated else {}
    fit = admix.MixtureRegressor(2, family, random_state=0).fit(x, y, **given)
    assert fit.log_likelihood_ == pytest.approx(theirs.log_likelihood.iloc[0], abs=0.01)
    start = fit.memberships(x, y, **given)[:, fit.coef_[:, 0].argsort()]
    both = beside(
        theirs, fit.set_params(init=start).fit(x, y, **given).standard_errors(x, y, **given)
    )
    np.testing.assert_allclose(both.estimate, both.estimate_theirs, rtol=0.01, atol=1e-3)
    np.testing.assert_allclose(both.std_error, both.std_error_theirs, rtol=0.01)


@pytest.mark.parametrize("gated", [False, True])
def test_latent_classes_agree_with_polca(reference, survey, items, classes, gated):
    theirs = reference("polca").query("gated == @gated")
    given = {"covariates": survey[["age", "area"]]} if gated else {}
    fit = admix.MixtureModel(3, family="categorical", random_state=0).fit(items, **given)
    assert fit.log_likelihood_ == pytest.approx(theirs.log_likelihood.iloc[0], abs=0.01)
    fit.set_params(init=classes.predict_proba(items), tol=1e-11).fit(items, **given)
    # poLCA's errors come from the scores' outer products, and not from the Hessian.
    both = beside(theirs, fit.standard_errors(items, method="outer-product", **given))
    np.testing.assert_allclose(both.estimate, both.estimate_theirs, rtol=0.01)
    np.testing.assert_allclose(both.std_error, both.std_error_theirs, rtol=0.01)


@pytest.mark.parametrize("method", ["none", "bch", "ml"])
def test_three_steps_agree_with_stepmix(reference, survey, items, classes, method):
    covariates, outcomes = survey[["age", "area"]], survey[["wellbeing", "area"]]
    ours = admix.three_step(classes, items, covariates, outcomes, method=method)
    both = beside(reference("stepmix").query("method == @method"), ours)
    np.testing.assert_allclose(both.estimate, both.estimate_theirs, rtol=0.01)
