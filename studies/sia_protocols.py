"""The ways of fitting that the studies of Kasa and Rajan's paper compare."""

from typing import Any

import numpy as np
from sklearn.cluster import KMeans

import admix
from admix.losses import NLL, Determinant, KLBackward, KLForward, Loss

Model = dict[str, Any]

GAUSSIAN: Model = {"solver": "sia"}
GAUSSIAN_HD: Model = {"solver": "sia-hd"}
FACTOR_HD: Model = {"solver": "sia-hd", "family": "factor", "family_params": {"q": 2}}
SPHERICAL_HD: Model = {"solver": "sia-hd", "family_params": {"covariance_type": "spherical"}}
PLAIN_RATE, PAPER_WEIGHT = 1e-4, 1.2  # both against the summed log-likelihood


def by_default(x: np.ndarray, k: int, model: Model) -> admix.MixtureModel:
    return admix.MixtureModel(k, random_state=0, **model).fit(x)


def as_published(x: np.ndarray, k: int, model: Model, **options: Any) -> admix.MixtureModel:
    own = {"family_params": {"parameterization": "root"}, **model}
    return by_default(x, k, {**own, "solver_params": {"protocol": "paper", **options}})


def published_start(x: np.ndarray, k: int, model: Model) -> admix.Mixture:
    return as_published(x, k, {**model, "max_iter": 0}).model_


def descended(
    x: np.ndarray, start: admix.Mixture, steps: int = 100, *, plain: bool = False, **options: Any
) -> admix.MixtureModel:
    """AD-GD on the raw parameters: by Adam as in the paper's runs, or plain as in its Algorithm 1."""
    solver = {"optimizer": "SGD" if plain else "Adam", "standardize": False, "decay": False}
    own = {"family": start.components, "init": start, "solver": "adam", "solver_params": solver}
    own |= {"learning_rate": PLAIN_RATE * len(x) if plain else 0.01, "max_iter": steps, "tol": 0}
    return by_default(x, start.n_components, own | options)


def penalised(weight: float, *, det: bool) -> Loss:
    loss = NLL() + weight * KLForward() + weight * KLBackward()
    return loss + Determinant() if det else loss


def k_means(x: np.ndarray, k: int) -> np.ndarray:
    return KMeans(k, n_init=10, random_state=0).fit_predict(x)
