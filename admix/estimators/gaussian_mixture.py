"""A replacement for scikit-learn's GaussianMixture."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admix.estimators.base import Estimator
from admix.estimators.predictor import as_array
from admix.estimators.shared_help import with_shared_arguments
from admix.fitting import FitSpec, Fitted
from admix.fitting.spec import GAUSSIAN_OPTIONS
from admix.fitting.starting import inverted
from admix.losses import Loss
from admix.models import Gaussian, Mixture
from admix.models.covariance import structure_code
from admix.models.covariance.base import solve_lower
from admix.models.mixture import gaussian_part
from admix.solvers.loop import Iteration


class GaussianMixture(Estimator):
    """A Gaussian mixture with scikit-learn's arguments, methods and attributes.

    With mclust's codes, `covariances_`, `precisions_` and `precisions_cholesky_` are `(k, d, d)`.

    Args:
        n_components: the number of components.
        covariance_type: "full", "tied", "diag", "spherical", or one of mclust's 14 codes.
        parameterization: "cholesky", or "root" for U Uᵀ with U unconstrained.
        reg_covar: added to every variance. The default guard is free of units.
        weights_init: starting weights `(k,)`.
        means_init: starting means `(k, d)`.
        precisions_init: starting inverse covariances, in scikit-learn's shapes.

    Example:
        >>> import admix
        >>> from sklearn.datasets import load_iris
        >>> X = load_iris().data
        >>> round(admix.GaussianMixture(3, random_state=0).fit(X).log_likelihood_, 1)
        -180.2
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

    __doc__ = with_shared_arguments(__doc__)
    _argument_names = frozenset(inspect.signature(__init__).parameters)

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
        self._assign("covariances", inverted(precisions, self._is_diagonal))

    @property
    def precisions_cholesky_(self) -> np.ndarray:
        return self._shaped(lambda scale: 1 / scale, lambda tril: _inverse(tril).mT)

    @precisions_cholesky_.setter
    def precisions_cholesky_(self, factors: Any) -> None:
        root = np.asarray(factors)
        is_elementwise = self._is_diagonal and root.ndim < 3
        self.precisions_ = root**2 if is_elementwise else root @ root.swapaxes(-1, -2)

    @property
    def _gaussian(self) -> Gaussian:
        return gaussian_part(self.model_, "GaussianMixture", allow_noise=True)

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
            if is_fitted := self.__sklearn_is_fitted__():
                model.components.guard = self._gaussian.guard  # with any cells
            self.fitted_ = replace(self._fitted, model=model) if is_fitted else Fitted.around(model)

    @classmethod
    def _arguments_of(cls, model: Mixture) -> dict[str, Any]:
        family = gaussian_part(model, "GaussianMixture", allow_noise=True)
        options = {name: family.options()[name] for name in GAUSSIAN_OPTIONS}
        return {"n_components": family.n_components, **options}

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in GAUSSIAN_OPTIONS}

    def _spec(self) -> FitSpec:
        spec = super()._spec().replace(family_params=self._options())
        if spec.given_model is not None:
            self._arguments_of(spec.given_model)
        # A model of a user's subclass, once adopted, is refitted as that subclass.
        return spec if spec.previous is None else spec.replace(family=type(self._gaussian))

    @property
    def _is_diagonal(self) -> bool:
        return structure_code(self.covariance_type).endswith("I")


def _inverse(tril: Tensor) -> Tensor:
    return solve_lower(tril, torch.eye(tril.shape[-1]).to(tril))
