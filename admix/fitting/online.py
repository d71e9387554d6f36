"""Online EM on a spec: one batch at a time."""

from dataclasses import replace

from admix.data.inputs import Input
from admix.data.problem import Problem
from admix.errors import InputError
from admix.fitting.fitted import Fitted, Record
from admix.fitting.spec import FitSpec
from admix.fitting.starting import blank_model, check_known, start
from admix.fitting.workspace import Workspace
from admix.kernels import with_own_settings
from admix.passes.statistics import backend_used
from admix.solvers.em import EM
from admix.solvers.minibatch import MinibatchEM
from admix.solvers.online import OnlineEM
from admix.solvers.table import solver_class

_HISTORY_KEPT = 10_000


@with_own_settings
def partial_fit(data: Input, spec: FitSpec) -> Fitted:
    """Blend one batch into the model of `spec.previous`, in place, or start one if there is none."""
    settings, fitted = spec.settings(), spec.previous
    solver = solver_class(spec.solver, settings)
    if solver not in (EM, MinibatchEM):
        raise InputError(
            f"partial_fit is online EM, not {solver.name}. Use solver='auto', or call fit."
        )
    if (spec.kind if fitted is None else fitted.model.components).is_variational:
        raise InputError(
            "Variational Bayes has no partial_fit. Call fit, which also streams files."
        )
    if data.source.covariates is not None:
        raise InputError("partial_fit takes no covariates. Call fit, with batch_size if need be.")
    if fitted is not None:
        check_known(data.source, fitted.model.n_components)
        like = fitted.model.logits
        source = fitted.projected(data.source).replace(dtype=like.dtype, device=like.device)
        problem = Problem(source, fitted.model.n_components, backend=spec.backend)
    else:
        space = Workspace(data, spec)
        problem, model = space.problem, blank_model(spec, space.problem)
        start(model, spec, space, EM(), settings, 0)
        fitted = Fitted(model, data.schema, Record(), settings.assignment(), space.projection)

    online, before = fitted.online, fitted.record
    if not isinstance(online, OnlineEM) or online.model is not fitted.model:
        options = dict(spec.solver_params or {}) if solver is MinibatchEM else {}
        if not isinstance(online, dict) and before.n_samples:
            options.update(
                fitted_rows=max(round(before.n_samples), 1), fitted_weight=before.n_samples
            )
        saved, online = online, OnlineEM(fitted.model, problem, settings, **options)
        if isinstance(saved, dict):
            online.restore(saved)
    progress = online.update(problem.source)

    is_first = before.solver != "online"
    record = Record(
        solver="online",
        loss=repr(settings.loss),
        backend=backend_used(fitted.model, problem, fitted.assignment)
        if is_first
        else before.backend,
        reason="online",
        history=[*([] if is_first else before.history[-_HISTORY_KEPT:]), progress.objective],
        n_samples=before.n_samples + sum(data.source.peers.gather(data.source.total_weight)),
    )
    return replace(fitted, record=record, online=online)
