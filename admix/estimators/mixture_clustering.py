"""The estimator for a raw table and an unknown number of groups."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from admix.clustering.columns import USED
from admix.clustering.result import ESTIMATOR
from admix.clustering.table import as_fitted, cluster
from admix.data.source import Source
from admix.errors import AdmixWarning
from admix.estimators.predictor import coded_labels, refuse_sparse
from admix.estimators.raw_tables import like_before, read_raw
from admix.fitting import Fitted, model_files
from admix.fitting.summary import summarize
from admix.passes.scores import Scorer


class MixtureClustering(ClusterMixin, BaseEstimator):
    """Finds the groups in a raw table, and says how far to trust them.

    `X` is an array, a DataFrame or file paths. It may hold text, counts, ratings and gaps.

    Args:
        n_clusters: the number of groups. None finds it, and may find 1.
        random_state: a seed or a NumPy generator. None draws from NumPy's global one.
        column_kinds: overrules the kinds that are found, by column name or position. A kind is
            "continuous", "count", "rating", "binary", "categorical", "identifier" or "ignored".

    After a fit there are `labels_` and `n_clusters_`, with the largest cluster first. `stability_`
    is the mean adjusted Rand index to refits on resamples. `verdicts_` calls each cluster "solid",
    "doubtful" or "not reproducible", by its `jaccards_` in those refits. `second_choice_` is a
    number of clusters that came close, or None. `column_kinds_` and `notes_` say what was decided.

    Examples:
        >>> import admix
        >>> from sklearn.datasets import make_blobs
        >>> X = make_blobs(centers=[[0, 0], [9, 0], [0, 9]], random_state=0)[0]
        >>> found = admix.MixtureClustering(random_state=0).fit(X)
        >>> found.n_clusters_, found.verdicts_
        (3, ['solid', 'solid', 'solid'])
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        random_state: Any = None,
        *,
        column_kinds: Mapping[str | int, str] | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.random_state = random_state
        self.column_kinds = column_kinds

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """`y` is ignored. Whole-number weights count as repeats; others are relative."""
        raw = read_raw(X, sample_weight, self.column_kinds)
        refuse_sparse(raw.data.source)
        fitted = cluster(raw.data, self.n_clusters, self.random_state, raw.kinds, raw.left_out)
        details = {**fitted.record.details, "inputs": raw.names, "is_named": raw.is_named}
        self.fitted_ = fitted = replace(fitted, record=replace(fitted.record, details=details))
        self.labels_ = fitted.scorer(as_fitted(raw.data, fitted).source).each_row(Scorer.labels)
        if not raw.data.source.is_ordered:
            message = (
                "The DataLoader's sampler draws rows at random, so labels_ cannot be matched to "
                "them. Call predict on the data set."
            )
            warnings.warn(message, AdmixWarning, stacklevel=2)
        unused = {n: k for n, k in self.column_kinds_.items() if k not in (*USED, "ignored")}
        if unused:
            listed = ", ".join(f"{name!r} ({kind})" for name, kind in list(unused.items())[:8])
            message = f"Left out {len(unused)} column(s): {listed}. column_kinds overrules that."
            warnings.warn(message, AdmixWarning, stacklevel=2)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Each row's likeliest cluster."""
        return self._row_scorer(X).each_row(Scorer.labels)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probabilities `(n, n_clusters_)`. A row's gaps are left out of them."""
        return self._row_scorer(X).each_row(Scorer.memberships)

    def summary(self, X: Any, labels: Any = None, sample_weight: Any = None) -> dict[str, Any]:
        """What `admix cluster --json` prints: the verdicts, and each cluster's profile."""
        source = self.read(X, sample_weight)
        if labels is not None:
            source.check_order("labels")
        return summarize(self._fitted, source, *coded_labels(labels, source.n_rows))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as safetensors, atomically. `admix.load` reads it, without `labels_`."""
        check_is_fitted(self)
        model_files.save(path, model_files.Saved(self._fitted, ESTIMATOR, self.get_params()))

    @property
    def fitted_(self) -> Fitted:
        """The model with its columns and the record of its fit, as plots and reports read it."""
        return self._fitted

    @fitted_.setter
    def fitted_(self, fitted: Fitted) -> None:
        self._fitted, details = fitted, fitted.record.details
        self._inputs = details.get("inputs", fitted.schema.names)
        self.n_features_in_ = len(self._inputs)
        self.__dict__.pop("feature_names_in_", None)
        if details.get("is_named", fitted.schema.columns is not None):
            self.feature_names_in_ = np.array(self._inputs, dtype=object)
        groups = details["groups"]
        self.n_clusters_ = fitted.model.n_components
        self.stability_, self.jaccards_ = groups["stability"], np.array(groups["jaccards"])
        self.verdicts_, self.second_choice_ = groups["verdicts"], groups["second_choice"]
        self.column_kinds_, self.notes_ = groups["column_kinds"], groups["notes"]

    def read(self, X: Any, sample_weight: Any = None) -> Source:
        """The rows as `fitted_` takes them."""
        check_is_fitted(self)
        rows = like_before(X, self._fitted.schema, self._inputs)
        source = self._fitted.read(rows, sample_weight, type(self).__name__)
        refuse_sparse(source)
        return source

    def _row_scorer(self, X: Any) -> Scorer:
        source = self.read(X)
        source.check_order("the results")
        return self._fitted.scorer(source)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
