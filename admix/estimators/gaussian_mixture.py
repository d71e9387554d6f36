"""A replacement for scikit-learn's GaussianMixture."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import nn

from admix.estimators.gaussian_base import GaussianEstimator
from admix.estimators.shared_help import with_shared_arguments
from admix.fitting.spec import GAUSSIAN_OPTIONS
from admix.losses import Loss
from admix.models import Gaussian
from admix.solvers.loop import Iteration


class GaussianMixture(GaussianEstimator):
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

    Examples:
        >>> import admix
        >>> from sklearn.datasets import load_iris
        >>> X = load_iris().data
        >>> round(admix.GaussianMixture(3, random_state=0).fit(X).log_likelihood_, 1)
        -180.2
    """

    reg_covar: float | None
    weights_init: Any
    means_init: Any
    precisions_init: Any
    parameterization: str

    _saved_as = "GaussianMixture"
    _family = Gaussian
    _option_names = GAUSSIAN_OPTIONS
    _needed = ("weights_", "means_")
    _parameter_names = (*_needed, "covariances_", "precisions_cholesky_")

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
        gate: nn.Module | None = None,
    ) -> None:
        self._store(locals())

    __doc__ = with_shared_arguments(__doc__)
    _argument_names = frozenset(inspect.signature(__init__).parameters)
