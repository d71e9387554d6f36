"""Opening saved models."""

import os

from admix.estimators.base import Estimator
from admix.estimators.fitted import Fitted, UnknownCode
from admix.estimators.gaussian_mixture import GaussianMixture
from admix.estimators.mixture_model import MixtureModel
from admix.estimators.storage import damaged, read_tree
from admix.models.family import Family

_ESTIMATORS: dict[str, type[Estimator]] = {
    "GaussianMixture": GaussianMixture,
    "MixtureModel": MixtureModel,
}


def load(path: str | os.PathLike[str], *, family: type[Family] | None = None) -> Estimator:
    """Open a model file or checkpoint as a fitted estimator on the CPU.

    Nothing in the file is run. For a model of your own family, pass that class as `family`.
    """
    tree = read_tree(path)
    try:
        fitted = Fitted.from_tree(tree, family)
        kind = _ESTIMATORS[tree["estimator"]["class"]]
        # What the model implies fills in for arguments that could not be saved.
        implied = kind._arguments_of(fitted.model.components)
        estimator = kind(**{**implied, **tree["estimator"]["arguments"]})
        estimator._adopt(fitted)
    except UnknownCode:
        raise
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise damaged(path, error) from error
    if "online" in tree:
        estimator.__dict__["_online"] = tree["online"]
    return estimator
