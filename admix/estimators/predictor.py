"""What a fitted estimator can do."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from admix.data.source import Source
from admix.errors import InputError
from admix.estimators.lent_arrays import LentArrays
from admix.fitting import Fitted, model_files
from admix.fitting.arguments import seed_from
from admix.fitting.summary import summarize
from admix.kernels import with_own_settings
from admix.models.gates import LogitGate
from admix.models.mixture import Mixture
from admix.passes.scores import Scorer


def fitted_array(name: str) -> Any:
    """An attribute that shows part of the model, and through which it can be changed."""
    return property(
        lambda self: self._lent.get(name, self._array),
        lambda self, value: self._assign(name, value),
    )


class Predictor(DensityMixin, BaseEstimator):
    """`X` may be an array, tensor, sparse matrix, DataFrame, file paths or a DataLoader.

    After a fit with `covariates`, every method needs them too, unless they are columns of `X`.
    """

    backend: str
    random_state: Any
    _fitted: Fitted
    _saved_as = "MixtureModel"

    def predict(self, X: Any, *, covariates: Any = None) -> np.ndarray:
        """Each row's likeliest component; -1 for noise."""
        return self._row_scorer(X, None, covariates).each_row(Scorer.labels)

    def predict_proba(self, X: Any, *, covariates: Any = None) -> np.ndarray:
        """Memberships `(n, k)` at the fit's temperature. A noise component adds a last column."""
        return self._row_scorer(X, None, covariates).each_row(Scorer.memberships)

    def score_samples(self, X: Any, *, covariates: Any = None) -> np.ndarray:
        """Each row's log density."""
        return self._row_scorer(X, None, covariates).log_densities()

    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, covariates: Any = None
    ) -> float:
        """The mean log density."""
        return self._scorer(X, sample_weight, covariates).mean_log_density()

    def aic(self, X: Any, sample_weight: Any = None, *, covariates: Any = None) -> float:
        """Akaike's criterion; lower is better."""
        return self._scorer(X, sample_weight, covariates).criteria().aic

    def bic(self, X: Any, sample_weight: Any = None, *, covariates: Any = None) -> float:
        """The Bayesian information criterion; lower is better."""
        return self._scorer(X, sample_weight, covariates).criteria().bic

    def icl(self, X: Any, sample_weight: Any = None, *, covariates: Any = None) -> float:
        """BIC plus a charge for doubtful labels; lower is better."""
        return self._scorer(X, sample_weight, covariates).criteria().icl

    def transport_plan(
        self, X: Any, sample_weight: Any = None, *, covariates: Any = None
    ) -> np.ndarray:
        """The plan `(n, k)` from rows to components. It sums to 1."""
        scorer = self._row_scorer(X, sample_weight, covariates)
        plan, weight = scorer.each_row(Scorer.memberships), scorer.source.weight
        plan = plan if weight is None else plan * weight.numpy()[:, None]
        return np.asarray(plan / plan.sum(dtype=float), dtype=float)

    def impute(self, X: Any, *, covariates: Any = None) -> np.ndarray:
        """The rows with each NaN replaced by its mean given that row's other values."""
        if self.fitted_.projection is not None:
            raise InputError("A model fitted with pca cannot impute. Fit without it.")
        return self._row_scorer(X, None, covariates).each_row(Scorer.imputed)

    @with_own_settings
    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Random rows and their components, grouped by component as in scikit-learn."""
        model = self.model_
        if not isinstance(n_samples, int | np.integer) or n_samples < 1:
            raise InputError(
                f"Invalid value for 'n_samples': {n_samples!r}. Give a whole number from 1 up."
            )
        x, component = model.sample(int(n_samples), seed=seed_from(self.random_state))
        component, order = component.sort(stable=True)
        return self._fitted.unprojected(x[order]).cpu().numpy(), component.cpu().numpy()

    def summary(
        self, X: Any, labels: Any = None, sample_weight: Any = None, *, covariates: Any = None
    ) -> dict[str, Any]:
        """What `admix fit --json` prints: the fit, each cluster's profile and the doubtful rows.

        With one class per row in `labels`, it also has the adjusted Rand index.
        """
        source = self._source(X, sample_weight, covariates)
        if labels is not None:
            source.check_order("labels")
        return summarize(self._fitted, source, *coded_labels(labels, source.n_rows), self.backend)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as safetensors, atomically. `admix.load` reads it."""
        model_files.save(
            path, model_files.Saved(self.fitted_, self._saved_as, self.get_params(deep=False))
        )

    weights_ = fitted_array("weights_")  # with a noise component they leave room for its weight

    @property
    def noise_weight_(self) -> float:
        return float(self.model_.weights.detach()[self.model_.n_components :].sum())

    @property
    def gate_coef_(self) -> np.ndarray:
        """Log odds against component 0 `(k, terms)`, for each of `gate_terms_`."""
        return self._gate_coefficients()[:, 1:]

    @property
    def gate_intercept_(self) -> np.ndarray:
        return self._gate_coefficients()[:, 0]

    @property
    def gate_terms_(self) -> list[str]:
        """The covariates, with a term "name=level" for each category after the first."""
        if (design := self.fitted_.schema.design) is None:
            raise AttributeError("gate_terms_ needs a fit with covariates.")
        return design.terms

    def _gate_coefficients(self) -> np.ndarray:
        if not isinstance(gate := self.model_.mixing, LogitGate):
            raise AttributeError(
                "Only a fit with covariates and the default gate has coefficients."
            )
        return as_array(gate.coefficients())

    @property
    def model_(self) -> Mixture:
        """The fitted `Mixture`."""
        return self.fitted_.model

    @model_.setter
    def model_(self, model: Mixture) -> None:
        self.__dict__.pop("_loans", None)
        before = vars(self).get("_fitted")
        self._hold(Fitted.around(model) if before is None else replace(before, model=model))

    @property
    def fitted_(self) -> Fitted:
        """The model with its columns and the record of its fit, as plots and reports read it."""
        if "_loans" in vars(self):
            self._take_edits()
        check_is_fitted(self)
        return self._fitted

    @fitted_.setter
    def fitted_(self, fitted: Fitted) -> None:
        self.__dict__.pop("_loans", None)
        self._hold(fitted)
        self._describe(fitted)

    @property
    def _lent(self) -> LentArrays:
        return self.__dict__.setdefault("_loans", LentArrays())

    def _array(self, name: str) -> Any:
        """A copy of what a `fitted_array` shows."""
        model = self._fitted.model
        return as_array(model.weights[: model.n_components])

    def _assign(self, name: str, value: Any) -> None:
        self.__dict__.pop("_loans", None)
        refuse_gated(self.model_).set_weights(value)

    def _take_edits(self) -> None:
        for weights in self._lent.edits().values():
            refuse_gated(self._fitted.model).set_weights(weights)
            self._lent.settle(self._array)

    def _hold(self, fitted: Fitted) -> None:
        self._fitted, schema = fitted, fitted.schema
        self.n_features_in_ = schema.n_features
        self.n_parameters_ = fitted.model.n_parameters
        self.__dict__.pop("feature_names_in_", None)
        if schema.columns is not None:
            self.feature_names_in_ = np.array(schema.columns, dtype=object)

    def _describe(self, fitted: Fitted) -> None:
        record = fitted.record
        self.converged_ = record.reason == "converged"
        self.stop_reason_ = record.reason
        self.n_iter_ = len(record.history)
        self.lower_bounds_ = list(record.history)
        self.lower_bound_ = record.history[-1] if record.history else -np.inf
        self.log_likelihood_ = record.log_likelihood
        self.log_likelihood_error_ = record.log_likelihood_error
        self.n_samples_seen_ = record.n_samples
        self.backend_ = record.backend
        self.details_ = record.details

    def _source(self, X: Any, sample_weight: Any = None, covariates: Any = None) -> Source:
        source = self.fitted_.read(X, sample_weight, type(self).__name__, covariates)
        if not self._takes_sparse():
            refuse_sparse(source)
        return source

    def _takes_sparse(self) -> bool:
        return False

    def _scorer(self, X: Any, sample_weight: Any = None, covariates: Any = None) -> Scorer:
        source = self._source(X, sample_weight, covariates)
        return self.fitted_.scorer(source, self.backend)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        loans = state.pop("_loans", None)
        return state if loans is None else state | {"_edits": loans.edits()}

    def _row_scorer(self, X: Any, sample_weight: Any = None, covariates: Any = None) -> Scorer:
        scorer = self._scorer(X, sample_weight, covariates)
        scorer.source.check_order("the results")
        return scorer

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        # Older pickles keep the model apart, and assigned arrays even after they were applied.
        assigned = {f"{name}_": array for name, array in state.pop("_assigned", {}).items()}
        if (model := state.pop("model_", None)) is not None:
            state["_fitted"], assigned = replace(state["_fitted"], model=model), {}
        if edits := state.pop("_edits", assigned):
            state["_loans"] = LentArrays(edits)
        if "_online" in state:  # where older pickles keep it
            state["_fitted"] = replace(state["_fitted"], online=state.pop("_online"))
        super().__setstate__(state)

    def _repr_html_inner(self) -> str:
        if "_fitted" not in vars(self):
            return str(super()._repr_html_inner())
        from admix.reporting.html import estimator_html

        return estimator_html(self._fitted, type(self).__name__)

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_inner()}

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = self._takes_sparse()
        return tags


def coded_labels(labels: Any, n_rows: int) -> tuple[np.ndarray | None, list[str] | None]:
    """Each row's class number, with -1 for blank, and the classes' names."""
    if labels is None:
        return None, None
    import pandas as pd

    if len(labels) != n_rows:
        raise InputError(f"There are {len(labels)} labels for {n_rows} rows. Give one each.")
    codes, found = pd.factorize(np.asarray(labels), sort=True)
    return codes, [str(name) for name in found]


def refuse_gated(model: Mixture) -> Mixture:
    if model.is_gated:
        raise InputError(
            "This model's weights come from its covariates, so they cannot be set, nor components "
            "moved. To renumber components, fit again with init= the new labels."
        )
    return model


def refuse_sparse(source: Source) -> None:
    if source.is_sparse:
        raise InputError(
            "X is sparse, and Gaussian mixtures need dense data. Pass X.toarray(), or for "
            "counts use MixtureModel with the multinomial, poisson or bernoulli family."
        )


def as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy().copy()
