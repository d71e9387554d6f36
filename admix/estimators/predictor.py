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
from admix.fitting import Fitted, model_files
from admix.fitting.arguments import seed_from, whole_number
from admix.fitting.summary import summarize
from admix.models.mixture import Mixture
from admix.passes.scores import Scorer


class Predictor(DensityMixin, BaseEstimator):
    """`X` may be an array, tensor, sparse matrix, DataFrame, file paths or a DataLoader."""

    backend: str
    random_state: Any
    _fitted: Fitted
    _saved_as = "MixtureModel"

    def predict(self, X: Any) -> np.ndarray:
        """Each row's likeliest component; -1 for noise."""
        return self._scorer(X).each_row(Scorer.labels)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Memberships `(n, k)` at the fit's temperature. A noise component adds a last column."""
        return self._scorer(X).each_row(Scorer.memberships)

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's log density."""
        return self._scorer(X).log_densities()

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log density."""
        return self._scorer(X, sample_weight).mean_log_density()

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Akaike's criterion; lower is better."""
        return self._scorer(X, sample_weight).criteria().aic

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """The Bayesian information criterion; lower is better."""
        return self._scorer(X, sample_weight).criteria().bic

    def icl(self, X: Any, sample_weight: Any = None) -> float:
        """BIC plus a charge for doubtful labels; lower is better."""
        return self._scorer(X, sample_weight).criteria().icl

    def transport_plan(self, X: Any, sample_weight: Any = None) -> np.ndarray:
        """The plan `(n, k)` from rows to components. It sums to 1."""
        scorer = self._scorer(X, sample_weight)
        plan, weight = scorer.each_row(Scorer.memberships), scorer.source.weight
        plan = plan if weight is None else plan * weight.numpy()[:, None]
        return np.asarray(plan / plan.sum(dtype=float), dtype=float)

    def impute(self, X: Any) -> np.ndarray:
        """The rows with each NaN replaced by its mean given that row's other values."""
        check_is_fitted(self)
        if self._fitted.projection is not None:
            raise InputError("A model fitted with pca cannot impute. Fit without it.")
        return self._scorer(X).each_row(Scorer.imputed)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Random rows and their components, grouped by component as in scikit-learn."""
        check_is_fitted(self)
        count = whole_number("n_samples", n_samples, 1)
        x, component = self.model_.sample(count, seed=seed_from(self.random_state))
        component, order = component.sort(stable=True)
        return self._fitted.unprojected(x[order]).cpu().numpy(), component.cpu().numpy()

    def summary(self, X: Any, labels: Any = None, sample_weight: Any = None) -> dict[str, Any]:
        """What `admix fit --json` prints: the fit, each cluster's profile and the doubtful rows.

        With one class per row in `labels`, it also has the adjusted Rand index.
        """
        source = self._source(X, sample_weight)
        return summarize(self._fitted, source, *coded_labels(labels, source.n_rows), self.backend)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as safetensors, atomically. `admix.load` reads it."""
        check_is_fitted(self)
        model_files.save(
            path, model_files.Saved(self._fitted, self._saved_as, self.get_params(deep=False))
        )

    @property
    def weights_(self) -> np.ndarray:
        """The components' weights. With a noise component they leave room for `noise_weight_`."""
        return as_array(self.model_.weights[: self.model_.n_components])

    @weights_.setter
    def weights_(self, weights: Any) -> None:
        self._assign("weights", weights)

    @property
    def noise_weight_(self) -> float:
        return float(self.model_.weights.detach()[self.model_.n_components :].sum())

    def _assign(self, name: str, value: Any) -> None:
        self.model_.set_weights(value)

    @property
    def fitted_(self) -> Fitted:
        """The model with its columns and the record of its fit, as plots and reports read it."""
        fitted = self._fitted
        return fitted if fitted.model is self.model_ else replace(fitted, model=self.model_)

    @fitted_.setter
    def fitted_(self, fitted: Fitted) -> None:
        self._fitted = fitted
        record, schema = fitted.record, fitted.schema
        self.model_: Mixture = fitted.model
        self.n_features_in_ = schema.n_features
        self.__dict__.pop("feature_names_in_", None)
        if schema.columns is not None:
            self.feature_names_in_ = np.array(schema.columns, dtype=object)
        self.converged_ = record.reason == "converged"
        self.stop_reason_ = record.reason
        self.n_iter_ = len(record.history)
        self.lower_bounds_ = list(record.history)
        self.lower_bound_ = record.history[-1] if record.history else -np.inf
        self.log_likelihood_ = record.log_likelihood
        self.log_likelihood_error_ = record.log_likelihood_error
        self.n_samples_seen_ = record.n_samples
        self.n_parameters_ = fitted.model.n_parameters
        self.backend_ = record.backend
        self.details_ = record.details

    def _source(self, X: Any, sample_weight: Any = None) -> Source:
        check_is_fitted(self)
        source = self._fitted.read(X, sample_weight, type(self).__name__)
        if not self._takes_sparse():
            refuse_sparse(source)
        return source

    def _takes_sparse(self) -> bool:
        return False

    def _scorer(self, X: Any, sample_weight: Any = None) -> Scorer:
        source = self._source(X, sample_weight)
        return self.fitted_.scorer(source, self.backend)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_online" in state:  # where older pickles keep it
            state["_fitted"] = replace(state["_fitted"], online=state.pop("_online"))
        super().__setstate__(state)

    def _repr_html_inner(self) -> str:
        if not self.__sklearn_is_fitted__():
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


def refuse_sparse(source: Source) -> None:
    if source.is_sparse:
        raise InputError(
            "X is sparse, and Gaussian mixtures need dense data. Pass X.toarray(), or for "
            "counts use MixtureModel with the multinomial, poisson or bernoulli family."
        )


def as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy().copy()
