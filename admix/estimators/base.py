"""Fitting, as both estimators do it: arguments to a FitSpec."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from admix import fitting
from admix.data.inputs import Input
from admix.errors import AdmixWarning
from admix.estimators.predictor import Predictor, refuse_sparse
from admix.fitting import FitSpec, Fitted, online
from admix.fitting.diagnosis import convergence_notes
from admix.models import Mixture


class Estimator(Predictor):
    """Subclasses store their arguments, which are `FitSpec`'s fields."""

    _argument_names: frozenset[str]  # not a user's subclass's, which may have more

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, known_labels: Any = None
    ) -> Self:
        """Fit the mixture. `y` is ignored; `known_labels` holds a component per row, or -1.

        After Ctrl-C the estimator keeps the model reached, and the interrupt goes on its way.
        """
        self._fit(X, sample_weight, known_labels)
        return self

    def fit_predict(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, known_labels: Any = None
    ) -> np.ndarray:
        """Fit, and return `predict(X)`."""
        return self.predict(self._fit(X, sample_weight, known_labels))

    def partial_fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, known_labels: Any = None
    ) -> Self:
        """One step of online EM. The first call also finds a start, so give it a varied batch."""
        spec = self._spec()
        data = self._read(X, sample_weight, known_labels, spec, spec.previous)
        self.fitted_ = online.partial_fit(data, spec)
        return self

    @classmethod
    def from_model(
        cls, model: Mixture, *, columns: Sequence[str] | None = None, n_samples: float = 0.0
    ) -> Self:
        """A fitted estimator around a `Mixture`, for prediction and saving."""
        fitted = Fitted.around(model, columns, n_samples)
        estimator = cls(**cls._arguments_of(model))
        estimator.fitted_ = fitted
        return estimator

    @classmethod
    def _arguments_of(cls, model: Mixture) -> dict[str, Any]:
        raise NotImplementedError

    def _store(self, given: dict[str, Any]) -> None:
        self.__dict__.update({name: value for name, value in given.items() if name != "self"})

    def _spec(self) -> FitSpec:
        given = {name: value for name, value in vars(self).items() if name in self._argument_names}
        return FitSpec.of(**given, previous=vars(self).get("_fitted"), estimator=self._saved_as)

    def _read(
        self, X: Any, weight: Any, known: Any, spec: FitSpec, earlier: Fitted | None
    ) -> Input:
        data = fitting.read(X, spec, weight, known, None if earlier is None else earlier.schema)
        if not self._takes_sparse():
            refuse_sparse(data.source)
        if earlier is not None:
            earlier.check_width(data.source, type(self).__name__)
        return data

    def _fit(self, X: Any, weight: Any, known: Any) -> Input:
        spec = self._spec()
        data = self._read(X, weight, known, spec, spec.continued)
        try:
            self.fitted_ = fitting.fit(data, spec)
        except fitting.Interrupted as interruption:
            self.fitted_ = interruption.fitted
            raise KeyboardInterrupt from None
        warn_of(self.fitted_, spec, stacklevel=4)
        return data


def warn_of(fitted: Fitted, spec: FitSpec, stacklevel: int = 3) -> None:
    for message in fitted.record.warnings:
        warnings.warn(message, AdmixWarning, stacklevel=stacklevel)
    for message in convergence_notes(fitted.record, spec.batch_size):
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
