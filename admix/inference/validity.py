"""Whether standard errors mean anything for a fit, and whether the rows are the fit's own."""

import math

import torch

from admix.data.source import Source
from admix.errors import InputError
from admix.fitting import FitSpec, Fitted
from admix.fitting.starting import check_known
from admix.inference.information import Survey
from admix.losses import NLL
from admix.models.assignment import POSTERIOR
from admix.passes.chunks import check_support
from admix.solvers.table import SOLVERS

_ROUNDING = {torch.float64: 1e-7, torch.float32: 1e-4}  # of a log-likelihood
_SAME_ROWS = "Give the rows that it was fitted to, with the same weights, labels and covariates."


def maximizes_likelihood(fitted: Fitted) -> bool:
    solver = SOLVERS.get(fitted.record.solver)
    is_penalised = fitted.record.loss != repr(NLL()) or (solver is not None and solver.adds_penalty)
    return fitted.assignment == POSTERIOR and not is_penalised


def check_meaningful(fitted: Fitted, source: Source, method: str) -> None:
    model = fitted.model
    if model.components.is_variational:
        raise InputError(
            "A variational fit is a posterior, not a maximum of the likelihood, so it has no "
            "standard errors. Fit admix.GaussianMixture with the components that it kept."
        )
    if fitted.projection is not None:
        raise InputError(
            "With pca, the parameters describe axes that were themselves estimated from the rows, "
            "so their standard errors would mislead. Fit without pca, or use the factor family."
        )
    if method != "bootstrap" and not maximizes_likelihood(fitted):
        raise InputError(
            f"method={method!r} needs a maximum of the likelihood, but this fit has a penalty, "
            "another loss or a temperature. Use method='bootstrap', or fit without those."
        )
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise InputError("Every parameter is frozen, so none has a standard error. Free some.")
    fitted.check_width(source, "the model")
    if model.is_gated != (source.covariates is not None):
        kind = "with" if model.is_gated else "without"
        raise InputError(f"The model was fitted {kind} covariates. {_SAME_ROWS}")
    check_known(source, model.n_components)
    check_support(model.components, source)


def check_same_rows(fitted: Fitted, found: Survey) -> None:
    record = fitted.record
    if not math.isfinite(found.log_likelihood) or found.total == 0:
        raise InputError(f"The model cannot explain some rows, or there are none. {_SAME_ROWS}")
    expected = record.details.get("labelled_log_likelihood", record.log_likelihood)
    if expected is None:
        return  # the parameters were given or streamed; only the gradient can tell
    if not math.isclose(found.total, record.n_samples, rel_tol=1e-6):
        raise InputError(
            f"The model was fitted to {record.n_samples:,.10g} rows, counting weights, but these "
            f"are {found.total:,.10g}. {_SAME_ROWS}"
        )
    rounding = _ROUNDING.get(fitted.model.logits.dtype, 1e-2) * (abs(expected) + found.total)
    if abs(found.log_likelihood - expected) > rounding + 5 * record.log_likelihood_error:
        raise InputError(
            f"These rows have the log-likelihood {found.log_likelihood:,.3f}, but the fit ended at "
            f"{expected:,.3f}. {_SAME_ROWS} If its parameters were edited, fit again."
        )


def check_comparable(fitted: Fitted, source: Source, spec: FitSpec) -> None:
    """Raise unless the fit is a maximum of the likelihood from which data can be drawn."""
    refused = {
        "variational Bayes": fitted.model.components.is_variational,
        "a penalty, another loss or a temperature": not maximizes_likelihood(fitted),
        "pca": fitted.projection is not None,
        "freeze": bool(spec.freeze),
        "known labels": source.known is not None,
    }
    if found := [name for name, is_used in refused.items() if is_used]:
        raise InputError(
            f"The likelihood ratio test does not apply to a fit with {found[0]}. Leave that out."
        )
