"""Three steps: their errors and tests, weights, and bad input. test_references has the estimates."""

import numpy as np
import pandas as pd
import pytest
from inference.test_errors import numerical_errors
from scipy import special, stats

import admix


def test_uncorrected_means_are_plain_group_means(survey, items, classes):
    table = admix.three_step(classes, items, outcomes=survey.wellbeing, method="none")
    groups = survey.wellbeing.groupby(classes.predict(items))
    means, errors = groups.mean(), groups.std(ddof=0) / groups.size() ** 0.5
    np.testing.assert_allclose(table[["estimate", "std_error"]].T, [means, errors])
    spread = (((means - np.average(means, weights=errors**-2)) / errors) ** 2).sum()
    assert np.log(table.p_value[0]) == pytest.approx(stats.chi2.logsf(spread, 2))


def test_ml_errors_are_those_of_a_numerical_hessian(survey, items, classes):
    z = (survey.age - 50) / 20
    table, shares = admix.three_step(classes, items, z)[2:], classes.predict_proba(items)
    labels = shares.argmax(1)
    errors = shares.T @ np.eye(3)[labels] / shares.sum(0)[:, None]

    def log_likelihood(p):
        prior = special.softmax(np.c_[0 * z, p[0] + p[1] * z, p[2] + p[3] * z], 1)
        return np.log((prior * errors.T[labels]).sum(1)).sum()

    np.testing.assert_allclose(
        table.std_error, numerical_errors(log_likelihood, table.estimate.to_numpy()), rtol=1e-4
    )


@pytest.mark.parametrize("method", ["bch", "ml"])
def test_weights_count_as_repeats_and_columns_go_by_name(survey, classes, method):
    counts, names = np.arange(len(survey)) % 3, (["age"], ["area", "wellbeing"])
    weighted = admix.three_step(classes, survey, *names, method=method, sample_weight=counts)
    repeated = admix.three_step(
        classes, survey.loc[survey.index.repeat(counts)], *names, method=method
    )
    pd.testing.assert_frame_equal(weighted, repeated, rtol=1e-4)


def test_bad_variables_are_named(survey, items, classes):
    for covariates, message in [
        (survey.age.mask(survey.index == 5), "'age' has missing values.*row 5"),
        (survey[["age"]].assign(born=2026 - survey.age), "'born' is collinear"),
        (survey.age[:9], "9 rows"),
        (None, "Give covariates or outcomes"),
    ]:
        with pytest.raises(admix.InputError, match=message):
            admix.three_step(classes, items, covariates)
    with pytest.warns(admix.AdmixWarning, match="'wellbeing' is missing in 100 row"):
        table = admix.three_step(classes, items, outcomes=survey.wellbeing.mask(survey.index < 100))
    assert table.std_error.notna().all()
    with pytest.warns(admix.AdmixWarning, match="separation.*'telltale'"):
        table = admix.three_step(classes, items, {"telltale": classes.predict(items) == 2})
    assert table.iloc[-1].note == "separation" and table.p_value.isna().all()
