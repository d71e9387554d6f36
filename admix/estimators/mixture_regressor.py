"""The estimator for mixtures of regressions."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, column_or_1d
from torch import nn

from admix import fitting
from admix.data import responses
from admix.data.covariates import covariates_among, with_covariates
from admix.data.inputs import Input
from admix.errors import InputError
from admix.estimators.base import warn_of
from admix.estimators.mixture_model import MixtureModel
from admix.estimators.predictor import as_array, refuse_sparse
from admix.estimators.shared_help import with_shared_arguments
from admix.fitting import FitSpec, Fitted, model_files
from admix.kernels import with_own_settings
from admix.models.regression import Regression, regression_for
from admix.models.reported import Column
from admix.passes.scores import Scorer

if TYPE_CHECKING:
    import pandas as pd

_PASSED_ON = (
    *("tol", "max_iter", "n_init", "init_params", "init", "random_state"),
    *("solver", "solver_params", "device", "distributed", "gate"),
)
_SHARED_ATTRIBUTES = (
    *("model_", "weights_", "log_likelihood_", "n_parameters_", "n_iter_", "converged_"),
    *("gate_coef_", "gate_intercept_", "gate_terms_"),
)


class MixtureRegressor(RegressorMixin, BaseEstimator):
    """A mixture of generalised linear models. With `covariates` in `fit`, a mixture of experts.

    A text column of a data frame has one term for each level after the first. `y` may name a
    column of X. After a fit, `coef_` is `(k, terms)`, for each of `terms_`, and `intercept_` is
    `(k,)`. A Gaussian fit has the residual standard deviations `scale_`. `weights_`, `model_`,
    `log_likelihood_`, `converged_` and the gate's attributes are as in `MixtureModel`.

    Args:
        n_components: the number of components.
        family: "gaussian", "poisson", or "binomial" for a `y` of two values, or of two columns
            that count successes and failures.

    Examples:
        >>> import numpy as np, admix
        >>> x = np.random.default_rng(0).normal(size=(200, 1))
        >>> y = np.where(np.arange(200) % 2, 3, -3) * x[:, 0] + np.sin(np.arange(200)) / 10
        >>> sorted(admix.MixtureRegressor(2, random_state=0).fit(x, y).coef_[:, 0].round().tolist())
        [-3.0, 3.0]
    """

    __doc__ = with_shared_arguments(__doc__, _PASSED_ON)
    _mixture: MixtureModel  # of the predictors and the response together

    def __init__(
        self,
        n_components: int = 2,
        family: str = "gaussian",
        *,
        tol: float | None = None,
        max_iter: int | None = None,
        n_init: int = 1,
        init_params: str = "auto",
        init: Any = None,
        random_state: Any = None,
        solver: str = "auto",
        solver_params: Mapping[str, Any] | None = None,
        device: Any = None,
        distributed: bool = False,
        gate: nn.Module | None = None,
    ) -> None:
        self.__dict__.update({name: value for name, value in locals().items() if name != "self"})

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, covariates: Any = None) -> Self:
        """`covariates`, a table or names of X's columns, set the weights. They may be X itself."""
        data, spec = self._task(X, y, sample_weight, covariates, afresh=True)
        self.fitted_ = fitting.fit(data, spec)
        warn_of(self.fitted_, spec)
        return self

    def predict(self, X: Any, *, covariates: Any = None) -> np.ndarray:
        """The expected response; for a binomial, the chance of success."""
        return self._scorer(X, None, None, covariates).each_row(Scorer.expected_response)

    def predict_components(self, X: Any, *, covariates: Any = None) -> np.ndarray:
        """The expected response `(n, k)` in each component."""
        scorer, family = self._scorer(X, None, None, covariates), self._family
        with torch.no_grad():
            return scorer.each_row(lambda _, rows, __: family.means(rows.x))

    def memberships(self, X: Any, y: Any = None, *, covariates: Any = None) -> np.ndarray:
        """Each row's probabilities `(n, k)`: given its response, or else before seeing it."""
        return self._scorer(X, y, None, covariates).each_row(Scorer.memberships)

    def log_density(self, X: Any, y: Any, *, covariates: Any = None) -> np.ndarray:
        """Of each response, given its predictors."""
        return self._scorer(X, y, None, covariates).log_densities()

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, covariates: Any = None) -> float:
        """R² of `predict`, as for any regressor. Compare mixtures by `bic` instead."""
        from sklearn.metrics import r2_score

        scorer = self._scorer(X, y, sample_weight, covariates)
        seen = scorer.each_row(lambda _, rows, __: rows.x[:, self._family.response])
        target = seen[:, 0] / seen.sum(1) if seen.shape[1] == 2 else seen[:, 0]
        found = scorer.each_row(Scorer.expected_response)
        return float(r2_score(target, found, sample_weight=sample_weight))

    def aic(self, X: Any, y: Any, sample_weight: Any = None, *, covariates: Any = None) -> float:
        """Akaike's criterion; lower is better."""
        return self._scorer(X, y, sample_weight, covariates).criteria().aic

    def bic(self, X: Any, y: Any, sample_weight: Any = None, *, covariates: Any = None) -> float:
        """The Bayesian information criterion; lower is better."""
        return self._scorer(X, y, sample_weight, covariates).criteria().bic

    def standard_errors(
        self, X: Any, y: Any, sample_weight: Any = None, *, covariates: Any = None, **options: Any
    ) -> "pd.DataFrame":
        """As `MixtureModel.standard_errors`, whose options it takes."""
        from admix.inference.errors import standard_errors

        fitted = self.fitted_
        return standard_errors(fitted, *self._task(X, y, sample_weight, covariates), **options)

    def classification_table(
        self, X: Any, y: Any, sample_weight: Any = None, *, covariates: Any = None
    ) -> "pd.DataFrame":
        """The mean probability of each class (columns) in the rows assigned to each (rows)."""
        check_is_fitted(self)
        return self._mixture.classification_table(self._task(X, y, sample_weight, covariates)[0])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as safetensors, atomically. `admix.load` reads it."""
        arguments = self.get_params(deep=False)
        model_files.save(path, model_files.Saved(self.fitted_, "MixtureRegressor", arguments))

    @property
    def fitted_(self) -> Fitted:
        """The model with its columns and the record of its fit."""
        check_is_fitted(self)
        return self._mixture.fitted_

    @fitted_.setter
    def fitted_(self, fitted: Fitted) -> None:
        self._mixture = MixtureModel.from_model(fitted.model)
        self._mixture.fitted_ = fitted
        family, predictors = self._family, fitted.schema.among(self._family.predictors)
        found = as_array(family.coefficients())
        self.intercept_, self.coef_ = found[:, 0], found[:, 1:]
        self.terms_ = family.term_names(Column.all_of(fitted.schema))
        self.n_features_in_ = predictors.n_features
        for stale in "feature_names_in_", "scale_":
            self.__dict__.pop(stale, None)
        if predictors.columns is not None:
            self.feature_names_in_ = np.array(predictors.columns, dtype=object)
        if family.is_linear:
            self.scale_ = as_array(family.get_parameter("log_scale").exp()[:, 0])

    def __getattr__(self, name: str) -> Any:
        if name in ("fitted_", "_family"):  # their NotFittedError is an AttributeError
            check_is_fitted(self)
        if name in _SHARED_ATTRIBUTES and "_mixture" in vars(self):
            return getattr(self._mixture, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __sklearn_is_fitted__(self) -> bool:
        return "_mixture" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags

    @property
    def _family(self) -> Regression:
        family = self.fitted_.model.components
        assert isinstance(family, Regression)
        return family

    def _task(
        self, X: Any, y: Any, weight: Any, covariates: Any, *, afresh: bool = False
    ) -> tuple[Input, FitSpec]:
        """The rows, read as the last fit read them if there was one, and how to fit them."""
        if y is None:
            raise InputError(
                "MixtureRegressor requires y to be passed, but the target y is None. Give the response."
            )
        kind, given = regression_for(self.family), {name: vars(self)[name] for name in _PASSED_ON}
        spec = FitSpec(self.n_components, kind, **given)
        if afresh or not self.__sklearn_is_fitted__():
            X, y = responses.split_response(X, y)
            data = responses.read_predictors(X, weight)
            refuse_sparse(data.source)
            width = data.schema.n_features
            is_column = np.asarray(y).shape[1:] == (1,) and not hasattr(y, "columns")
            data = responses.with_response(data, column_or_1d(y, warn=True) if is_column else y)
            options = kind.options_for(data.schema, range(width, data.schema.n_features))
            covariates = covariates_among(X, covariates, None)
            data = fitting.read(data, spec, covariates=covariates)
        else:
            data, options = self._read(X, y, weight, covariates), self._family.options()
            data = fitting.read(data, spec, expected=data.schema)
        return data, spec.replace(family_params=options)

    @with_own_settings
    def _read(self, X: Any, y: Any, weight: Any, covariates: Any) -> Input:
        schema, family = self.fitted_.schema, self._family
        if covariates is not None and schema.design is None:
            raise InputError(
                "This model was fitted without covariates. Leave them out, or fit again."
            )
        covariates = covariates_among(X, covariates, schema.design)
        predictors, response = schema.among(family.predictors), schema.among(family.response)
        X, y = responses.split_response(X, y, schema)
        data = responses.read_predictors(X, weight, predictors)
        if data.schema.n_features != predictors.n_features:
            raise InputError(
                f"X has {data.schema.n_features} features, but MixtureRegressor is expecting "
                f"{predictors.n_features} features as input. Give the columns that it was fitted on."
            )
        source = responses.with_response(data, y, response).source
        source = source.with_columns(family.column_order)
        return with_covariates(Input(source, schema), covariates, schema.design)

    def _scorer(self, X: Any, y: Any, weight: Any, covariates: Any) -> Scorer:
        source = self._read(X, y, weight, covariates).source
        self._family.check_predictors(source)
        return self.fitted_.scorer(source)
