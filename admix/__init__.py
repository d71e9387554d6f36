"""Finite mixture models in PyTorch.

Names are imported on first use, so that the command line can answer without loading torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from admix._moved import install as _keep_old_module_names
from admix._version import __version__ as __version__

if TYPE_CHECKING:
    from admix import losses, models, plot, reporting, transport
    from admix.errors import AdmixWarning, FitError, InputError
    from admix.estimators.bayesian_mixture import BayesianGaussianMixture
    from admix.estimators.gaussian_mixture import GaussianMixture
    from admix.estimators.inference import fit_table, likelihood_ratio_test, three_step
    from admix.estimators.loading import load
    from admix.estimators.mixture_clustering import MixtureClustering
    from admix.estimators.mixture_model import MixtureModel
    from admix.estimators.mixture_regressor import MixtureRegressor
    from admix.estimators.selection import select
    from admix.estimators.split_and_conquer import split_and_conquer
    from admix.models import Mixture

__all__ = [
    "AdmixWarning",
    "BayesianGaussianMixture",
    "FitError",
    "GaussianMixture",
    "InputError",
    "Mixture",
    "MixtureClustering",
    "MixtureModel",
    "MixtureRegressor",
    "fit_table",
    "likelihood_ratio_test",
    "load",
    "losses",
    "models",
    "plot",
    "reporting",
    "select",
    "split_and_conquer",
    "three_step",
    "transport",
]

_HOMES = {
    "AdmixWarning": "errors",
    "FitError": "errors",
    "InputError": "errors",
    "BayesianGaussianMixture": "estimators.bayesian_mixture",
    "GaussianMixture": "estimators.gaussian_mixture",
    "MixtureClustering": "estimators.mixture_clustering",
    "MixtureModel": "estimators.mixture_model",
    "MixtureRegressor": "estimators.mixture_regressor",
    "Mixture": "models",
    "fit_table": "estimators.inference",
    "likelihood_ratio_test": "estimators.inference",
    "three_step": "estimators.inference",
    "load": "estimators.loading",
    "select": "estimators.selection",
    "split_and_conquer": "estimators.split_and_conquer",
}

_keep_old_module_names()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"admix.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"admix.{name}")
    raise AttributeError(f"module 'admix' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
