"""Fitting, as the estimators do it: arguments to a FitSpec."""

import copy
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from admix import fitting
from admix.data.inputs import Input
from admix.errors import AdmixWarning
from admix.estimators.predictor import Predictor, refuse_sparse
from admix.fitting import FitSpec, Fitted, online
from admix.fitting.diagnosis import convergence_notes
from admix.fitting.spec import GIVEN_VALUES
from admix.models import Mixture

if TYPE_CHECKING:
    import pandas as pd

_MODEL_ARGUMENTS = ("family", "freeze", "noise", "pca", "gate", "init", *GIVEN_VALUES)


class Estimator(Predictor):
    """Subclasses store their arguments, which are `FitSpec`'s fields."""

    _argument_names: frozenset[str]  # not a user's subclass's, which may have more
    _option_names: ClassVar[tuple[str, ...]] = ()  # those among them that go to the family

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        known_labels: Any = None,
        covariates: Any = None,
    ) -> Self:
        """Fit the mixture. `y` is ignored; `known_labels` holds a class per row, or -1 or NaN.

        With `covariates`, a table or the names of some of X's columns, the weights depend on them.
        After Ctrl-C the estimator keeps the model reached, and the interrupt goes on its way.
        """
        self._fit(X, sample_weight, known_labels, covariates)
        return self

    def fit_predict(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        known_labels: Any = None,
        covariates: Any = None,
    ) -> np.ndarray:
        """Fit, and return `predict(X)`."""
        return self.predict(self._fit(X, sample_weight, known_labels, covariates))

    def partial_fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, known_labels: Any = None
    ) -> Self:
        """One step of online EM. The first call also finds a start, so give it a varied batch."""
        spec = self._spec(is_continued=True)
        data = self._read(X, sample_weight, known_labels, spec, spec.previous)
        self.fitted_ = online.partial_fit(data, self._sized(spec, data))
        return self

    def standard_errors(
        self,
        X: Any,
        sample_weight: Any = None,
        *,
        method: str = "information",
        level: float = 0.95,
        n_bootstrap: int = 200,
        random_state: Any = None,
        known_labels: Any = None,
        covariates: Any = None,
    ) -> "pd.DataFrame":
        """Each parameter's estimate, standard error and interval, from the rows that were fitted.

        `method` is "information", "sandwich", "outer-product" or "bootstrap". A parameter on a
        boundary, or one that is not identified, has NaN for its error and the reason in "note".
        """
        from admix.inference.errors import standard_errors

        return standard_errors(
            self.fitted_,
            *self._task(X, None, sample_weight, covariates, known_labels),
            method=method,
            level=level,
            n_bootstrap=n_bootstrap,
            random_state=random_state,
        )

    def classification_table(
        self, X: Any, sample_weight: Any = None, *, covariates: Any = None
    ) -> "pd.DataFrame":
        """The mean probability of each class (columns) in the rows assigned to each (rows)."""
        from admix.inference.classification import classification

        source = self._source(X, sample_weight, covariates)
        return classification(self.fitted_, source).table(self.model_.n_components)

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

    def _options(self) -> dict[str, Any]:
        """The family's."""
        raise NotImplementedError

    def _spec(self, *, is_continued: bool = False) -> FitSpec:
        if (is_continued or vars(self).get("warm_start")) and self.__sklearn_is_fitted__():
            self._take_edits()
        own = (self._argument_names & vars(self).keys()) - set(self._option_names)
        given: dict[str, Any] = {name: vars(self)[name] for name in own}
        given["family_params"] = self._options() or None
        now, then = self._model_arguments(), vars(self).get("_fitted_with", {})
        changed = [name for name in now | then if not _same(now.get(name), then.get(name))]
        spec = FitSpec(**given, previous=vars(self).get("_fitted"), estimator=self._saved_as)
        return spec if spec.previous is None else spec.replace(changed=changed)

    def _sized(self, spec: FitSpec, data: Input) -> FitSpec:
        """The spec as it goes to the fit, once the data has been read."""
        return spec

    def _model_arguments(self) -> dict[str, Any]:
        """Those that a warm start would miss, since their effect lies in the model."""
        given = {name: vars(self).get(name) for name in _MODEL_ARGUMENTS}
        return given | copy.deepcopy(self._options())

    def _describe(self, fitted: Fitted) -> None:
        super()._describe(fitted)
        self._fitted_with = self._model_arguments()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"gate": None, **state} if "gate" in self._argument_names else state)
        if "_fitted" in state and "_fitted_with" not in state:  # older pickles
            self._fitted_with = self._model_arguments()

    def _read(
        self,
        X: Any,
        weight: Any,
        known: Any,
        spec: FitSpec,
        earlier: Fitted | None,
        covariates: Any = None,
    ) -> Input:
        data = fitting.read(
            X, spec, weight, known, None if earlier is None else earlier.schema, covariates
        )
        if not self._takes_sparse():
            refuse_sparse(data.source)
        if earlier is not None:
            earlier.check_width(data.source, type(self).__name__)
        return data

    def _task(
        self, X: Any, y: Any, weight: Any, covariates: Any, known: Any = None
    ) -> tuple[Input, FitSpec]:
        """The rows, read as the last fit read them if there was one, and how to fit them."""
        spec = self._spec()
        data = self._read(X, weight, known, spec, spec.previous, covariates)
        return data, self._sized(spec, data)

    def _fit(self, X: Any, weight: Any, known: Any, covariates: Any = None) -> Input:
        spec = self._spec()
        data = self._read(X, weight, known, spec, spec.continued, covariates)
        try:
            self.fitted_ = fitting.fit(data, self._sized(spec, data))
        except fitting.Interrupted as interruption:
            self.fitted_ = interruption.fitted
            raise KeyboardInterrupt from None
        warn_of(self.fitted_, spec, stacklevel=4)
        return data


def _same(first: Any, second: Any) -> bool:
    return first is second or bool(np.array_equal(first, second))


def warn_of(fitted: Fitted, spec: FitSpec, stacklevel: int = 3) -> None:
    for message in fitted.record.warnings:
        warnings.warn(message, AdmixWarning, stacklevel=stacklevel)
    for message in convergence_notes(fitted.record, spec.batch_size):
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
