"""`partial_fit`: online EM behind the estimators."""

from dataclasses import replace
from typing import TYPE_CHECKING

from admix.errors import InputError
from admix.estimators.fitted import Fitted, Record
from admix.estimators.inputs import Input
from admix.solvers import presets
from admix.solvers.data_pass import backend_used
from admix.solvers.online import OnlineEM
from admix.solvers.problem import Problem

if TYPE_CHECKING:
    from admix.estimators.base import Estimator

_HISTORY_KEPT = 10_000


def partial_fit(estimator: "Estimator", data: Input) -> None:
    """Blend one batch into the estimator's model, starting one if there is none."""
    settings = estimator._settings()
    solver = presets.resolve(estimator.solver, settings)
    if solver not in ("em", "minibatch"):
        raise InputError(f"partial_fit is online EM, not {solver}. Use solver='auto', or call fit.")
    if estimator.__sklearn_is_fitted__():
        fitted = estimator._fitted
        source = data.source if fitted.projection is None else fitted.projection.apply(data.source)
        like = fitted.model.logits
        source = source.replace(dtype=like.dtype, device=like.device)
        problem = Problem(source, fitted.model.n_components, backend=estimator.backend)
    else:
        problem, projection = estimator._problem(data)
        model = estimator._blank(problem)
        if estimator._given_model() is None:
            estimator._start(model, problem, settings, 0)
        fitted = Fitted(model, data.schema, Record(), settings.assignment(), projection)

    online = estimator.__dict__.get("_online")
    if not isinstance(online, OnlineEM) or online.model is not fitted.model:
        saved, seen = online, fitted.record.n_samples
        options = dict(estimator.solver_params or {}) if solver == "minibatch" else {}
        if isinstance(saved, dict):
            online = OnlineEM(fitted.model, problem, settings, **options)
            online.restore(saved)
        else:
            rows = max(round(seen), 1) if seen else 0
            online = OnlineEM(
                fitted.model, problem, settings, fitted_rows=rows, fitted_weight=seen, **options
            )
    progress = online.update(problem.source)

    source = problem.source
    weight = source.n_rows if source.weight is None else float(source.weight.sum())
    is_first = fitted.record.solver != "online"
    record = Record(
        solver="online",
        loss=repr(settings.loss),
        backend=backend_used(fitted.model, problem, fitted.assignment)
        if is_first
        else fitted.record.backend,
        reason="online",
        history=[*([] if is_first else fitted.record.history[-_HISTORY_KEPT:]), progress.objective],
        n_samples=fitted.record.n_samples + sum(source.peers.gather(weight)),
    )
    estimator._adopt(replace(fitted, record=record))
    estimator.__dict__["_online"] = online
