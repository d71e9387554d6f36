"""A replacement for scikit-learn's BayesianGaussianMixture."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from admix.data.inputs import Input
from admix.errors import InputError
from admix.estimators.gaussian_base import GaussianEstimator
from admix.estimators.predictor import as_array, fitted_array
from admix.estimators.shared_help import with_shared_arguments
from admix.fitting import FitSpec, Fitted, arguments
from admix.models import BayesianGaussian, Mixture
from admix.models.bayesian import OPTIONS
from admix.models.weight_posteriors import WeightPosterior
from admix.solvers.loop import Iteration


class BayesianGaussianMixture(GaussianEstimator):
    """Variational Bayes for Gaussian mixtures, with scikit-learn's arguments and attributes.

    The defaults are scikit-learn's too. `lower_bound_` is the evidence lower bound of all rows,
    without its constant, and `score_samples` is built from the expected log densities.

    Args:
        n_components: the most components. Those that the data does not need end up empty.
        covariance_type: "full", "tied", "diag" or "spherical".
        tol: stop when an iteration changes `lower_bound_` by less than this. With None the
            iterations are accelerated, and stop when what they could still gain is negligible.
        reg_covar: added to every sample variance. None gives a guard that is free of units.
        weight_concentration_prior_type: "dirichlet_process" or "dirichlet_distribution".
        weight_concentration_prior: lower values leave more components empty. None is 1 / K.
        mean_precision_prior: how many rows `mean_prior` is worth. None is 1.
        mean_prior: the centre `(d,)` of the prior on the means. None is the data's mean.
        degrees_of_freedom_prior: the Wishart prior's, above d - 1. None is d.
        covariance_prior: its inverse scale: `(d, d)`, `(d,)` if "diag", a number if "spherical".
            None is the data's covariance.

    Examples:
        >>> import admix
        >>> from sklearn.datasets import make_blobs
        >>> X = make_blobs(600, centers=[[0, 0], [9, 9]], random_state=0)[0]
        >>> fit = admix.BayesianGaussianMixture(n_components=5, max_iter=999, random_state=0).fit(X)
        >>> int((fit.weights_ > 0.01).sum())
        2
    """

    _saved_as = "BayesianGaussianMixture"
    _family = BayesianGaussian
    _option_names = OPTIONS
    _needed = ("weight_concentration_", "mean_precision_", "means_", "degrees_of_freedom_")
    _parameter_names = (*_needed, "covariances_", "precisions_cholesky_")

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "full",
        tol: float | None = 1e-3,
        reg_covar: float | None = 1e-6,
        max_iter: int | None = 100,
        n_init: int = 1,
        init_params: str = "kmeans",
        weight_concentration_prior_type: str = "dirichlet_process",
        weight_concentration_prior: float | None = None,
        mean_precision_prior: float | None = None,
        mean_prior: Any = None,
        degrees_of_freedom_prior: float | None = None,
        covariance_prior: Any = None,
        init: Any = None,
        random_state: Any = None,
        warm_start: bool = False,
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

    _argument_names = frozenset(inspect.signature(__init__).parameters)
    __doc__ = with_shared_arguments(__doc__, _argument_names - {"tol"})

    weight_concentration_ = fitted_array("weight_concentration_")
    mean_precision_ = fitted_array("mean_precision_")
    degrees_of_freedom_ = fitted_array("degrees_of_freedom_")

    def _array(self, name: str) -> Any:
        family, posterior = _parts(self._fitted.model)
        if name == "weight_concentration_":
            values = as_array(posterior.concentration)
            return tuple(values) if values.ndim == 2 else values
        if name == "degrees_of_freedom_":
            return as_array(family.degrees_of_freedom)[0 if family.is_tied else slice(None)]
        return (
            as_array(family.mean_precision) if name == "mean_precision_" else super()._array(name)
        )

    def _weights(self, edits: Mapping[str, Any], k: int) -> np.ndarray:
        return super()._weights(edits, k) if "weights_" in edits else np.full(k, 1 / k)

    @torch.no_grad()
    def _edited(self, edits: Mapping[str, Any]) -> Mixture:
        def above(least: int, name: str, shape: tuple[int, ...]) -> torch.Tensor:
            values = self._per_component(name, edits, shape)
            if not (np.isfinite(values) & (values > least)).all():
                raise InputError(f"{name} is {values}. Give finite values above {least}.")
            return torch.from_numpy(values)

        model = super()._edited(edits)
        (family, posterior), k = _parts(model), model.n_components
        family.set_certainty(
            above(0, "mean_precision_", (k,)),
            above(model.n_features - 1, "degrees_of_freedom_", () if family.is_tied else (k,)),
        )
        shape = tuple(posterior.log_concentration.shape)
        posterior.log_concentration.copy_(above(0, "weight_concentration_", shape).log())
        if "weights_" not in edits:
            model.logits.copy_(posterior.log_expected_weights())
        return model

    def _sized(self, spec: FitSpec, data: Input) -> FitSpec:
        spec, source = super()._sized(spec, data), data.source
        tol, total = (
            arguments.optional_real("tol", spec.tol),
            source.peers.gather(source.total_weight),
        )
        return spec.replace(tol=tol and tol / (sum(total) or 1))  # solvers count per row

    def _describe(self, fitted: Fitted) -> None:
        super()._describe(fitted)
        family, posterior = _parts(fitted.model)
        self.lower_bounds_ = [value * fitted.record.n_samples for value in self.lower_bounds_]
        self.lower_bound_ = self.lower_bounds_[-1] if self.lower_bounds_ else -np.inf
        self.weight_concentration_prior_ = posterior.prior
        self.mean_precision_prior_ = family.prior_rows
        self.mean_prior_ = as_array(family.prior_loc)
        self.degrees_of_freedom_prior_ = family.prior_degrees
        scatter = as_array(family.prior_scatter)
        self.covariance_prior_ = scatter[0] if family.covariance_type == "spherical" else scatter


def _parts(model: Mixture) -> tuple[BayesianGaussian, WeightPosterior]:
    assert isinstance(model.components, BayesianGaussian)
    assert isinstance(model.mixing, WeightPosterior)
    return model.components, model.mixing
