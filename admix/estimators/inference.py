"""Tests, tables of fit and three-step analyses, from an estimator and its data."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from admix.data.covariates import split_off
from admix.data.inputs import Input
from admix.errors import InputError
from admix.estimators.base import Estimator
from admix.estimators.mixture_regressor import MixtureRegressor
from admix.fitting import FitSpec
from admix.inference import fit_table as tables
from admix.inference import likelihood_ratio
from admix.inference import three_step as steps

if TYPE_CHECKING:
    import pandas as pd


def likelihood_ratio_test(
    estimator: Any,
    X: Any,
    n_bootstrap: int = 99,
    random_state: Any = None,
    *,
    y: Any = None,
    sample_weight: Any = None,
    covariates: Any = None,
) -> likelihood_ratio.LikelihoodRatioTest:
    """Test the estimator's K components against K - 1, by the parametric bootstrap.

    Both models are fitted afresh with the estimator's arguments, to X and to each of `n_bootstrap`
    data sets drawn from the smaller one. The estimator need not be fitted, and is not changed.
    `y` is a `MixtureRegressor`'s response. The result has `statistic` and `p_value`.
    """
    data, spec = _task(estimator, X, y, sample_weight, covariates)
    return likelihood_ratio.likelihood_ratio_test(data, spec, n_bootstrap, random_state)


def fit_table(
    estimator: Any,
    X: Any,
    n_components: int | Iterable[int] = range(1, 7),
    *,
    n_bootstrap: int = 0,
    random_state: Any = None,
    y: Any = None,
    sample_weight: Any = None,
    covariates: Any = None,
) -> "pd.DataFrame":
    """One row of figures for each number of components, fitted with the estimator's arguments.

    The columns are the log-likelihood, the parameters, "aic", "bic", "sabic" (BIC with the sample
    size adjusted), "caic", "icl", "relative_entropy" and the share of rows in the "smallest_class".
    With `n_bootstrap`, "p_value" is that of `likelihood_ratio_test`.
    """
    data, spec = _task(estimator, X, y, sample_weight, covariates)
    return tables.fit_table(data, spec, n_components, n_bootstrap, random_state)


def three_step(
    estimator: Any,
    X: Any,
    covariates: Any = None,
    outcomes: Any = None,
    *,
    method: str = "auto",
    level: float = 0.95,
    y: Any = None,
    sample_weight: Any = None,
) -> "pd.DataFrame":
    """Relate a fitted estimator's classes to other variables, allowing for misclassification.

    `covariates` and `outcomes` are tables, or names of X's columns. `method` is "bch", "ml" or
    "none"; "auto" is ML for covariates and BCH for outcomes. The table is like `standard_errors`'s.
    Its "p_value" is Wald's, for the hypothesis that the variable is unrelated to the classes.
    """
    rest, covariates = split_off(X, covariates, None)
    rest, outcomes = split_off(rest, outcomes, None, "outcomes")
    fitted = _checked(estimator).fitted_
    source = _task(estimator, rest, y, sample_weight, None)[0].source
    return steps.three_step(fitted, source, covariates, outcomes, method, level)


def _checked(estimator: Any) -> Estimator | MixtureRegressor:
    if not isinstance(estimator, Estimator | MixtureRegressor):
        raise InputError(
            f"The estimator is a {type(estimator).__module__}.{type(estimator).__name__}. Give "
            "admix's GaussianMixture, MixtureModel or MixtureRegressor."
        )
    return estimator


def _task(estimator: Any, X: Any, y: Any, weight: Any, covariates: Any) -> tuple[Input, FitSpec]:
    return _checked(estimator)._task(X, y, weight, covariates)  # noqa: SLF001
