"""A table of a fit's estimates, with standard errors and confidence intervals."""

import warnings
from typing import TYPE_CHECKING, Any

import torch

from admix.data.inputs import Input
from admix.data.source import Source
from admix.errors import AdmixWarning, InputError
from admix.fitting import FitSpec, Fitted, arguments
from admix.fitting.diagnosis import convergence_notes
from admix.inference import flags
from admix.inference.bootstrap import bootstrap
from admix.inference.coordinates import Coordinates
from admix.inference.delta import Delta, Errors
from admix.inference.estimates import estimates, jacobian, labels
from admix.inference.flags import Entries
from admix.inference.information import Survey, information, survey
from admix.inference.tables import check_level, estimate_table, separation_message, wald_intervals
from admix.inference.validity import check_meaningful, check_same_rows, maximizes_likelihood
from admix.kernels import with_own_settings

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("information", "sandwich", "outer-product", "bootstrap")

_MOST_PARAMETERS = 4000  # a dozen square matrices of this size are 1.5 GB
_NOTABLE_SHIFT = 0.25  # in standard errors


@with_own_settings
@torch.enable_grad()
def standard_errors(
    fitted: Fitted,
    data: Input,
    spec: FitSpec,
    *,
    method: str = "information",
    level: float = 0.95,
    n_bootstrap: int = 200,
    random_state: Any = None,
) -> "pd.DataFrame":
    """One row per parameter, component and term. `note` says why a row has no error.

    `data` must be the rows that were fitted, with their weights, known labels and covariates.
    """
    if method not in METHODS:
        raise InputError(f"Unknown method {method!r}. Use {', '.join(METHODS)}.")
    check_level(level)
    n_draws = arguments.whole_number("n_bootstrap", n_bootstrap, 2)
    check_meaningful(fitted, data.source, method)
    source, coordinates = data.source, Coordinates(fitted.model)
    found = survey(coordinates, source)
    check_same_rows(fitted, found)
    entries = Entries(labels(fitted.model, fitted.schema), estimates(coordinates.model, source))
    messages = convergence_notes(fitted.record, spec.batch_size)
    if method == "bootstrap":
        notes = _bootstrap_notes(fitted, entries, coordinates, source, found)
        seed = source.peers.first(arguments.seed_from(random_state))
        draws, trouble = bootstrap(fitted, data, spec, n_draws, seed)
        tails = draws.new_tensor([(1 - level) / 2, (1 + level) / 2])
        figures = [draws.std(0), *draws.quantile(tails, dim=0)]
        is_still = (draws == entries.values).all(0).tolist()
        notes = [note or flags.FROZEN * still for note, still in zip(notes, is_still, strict=True)]
    else:
        errors, notes = _by_derivatives(entries, coordinates, source, found, method)
        figures = [errors.std_error, *wald_intervals(entries, errors.std_error, level)]
        trouble = [] if messages else _distance_from_maximum(errors, notes)
    for message in messages + trouble + _explanations(entries, notes):
        warnings.warn(message, AdmixWarning, stacklevel=5)
    return estimate_table(entries, figures, notes)


def _by_derivatives(
    entries: Entries, coordinates: Coordinates, source: Source, found: Survey, method: str
) -> tuple[Errors, list[str]]:
    if (size := int(found.is_used.sum())) > _MOST_PARAMETERS:
        raise InputError(
            f"The model has {size:,} parameters, and the information matrix can take "
            f"{_MOST_PARAMETERS:,}. Use method='bootstrap', or a simpler model."
        )
    empty, slopes = flags.empty_components(found), jacobian(coordinates, source)
    kept = ~coordinates.owned_by(empty[: coordinates.model.n_components])
    # A parameter that no row depends on stays in, to be found unidentified.
    used = kept & (found.is_used | slopes.any(0))
    derivatives = information(coordinates, source, used)
    if not all(part.isfinite().all() for part in (slopes, *derivatives[:3])):
        raise InputError(
            f"The derivatives of the {coordinates.model.components.label} family's log-likelihood "
            "are not finite at this fit. Check its log_prob, or use fewer components."
        )
    return flags.judged(entries, Delta(derivatives, slopes[:, used]), empty, method)


def _bootstrap_notes(
    fitted: Fitted, entries: Entries, coordinates: Coordinates, source: Source, found: Survey
) -> list[str]:
    """Refits hardly move along a ridge that they start on, so the derivatives must find those."""
    if not maximizes_likelihood(fitted) or found.is_used.sum() > _MOST_PARAMETERS:
        return flags.plain_notes(entries, flags.empty_components(found))
    notes = _by_derivatives(entries, coordinates, source, found, "information")[1]
    if flags.NOT_MAXIMUM in notes or flags.NOT_IDENTIFIED in notes:
        # The Hessian misses the curvature of a density with kinks, such as Laplace's.
        notes = _by_derivatives(entries, coordinates, source, found, "outer-product")[1]
    return ["" if note == flags.NOT_CONVERGED else note for note in notes]


def _distance_from_maximum(errors: Errors, notes: list[str]) -> list[str]:
    distances = (errors.shift / errors.std_error).abs().tolist()
    pairs = zip(distances, notes, strict=True)
    worst = max((size for size, note in pairs if note in ("", flags.NOT_CONVERGED)), default=0)
    if not worst > _NOTABLE_SHIFT:
        return []
    return [
        f"The estimates lie up to {worst:.2g} standard errors from the likelihood's maximum. Fit "
        "again with solver='em', a smaller tol or reg_covar, or a larger max_iter."
    ]


def _explanations(entries: Entries, notes: list[str]) -> list[str]:
    messages = []
    pairs = zip(entries.labels, notes, strict=True)
    if terms := dict.fromkeys(label.term for label, note in pairs if note == flags.SEPARATION):
        messages.append(separation_message([str(term) for term in terms]))
    if flags.NOT_MAXIMUM in notes:
        messages.append(
            "The fit is not at a maximum of the likelihood, which curves upwards in some "
            "direction. Fit again with more starts, a smaller tol or fewer components. If the "
            "family's density has kinks, use method='outer-product' or 'bootstrap'."
        )
    return messages
