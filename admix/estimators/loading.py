"""Opening saved models as estimators."""

import os
from typing import Any

from torch import nn

from admix.clustering import result
from admix.estimators.base import Estimator
from admix.estimators.bayesian_mixture import BayesianGaussianMixture
from admix.estimators.gaussian_mixture import GaussianMixture
from admix.estimators.mixture_clustering import MixtureClustering
from admix.estimators.mixture_model import MixtureModel
from admix.estimators.mixture_regressor import MixtureRegressor
from admix.fitting import Fitted
from admix.fitting.storage import damaged
from admix.models.family import Family
from admix.models.registry import is_built_in

_ESTIMATORS: dict[str, type[Estimator]] = {
    "BayesianGaussianMixture": BayesianGaussianMixture,
    "GaussianMixture": GaussianMixture,
    "MixtureModel": MixtureModel,
}


def load(
    path: str | os.PathLike[str],
    *,
    family: type[Family] | None = None,
    gate: nn.Module | None = None,
) -> Any:
    """Open a model file or checkpoint as a fitted estimator on the CPU.

    Nothing in the file is run. For a model of your own family, pass that class as `family`, or
    register it first. For a gate of your own, pass a module of the same shape as `gate`.
    """
    fitted, name, arguments = result.load(path, family, gate)
    if gate is not None and fitted.model.is_gated:
        arguments["gate"] = gate
    if not is_built_in(type(fitted.model.components)):
        arguments.pop("family", None)
    try:
        if name == result.ESTIMATOR:
            clustering = MixtureClustering(**arguments)
            clustering.fitted_ = fitted
            return clustering
        if name == "MixtureRegressor":
            regressor = MixtureRegressor(**arguments)
            regressor.fitted_ = fitted
            return regressor
        # What the model implies fills in for arguments that could not be saved.
        implied = _ESTIMATORS[name].from_model(fitted.model).get_params(deep=False)
        return estimator_for(fitted, name, implied | arguments)
    except (LookupError, TypeError, ValueError) as error:
        raise damaged(path, error) from error


def estimator_for(fitted: Fitted, name: str, arguments: dict[str, Any]) -> Estimator:
    estimator = _ESTIMATORS[name](**arguments)
    estimator.fitted_ = fitted
    return estimator
