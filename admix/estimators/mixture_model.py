"""The estimator for any family."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import nn

from admix.estimators.base import Estimator
from admix.estimators.shared_help import with_shared_arguments
from admix.losses import Loss
from admix.models.family import Family
from admix.models.mixture import Mixture
from admix.models.registry import registered_name
from admix.solvers.loop import Iteration


class MixtureModel(Estimator):
    """A mixture of any family, with scikit-learn's estimator interface.

    Args:
        n_components: the number of components.
        family: a registered name, a `Family` subclass, or an instance to copy.
        family_params: the family's options, such as `{"q": 2}` or `{"covariance_type": "diag"}`.

    Examples:
        >>> import admix
        >>> from sklearn.datasets import load_iris
        >>> X = load_iris().data
        >>> admix.MixtureModel(3, family="t", random_state=0).fit(X).predict_proba(X).shape
        (150, 3)
    """

    family: Any
    family_params: Mapping[str, Any] | None

    def __init__(
        self,
        n_components: int = 1,
        *,
        family: str | type[Family] | Family = "gaussian",
        family_params: Mapping[str, Any] | None = None,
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

    @classmethod
    def _arguments_of(cls, model: Mixture) -> dict[str, Any]:
        kind, options = type(model.components), model.components.options()
        family = registered_name(kind) or kind
        return {"n_components": model.n_components, "family": family, "family_params": options}

    def _options(self) -> dict[str, Any]:
        return dict(self.family_params or {})

    def _takes_sparse(self) -> bool:
        return bool(self.family != "gaussian")
