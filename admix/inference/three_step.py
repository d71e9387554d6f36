"""Fixed classes related to covariates and to distal outcomes, as one table."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from admix.data.design import Design, as_frame
from admix.data.source import Source
from admix.errors import AdmixWarning, InputError
from admix.fitting import Fitted
from admix.fitting.diagnosis import convergence_notes
from admix.fitting.gating import units_of
from admix.inference import flags, third_step
from admix.inference.classification import classification, posteriors
from admix.inference.estimates import Label
from admix.inference.flags import Entries
from admix.inference.tables import check_level, estimate_table, separation_message, wald_intervals
from admix.inference.third_step import Assigned, Estimates
from admix.kernels import with_own_settings
from admix.models.linear_terms import LinearTerms

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("auto", "bch", "ml", "none")

_MOST_CONDITION = 1e3  # of the error matrix
_EDGE = 1e-5  # a probability this near 0 or 1 is on the boundary
_RUNAWAY = 30.0  # log odds across a covariate's range, or their standard error


@with_own_settings
@torch.enable_grad()
def three_step(
    fitted: Fitted,
    source: Source,
    covariates: Any = None,
    outcomes: Any = None,
    method: str = "auto",
    level: float = 0.95,
) -> "pd.DataFrame":
    """The covariates' "gate" coefficients, then each outcome's "mean" or "probability"."""
    import pandas as pd

    if (method := str(method).lower()) not in METHODS:
        raise InputError(f"Unknown method {method!r}. Use {', '.join(METHODS)}.")
    if covariates is None and outcomes is None:
        raise InputError("There is nothing to relate the classes to. Give covariates or outcomes.")
    check_level(level)
    assigned, tables = _assigned(fitted, source, is_corrected=method != "none"), []
    if covariates is not None:
        own = "ml" if method == "auto" else method
        frame = _everyones(covariates, "covariate", source)
        tables.append(_covariate_table(assigned, frame, own, level).assign(method=own))
    if outcomes is not None:
        own = "bch" if method == "auto" else method
        frame = _everyones(outcomes, "outcome", source)
        tables += [
            table.assign(method=own) for table in _outcome_tables(assigned, frame, own, level)
        ]
    return pd.concat(tables, ignore_index=True)


def _assigned(fitted: Fitted, source: Source, *, is_corrected: bool) -> Assigned:
    model = fitted.model
    if model.is_gated or model.has_noise or model.n_components < 2:
        raise InputError(
            "Three steps need two or more classes, fitted without covariates or a noise component."
        )
    source.check_order("covariates and outcomes")
    for message in convergence_notes(fitted.record, None):
        warnings.warn(message, AdmixWarning, stacklevel=6)
    joint = classification(fitted, source).joint
    errors = (joint / joint.sum(0)).T
    if not errors.isfinite().all() or torch.linalg.cond(errors) > _MOST_CONDITION:
        raise InputError(
            f"Hardly any row is assigned to class {int(joint.diagonal().argmin())} with confidence, "
            "so the assignments cannot be corrected. Use fewer classes."
        )
    own = [(shares.argmax(1), weight) for shares, weight in posteriors(fitted, source)]
    chunks = [chunk for chunks in source.peers.gather(own) for chunk in chunks]
    labels, weight = (torch.cat(parts) for parts in zip(*chunks, strict=True))
    errors = errors if is_corrected else torch.eye(len(errors)).to(errors)
    return Assigned(labels, weight, errors.clamp_min(1e-300), joint.sum(0) / joint.sum())


def _everyones(table: Any, called: str, source: Source) -> "pd.DataFrame":
    import pandas as pd

    frame = as_frame(table, called)[0]
    if len(frame) != source.n_rows:
        raise InputError(
            f"The {called}s have {len(frame)} rows, and the data {source.n_rows}. Give one for each."
        )
    return pd.concat(source.peers.gather(frame), ignore_index=True)


def _covariate_table(
    assigned: Assigned, frame: "pd.DataFrame", method: str, level: float
) -> "pd.DataFrame":
    design = Design.of(frame)
    z = torch.from_numpy(design.matrix(frame))
    terms = LinearTerms(z.shape[1]).double()
    units = units_of(Source([z], weight=assigned.weight), design.terms)
    terms.take_units(z.new_zeros(0, 1 + z.shape[1]), *units)
    found = third_step.logit(assigned, z, terms, by_ml=method != "bch")
    sizes = found.values.abs().maximum(_errors(found)) * terms.spans()
    notes = np.where((sizes > _RUNAWAY).numpy(), flags.SEPARATION, "")
    names = ["intercept", *design.terms]
    if behind := [name for name, own in zip(names, notes.T, strict=True) if any(own)]:
        warnings.warn(separation_message(behind), AdmixWarning, stacklevel=6)
    notes[0] = flags.REFERENCE
    # All of a category's terms are tested together.
    widths = [len(design.levels.get(name, "..")) - 1 for name in design.columns]
    groups = torch.arange(1, len(names)).split(widths)
    return _table("gate", names, "real", found, notes, list(groups), level)


def _outcome_tables(
    assigned: Assigned, frame: "pd.DataFrame", method: str, level: float
) -> Iterator["pd.DataFrame"]:
    for name in frame.columns:
        is_seen = frame[name].notna().to_numpy()
        if frame[name].nunique() < 2:
            raise InputError(f"The outcome {name!r} has fewer than two values. Leave it out.")
        if gaps := int((~is_seen).sum()):
            message = (
                f"The outcome {name!r} is missing in {gaps} row(s). Its figures use the others."
            )
            warnings.warn(message, AdmixWarning, stacklevel=7)
        own, column = assigned.among(torch.tensor(is_seen)), frame.loc[is_seen, [name]]
        if column[name].nunique() == 2:
            column = column.astype("category")
        design = Design.of(column, "outcome")
        y = torch.from_numpy(design.codes(column))
        if name not in design.levels:
            found = (third_step.ml_means if method == "ml" else third_step.bch_means)(own, y)
            notes = np.full(found.values.shape, "")
            yield _table("mean", [name], "real", found, notes, [torch.arange(1)], level)
            continue
        names = [f"{name}={value}" for value in design.levels[name]]
        estimate = third_step.ml_probabilities if method == "ml" else third_step.bch_means
        found = estimate(own, (y == torch.arange(len(names))).double())
        # BCH's weights can take a share past 0 or 1.
        notes = np.where(((found.values - 0.5).abs() > 0.5 - _EDGE).numpy(), flags.BOUNDARY, "")
        yield _table("probability", names, "unit", found, notes, [torch.arange(len(names))], level)


def _errors(found: Estimates) -> Tensor:
    return found.covariance.diagonal().clamp_min(0).sqrt().view_as(found.values)


def _table(
    parameter: str,
    names: list[str],
    range_: str,
    found: Estimates,
    notes: np.ndarray,
    groups: list[Tensor],
    level: float,
) -> "pd.DataFrame":
    labels = [Label(parameter, k, name, range_) for k in range(len(notes)) for name in names]
    entries, errors = Entries(labels, found.values.flatten()), _errors(found).flatten()
    figures = [errors, *wald_intervals(entries, errors, level)]
    p_values = np.full(notes.shape, np.nan)
    for group in groups:
        if set(notes[:, group.numpy()].flat) <= {"", flags.REFERENCE}:
            p_values[:, group.numpy()] = _wald_p_value(found, group)
    table = estimate_table(entries, figures, notes.flatten().tolist())
    table.insert(len(table.columns) - 1, "p_value", p_values.flatten())
    return table


def _wald_p_value(found: Estimates, group: Tensor) -> float:
    """Of the hypothesis that these terms are the same in every class."""
    from scipy.stats import chi2

    k, m = found.values.shape
    each = torch.eye(k * m).to(found.values).view(k, m, -1)[:, group]
    contrasts = (each[1:] - each[0]).flatten(0, 1)
    covariance = contrasts @ found.covariance @ contrasts.T
    scale = covariance.diagonal().sqrt()
    # A category's shares add up to 1, which takes degrees of freedom away.
    variances, axes = torch.linalg.eigh(covariance / scale / scale[:, None])
    is_free, gaps = variances > 1e-10, contrasts @ found.values.flatten() / scale @ axes
    return float(chi2.sf(float((gaps.square() / variances)[is_free].sum()), int(is_free.sum())))
