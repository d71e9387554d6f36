"""What a fitted estimator can do."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from admix import __version__
from admix.data.source import Source
from admix.errors import InputError
from admix.estimators.arguments import seed_from, whole_number
from admix.estimators.fitted import Fitted, savable
from admix.estimators.inputs import read_input
from admix.estimators.scoring import Scorer
from admix.estimators.storage import write_tree
from admix.estimators.summary import summarize
from admix.models.mixture import Mixture


class Predictor(DensityMixin, BaseEstimator):
    """`X` may be an array, tensor, sparse matrix, DataFrame, file paths or a DataLoader."""

    backend: str
    random_state: Any
    _fitted: Fitted

    def predict(self, X: Any) -> np.ndarray:
        """Each row's likeliest component; -1 for noise."""
        return _per_row(self._scorer(X), Scorer.labels)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Memberships `(n, k)` at the fit's temperature. A noise component adds a last column."""
        return _per_row(self._scorer(X), Scorer.memberships)

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's log density."""
        scorer = self._scorer(X)
        found = scorer.log_density_of_complete_rows()
        return _per_row(scorer, Scorer.log_density) if found is None else found.cpu().numpy()

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log density."""
        scorer = self._scorer(X, sample_weight)
        total = weight = 0.0
        for rows, missing in scorer.chunks():
            total += float(scorer.log_density(rows.x, missing).double() @ rows.weights())
            weight += float(rows.weights().sum())
        if weight == 0:
            raise InputError(
                "There are no rows with a positive weight to score. Give at least one."
            )
        return total / weight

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
        parts = [
            scorer.memberships(r.x, missing) * r.weights()[:, None]
            for r, missing in scorer.chunks()
        ]
        plan = torch.cat(parts)
        return (plan / plan.sum()).cpu().numpy()

    def impute(self, X: Any) -> np.ndarray:
        """The rows with each NaN replaced by its mean given that row's other values."""
        check_is_fitted(self)
        if self._fitted.projection is not None:
            raise InputError("A model fitted with pca cannot impute. Fit without it.")
        return _per_row(self._scorer(X), Scorer.imputed)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Random rows and their components, grouped by component as in scikit-learn."""
        check_is_fitted(self)
        count = whole_number("n_samples", n_samples, 1)
        x, component = self.model_.sample(count, seed=seed_from(self.random_state))
        component, order = component.sort(stable=True)
        projection = self._fitted.projection
        x = x[order] if projection is None else projection.invert(x[order])
        return x.cpu().numpy(), component.cpu().numpy()

    def summary(self, X: Any, labels: Any = None, sample_weight: Any = None) -> dict[str, Any]:
        """What `admix fit --json` prints: the fit, each cluster's profile and the doubtful rows.

        With one class per row in `labels`, it also has the adjusted Rand index.
        """
        source, codes, classes = self._source(X, sample_weight), None, None
        if labels is not None:
            import pandas as pd

            if len(labels) != source.n_rows:
                raise InputError(
                    f"There are {len(labels)} labels for {source.n_rows} rows. Give one each."
                )
            codes, found = pd.factorize(np.asarray(labels), sort=True)
            classes = [str(name) for name in found]
        return summarize(self._fitted, source, codes, classes, self.backend)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as safetensors, atomically. `admix.load` reads it."""
        check_is_fitted(self)
        tree = self._tree(self._fitted)
        if (online := self.__dict__.get("_online")) is not None:
            tree["online"] = online if isinstance(online, dict) else online.state()
        write_tree(path, tree)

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

    def _adopt(self, fitted: Fitted) -> None:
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

    def _tree(self, fitted: Fitted) -> dict[str, Any]:
        arguments = savable(self.get_params(deep=False))
        # These belong to the run and the machine, not to the model.
        for name in ("device", "backend", "checkpoint", "resume", "distributed"):
            arguments.pop(name, None)
        estimator = {"class": self._saved_as, "arguments": arguments}
        return {"admix_version": __version__, "estimator": estimator, **fitted.to_tree()}

    _saved_as = "MixtureModel"

    def _source(self, X: Any, sample_weight: Any = None) -> Source:
        check_is_fitted(self)
        source = read_input(X, weight=sample_weight, expected=self._fitted.schema).source
        self._check_width(source.n_features)
        return self._checked(source)

    def _takes_sparse(self) -> bool:
        return False

    def _checked(self, source: Source) -> Source:
        if source.is_sparse and not self._takes_sparse():
            raise InputError(
                "X is sparse, and Gaussian mixtures need dense data. Pass X.toarray(), or for "
                "counts use MixtureModel with the multinomial, poisson or bernoulli family."
            )
        return source

    def _scorer(self, X: Any, sample_weight: Any = None) -> Scorer:
        source, fitted = self._source(X, sample_weight), self._fitted
        if fitted.projection is not None:
            source = fitted.projection.apply(source)
        return Scorer(self.model_, source, fitted.assignment, self.backend)

    def _check_width(self, d: int) -> None:
        if d != self.n_features_in_:
            raise InputError(
                f"X has {d} features, but {type(self).__name__} is expecting {self.n_features_in_} "
                "features as input. Give the columns that it was fitted on."
            )

    def _repr_html_inner(self) -> str:
        if not self.__sklearn_is_fitted__():
            return str(super()._repr_html_inner())
        from admix.reporting.html import estimator_html

        return estimator_html(self)

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_inner()}

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = self._takes_sparse()
        return tags


def _per_row(scorer: Scorer, method: Callable[[Scorer, Tensor, bool], Tensor]) -> np.ndarray:
    if scorer.source.n_rows == 0:
        raise InputError("X has 0 rows. Give at least one.")
    result, start = None, 0
    for rows, missing in scorer.chunks():
        part = method(scorer, rows.x, missing).cpu()
        if len(part) == scorer.source.n_rows:
            return part.numpy()
        if result is None:
            result = part.new_empty(scorer.source.n_rows, *part.shape[1:])
        result[start : start + len(part)] = part
        start += len(part)
    assert result is not None
    return result.numpy()


def as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy().copy()
