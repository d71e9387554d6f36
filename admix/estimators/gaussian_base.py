"""What the two replacements for scikit-learn's mixtures share."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.exceptions import NotFittedError

from admix.errors import InputError
from admix.estimators.gaussian_arrays import SPREADS, check_per_component, edited_family, spread_of
from admix.estimators.predictor import as_array, fitted_array, refuse_gated
from admix.estimators.sklearn_steps import SklearnSteps
from admix.fitting import FitSpec, Fitted
from admix.kernels import with_own_settings
from admix.models import Gaussian, Mixture
from admix.models.mixture import gaussian_part


class GaussianEstimator(SklearnSteps):
    """The fitted arrays can be edited, and assigning them makes a model without a fit."""

    covariance_type: str
    _family: ClassVar[type[Gaussian]]
    _option_names: ClassVar[tuple[str, ...]]
    _needed: ClassVar[tuple[str, ...]]  # for a model, beside one of the spreads

    means_ = fitted_array("means_")
    covariances_ = fitted_array("covariances_")
    precisions_ = fitted_array("precisions_")
    precisions_cholesky_ = fitted_array("precisions_cholesky_")

    @with_own_settings
    def _array(self, name: str) -> Any:
        if name in SPREADS:
            return as_array(spread_of(self._gaussian, name))
        return as_array(self._gaussian.loc) if name == "means_" else super()._array(name)

    @property
    def _gaussian(self) -> Gaussian:
        """Without the edits that are waiting."""
        return gaussian_part(self._fitted.model, self._saved_as, allow_noise=True)

    def _assign(self, name: str, value: Any) -> None:
        self._lent.set(name, value)
        if "_fitted" not in vars(self) and not self._lacking():
            # A first model to read the other arrays from. The weights are checked when it is used.
            edits = self._lent.edits()
            if "weights_" in edits and (count := np.size(edits["weights_"])):
                edits["weights_"] = np.full(count, 1 / count)
            try:
                fitted = Fitted.around(self._edited(edits))
            except InputError:
                return  # more assignments may mend it
            own = dict(vars(self))  # with the edits, and any `converged_` that the program set
            self.fitted_ = fitted
            self.__dict__.update(own)

    def _take_edits(self) -> None:
        edits = self._lent.edits()
        if "_fitted" not in vars(self) and edits and (lacking := self._lacking()):
            raise NotFittedError(
                f"This {type(self).__name__} has no {' or '.join(lacking)}. Assign that too, or "
                "call fit."
            )
        if edits:
            model, before = self._edited(edits), vars(self).get("_fitted")
            if before is None:
                self.fitted_ = Fitted.around(model)
            elif before.model.n_features == model.n_features:
                self._hold(replace(before, model=model, online=None))
            else:
                self._hold(replace(Fitted.around(model), record=before.record))
            self._lent.settle(self._array)

    def _lacking(self) -> list[str]:
        edits = self._lent.edits()
        has_spread = edits.keys() & set(SPREADS)
        return [name for name in self._needed if name not in edits] + ["covariances_"] * (
            not has_spread
        )

    def _edited(self, edits: Mapping[str, Any]) -> Mixture:
        before = vars(self).get("_fitted")
        earlier = None if before is None else self._gaussian
        kind = self._family if earlier is None else type(earlier)
        family = edited_family(earlier, edits, kind, self._options())
        weights = self._weights(edits, family.n_components)
        if before is None:
            return Mixture(family, weights)
        if before.model.is_gated and "weights_" not in edits:
            model = copy.deepcopy(before.model)
            model.components = family
            return model.freeze(*before.model.frozen)
        refuse_gated(before.model)
        noise = None
        if before.model.has_noise:
            noise, share = (
                float(before.model.noise_log_density),
                float(before.model.weights.data[-1]),
            )
            weights = np.append(weights * (1 - share) / weights.sum(), share)
        return Mixture(family, weights, noise_log_density=noise).freeze(*before.model.frozen)

    def _weights(self, edits: Mapping[str, Any], k: int) -> np.ndarray:
        return self._per_component("weights_", edits, (k,))

    def _per_component(
        self, name: str, edits: Mapping[str, Any], shape: tuple[int, ...]
    ) -> np.ndarray:
        array = edits[name] if name in edits else self._array(name)
        check_per_component(name, array, shape)
        return np.array(array, dtype=float)

    @classmethod
    def _arguments_of(cls, model: Mixture) -> dict[str, Any]:
        family = gaussian_part(model, cls._saved_as, allow_noise=True)
        if family.is_variational != cls._family.is_variational:
            raise InputError(
                f"{cls._saved_as} cannot take a model of the {family.label} family. Use "
                "admix.MixtureModel, or start from its labels with init=."
            )
        options = {name: family.options()[name] for name in cls._option_names}
        return {"n_components": family.n_components, **options}

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._option_names}

    def _spec(self, *, is_continued: bool = False) -> FitSpec:
        spec = super()._spec(is_continued=is_continued)
        if spec.given_model is not None:
            self._arguments_of(spec.given_model)
        # A model of a user's subclass, once adopted, is refitted as that subclass.
        return spec.replace(family=self._family if spec.previous is None else type(self._gaussian))

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self) or ("_loans" in vars(self) and not self._lacking())
