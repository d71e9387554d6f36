"""The private methods of scikit-learn's mixtures that programs have come to call or override."""

import contextlib
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.special import logsumexp

from admix import fitting
from admix.data.source import Rows
from admix.errors import InputError
from admix.estimators.base import Estimator
from admix.estimators.predictor import as_array
from admix.fitting import FitSpec
from admix.passes.chunks import expect
from admix.passes.scores import Scorer

_SCORING_STEPS = (
    *("_estimate_log_prob", "_estimate_log_weights", "_estimate_weighted_log_prob"),
    *("_estimate_log_prob_resp", "_n_parameters"),
)
_FITTING_STEPS = (
    *("_e_step", "_m_step", "_initialize", "_initialize_parameters", "_check_parameters"),
    *("_compute_lower_bound", "_get_parameters", "_set_parameters"),
    *("_estimate_weights", "_estimate_means", "_estimate_precisions"),
    *(f"_estimate_wishart_{kind}" for kind in ("full", "tied", "diag", "spherical")),
    *(f"_print_verbose_msg_{moment}" for moment in ("init_beg", "iter_end", "init_end")),
)


class SklearnSteps(Estimator):
    """They can be called. admix's own fit and scores do not call them, so overriding one raises."""

    _parameter_names: ClassVar[tuple[str, ...]]

    def _estimate_log_prob(self, X: Any, xp: Any = None) -> np.ndarray:
        return self._row_scorer(X).each_row(_component_log_prob)

    def _estimate_log_weights(self, xp: Any = None) -> np.ndarray:
        return as_array(self.model_.log_weights[: self.model_.n_components])

    def _estimate_weighted_log_prob(self, X: Any, xp: Any = None) -> np.ndarray:
        return np.asarray(self._estimate_log_prob(X) + self._estimate_log_weights())

    def _estimate_log_prob_resp(self, X: Any, xp: Any = None) -> tuple[np.ndarray, np.ndarray]:
        joint = self._estimate_weighted_log_prob(X)
        density = logsumexp(joint, axis=1)
        return density, joint - density[:, None]

    def _e_step(self, X: Any, xp: Any = None) -> tuple[float, np.ndarray]:
        density, log_memberships = self._estimate_log_prob_resp(X)
        return density.mean(), log_memberships

    def _m_step(self, X: Any, log_resp: Any, xp: Any = None) -> None:
        given = dict.fromkeys(("weights_init", "means_init", "precisions_init"))
        self._start(X, init=np.exp(log_resp), n_components=np.shape(log_resp)[1], **given)

    def _initialize(self, X: Any, resp: Any, xp: Any = None) -> None:
        self._start(X, init=resp, n_components=np.shape(resp)[1])

    def _initialize_parameters(self, X: Any, random_state: Any, xp: Any = None) -> None:
        self._start(X, random_state=random_state)

    def _check_parameters(self, X: Any, xp: Any = None) -> None:
        self._spec().settings()

    def _n_parameters(self) -> int:
        return self.model_.n_parameters

    def _get_parameters(self) -> tuple[Any, ...]:
        return tuple(getattr(self, name) for name in self._parameter_names)

    def _set_parameters(self, params: tuple[Any, ...], xp: Any = None) -> None:
        for name, value in zip(self._parameter_names, params, strict=True):
            setattr(self, name, value)
        with contextlib.suppress(InputError):  # it is raised again when the model is used
            self._take_edits()

    def _start(self, X: Any, **changes: Any) -> None:
        spec = self._spec().replace(max_iter=0, n_init=1, warm_start=False, **changes)
        self.fitted_ = fitting.fit(self._read(X, None, None, spec, None), spec)

    def _sized(self, spec: FitSpec, data: Any) -> FitSpec:
        self._refuse_overrides(_FITTING_STEPS + _SCORING_STEPS)
        return super()._sized(spec, data)

    def _scorer(self, X: Any, sample_weight: Any = None, covariates: Any = None) -> Scorer:
        self._refuse_overrides(_SCORING_STEPS)
        return super()._scorer(X, sample_weight, covariates)

    def _refuse_overrides(self, steps: tuple[str, ...]) -> None:
        for name in steps:
            is_ours = getattr(type(self), name, None) is getattr(SklearnSteps, name, None)
            if name in vars(self) or not is_ours:
                raise InputError(
                    f"{type(self).__name__} overrides {name}, which admix would never call. To "
                    "change a density or an M-step, subclass admix.models.Gaussian and fit it with "
                    "admix.MixtureModel. For a start use init=, to fix parameters freeze=, and to "
                    "watch the fit callbacks=."
                )


@torch.no_grad()
def _component_log_prob(scorer: Scorer, rows: Rows, missing: bool) -> torch.Tensor:
    return expect(scorer.model.components, rows.x, missing).log_prob
