"""A replacement for scikit-learn's GaussianMixture."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admix.errors import InputError
from admix.estimators.base import Estimator
from admix.estimators.fitted import Fitted
from admix.estimators.inputs import Schema
from admix.estimators.predictor import as_array
from admix.losses import Loss
from admix.models import Family, Gaussian, Mixture
from admix.models.covariance import structure_code
from admix.models.covariance.base import solve_lower
from admix.solvers.loop import Iteration
from admix.solvers.problem import Problem
from admix.solvers.settings import Settings
from admix.solvers.starts.methods import start_around


class GaussianMixture(Estimator):
    """A Gaussian mixture with scikit-learn's arguments, methods and attributes.

    Args:
        covariance_type: "full", "tied", "diag", "spherical", or one of mclust's 14 codes.
        reg_covar: added to every variance. The default guard is free of units.
        weights_init, means_init, precisions_init: starting values, in scikit-learn's shapes.
        parameterization: "cholesky", or "root" for U Uᵀ with U unconstrained.

    The other arguments are `MixtureModel`'s. With mclust's codes, `covariances_`, `precisions_`
    and `precisions_cholesky_` are always `(k, d, d)`.
    """

    covariance_type: str
    reg_covar: float | None
    weights_init: Any
    means_init: Any
    precisions_init: Any
    parameterization: str

    _saved_as = "GaussianMixture"

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "full",
        reg_covar: float | None = None,
        weights_init: Any = None,
        means_init: Any = None,
        precisions_init: Any = None,
        parameterization: str = "cholesky",
        tol: float | None = None,
        max_iter: int | None = None,
        n_init: int = 1,
        init_params: str = "auto",
        init: Any = None,
        burn_in: int | None = None,
        random_state: Any = None,
        warm_start: bool = False,
        solver: str = "auto",
        solver_params: Mapping[str, Any] | None = None,
        loss: Loss | None = None,
        temperature: float | Sequence[float] = 1.0,
        regularizer: str = "entropy",
        stopping: str = "auto",
        batch_size: int | None = None,
        learning_rate: float | None = None,
        freeze: Sequence[str] = (),
        noise: bool = False,
        pca: int | None = None,
        backend: str = "auto",
        device: Any = None,
        distributed: bool = False,
        callbacks: Sequence[Callable[[Iteration], object]] = (),
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_interval: float = 30.0,
        resume: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
    ) -> None:
        self._store(locals())

    @property
    def means_(self) -> np.ndarray:
        return as_array(self._gaussian.loc)

    @means_.setter
    def means_(self, means: Any) -> None:
        self._assign("means", means)

    @property
    def covariances_(self) -> np.ndarray:
        return self._shaped(lambda scale: scale.square(), lambda tril: tril @ tril.mT)

    @covariances_.setter
    def covariances_(self, covariances: Any) -> None:
        self._assign("covariances", covariances)

    @property
    def precisions_(self) -> np.ndarray:
        return self._shaped(
            lambda scale: scale**-2, lambda tril: _inverse(tril).mT @ _inverse(tril)
        )

    @precisions_.setter
    def precisions_(self, precisions: Any) -> None:
        self._assign("covariances", self._inverted(precisions))

    @property
    def precisions_cholesky_(self) -> np.ndarray:
        return self._shaped(lambda scale: 1 / scale, lambda tril: _inverse(tril).mT)

    @precisions_cholesky_.setter
    def precisions_cholesky_(self, factors: Any) -> None:
        root = np.asarray(factors)
        self.precisions_ = root**2 if self._is_elementwise(root) else root @ root.swapaxes(-1, -2)

    @property
    def _gaussian(self) -> Gaussian:
        assert isinstance(self.model_.components, Gaussian)
        return self.model_.components

    def _shaped(
        self, of_deviations: Callable[[Tensor], Tensor], of_factors: Callable[[Tensor], Tensor]
    ) -> np.ndarray:
        family = self._gaussian
        shapes = {
            "diag": lambda: of_deviations(family.covariance.scale()),
            "spherical": lambda: of_deviations(family.covariance.scale()[:, 0]),
            "tied": lambda: of_factors(family.scale_tril[0]),
        }
        return as_array(shapes.get(family.covariance_type, lambda: of_factors(family.scale_tril))())

    def _assign(self, name: str, value: Any) -> None:
        """Programs written for scikit-learn set attributes by hand, to relabel or to skip `fit`."""
        parts = self.__dict__.setdefault("_assigned", {})
        if self.__sklearn_is_fitted__():
            parts.update(weights=self.weights_, means=self.means_, covariances=self.covariances_)
        parts[name] = value
        if len(parts) == 3:
            model = Mixture.gaussian(
                parts["weights"], parts["means"], parts["covariances"], **self._options()
            )
            if self.__sklearn_is_fitted__():
                self._adopt(replace(self._fitted, model=model))
            else:
                self._adopt(Fitted(model, Schema(model.n_features)))

    @classmethod
    def _arguments_of(cls, family: Family) -> dict[str, Any]:
        if not isinstance(family, Gaussian):
            raise InputError(f"The model's family is {family.label}. Use admix.MixtureModel.")
        return {"n_components": family.n_components, **family.options()}

    def _options(self) -> dict[str, Any]:
        return {
            "covariance_type": self.covariance_type,
            "parameterization": self.parameterization,
            "reg_covar": self.reg_covar,
        }

    def _family(self, problem: Problem) -> Family:
        return Gaussian.for_data(self._n_components(), problem.profile, **self._options())

    def _given_model(self) -> Mixture | None:
        given = super()._given_model()
        if given is not None:
            self._arguments_of(given.components)
        return given

    def _start_is_given(self) -> bool:
        return self.means_init is not None or super()._start_is_given()

    def _start(self, model: Mixture, problem: Problem, settings: Settings, attempt: int) -> None:
        family = model.components
        assert isinstance(family, Gaussian)
        # Set before the start too, since that leaves frozen groups alone and builds on them.
        self._set_given(model, family)
        if self.means_init is None or self.init is not None:
            super()._start(model, problem, settings, attempt)
        elif self.weights_init is None or self.precisions_init is None:
            start_around(model, problem, family.loc.detach().clone())
        self._set_given(model, family)

    @torch.no_grad()
    def _set_given(self, model: Mixture, family: Gaussian) -> None:
        if self.weights_init is not None:
            model.set_weights(np.array(self.weights_init, dtype=float))
        if self.means_init is not None:
            means = torch.from_numpy(np.array(self.means_init, dtype=float))
            if means.shape != family.loc.shape or not means.isfinite().all():
                raise InputError(
                    f"means_init has shape {tuple(means.shape)}. Give finite values of shape "
                    f"{tuple(family.loc.shape)}."
                )
            family.loc.copy_(means)
        if self.precisions_init is not None:
            family.set_covariance(self._inverted(self.precisions_init))

    def _is_elementwise(self, values: np.ndarray) -> bool:
        return values.ndim < 3 and structure_code(self.covariance_type).endswith("I")

    def _inverted(self, precisions: Any) -> np.ndarray:
        values = np.asarray(precisions, dtype=float)
        try:
            with np.errstate(divide="ignore"):
                return 1 / values if self._is_elementwise(values) else np.linalg.inv(values)
        except np.linalg.LinAlgError:
            raise InputError(
                f"The precisions, of shape {values.shape}, must be square and positive definite."
            ) from None


def _inverse(tril: Tensor) -> Tensor:
    return solve_lower(tril, torch.eye(tril.shape[-1]).to(tril))
