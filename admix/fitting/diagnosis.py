"""What a user should know about a finished fit."""

from functools import partial

import torch

from admix.data.problem import Problem
from admix.fitting.fitted import Record
from admix.models.gates import LogitGate
from admix.models.mixture import Mixture
from admix.models.regression import Regression
from admix.models.statistics import Statistics
from admix.solvers.loop import Result

_EMPTY_ROWS = 0.01
_NAMES_SHOWN = 8


@torch.no_grad()
def diagnose(model: Mixture, problem: Problem, result: Result, final: Statistics) -> list[str]:
    """One message per finding, each with its remedy."""
    family, found = model.components, []
    if (
        problem.profile.is_constant.any()
        and problem.profile.n_rows > 1
        and not family.accepts_sparse
    ):
        found.append(
            f"The same value fills all of {_columns(problem, problem.profile.is_constant)}. That "
            "cannot tell clusters apart, and shifts the log-likelihood; consider dropping it."
        )
    found += _dependence(model, problem) + _separation(model, problem, final)
    if result.reason == "non-finite":
        found.append(
            f"The fit broke down after {result.n_iter} iterations, so the last finite model was "
            "kept. Try a smaller learning_rate, fewer components or a larger reg_covar."
        )
    if reseeded := result.details.get("reseeded"):
        found.append(f"A component attracted no rows and was restarted, {reseeded} time(s) in all.")
    empty = final.mass < final.total * _EMPTY_ROWS / problem.profile.n_rows
    if empty.any() and not family.is_variational:
        found.append(f"No rows belong to {_components(empty)}. Use fewer components.")
    collapsed = family.degenerate()
    if collapsed is not None and (collapsed & ~empty).any():
        found.append(
            f"The rows of {_components(collapsed & ~empty)} are too few or too alike to have a "
            "spread in every direction, so the log-likelihood depends on the variance floor. Use "
            "fewer components or a simpler covariance_type."
        )
    return found + family.regularization_notes(~empty, partial(_columns, problem))


def columns_in_cells(model: Mixture) -> list[int]:
    with torch.no_grad():
        costs = model.components.cell_costs()
    return [] if costs is None else costs.any(0).nonzero()[:, 0].tolist()


def _dependence(model: Mixture, problem: Problem) -> list[str]:
    guarded, name = set(columns_in_cells(model)), problem.source.column_name
    if not guarded or not (found := [j for j in problem.cells.determined if j in guarded]):
        return []
    sources = sorted({i for j in found for i in problem.cells.determined[j]})
    return [
        f"To within rounding, {_listed([name(j) for j in found])} can be computed from "
        f"{_listed([name(i) for i in sources])}. The covariances were regularised so that this "
        "decides nothing, but it shifts the log-likelihood; consider dropping such columns."
    ]


def _separation(model: Mixture, problem: Problem, final: Statistics) -> list[str]:
    source, per_row, found = problem.source, float(final.total) / problem.profile.n_rows, []
    if isinstance(model.mixing, LogitGate) and final.gate is not None:
        terms = model.mixing.separating_terms(final.gate, per_row)
        found.append(("covariate", "a component", [repr(source.term_names[j]) for j in terms]))
    if isinstance(model.components, Regression):
        columns = model.components.separating_columns(final, per_row)
        found.append(("predictor in", "a response", [source.column_name(j) for j in columns]))
    return [
        f"There is perfect separation on the {called} {_listed(names)}: some of its values rule "
        f"{what} out, so its coefficients have no finite estimate. Leave it out, merge its rare "
        "categories, or use fewer components."
        for called, what, names in found
        if names
    ]


def convergence_notes(record: Record, batch_size: int | None) -> list[str]:
    """Fits in batches are meant to end at their limit."""
    is_batched = batch_size is not None or record.solver == "minibatch"
    if record.reason != "max_iter" or not record.history or is_batched:
        return []
    return [
        f"The fit had not converged after {len(record.history)} iterations. Raise max_iter or tol."
    ]


def _columns(problem: Problem, marked: torch.Tensor) -> str:
    return _listed([problem.source.column_name(i) for i in marked.nonzero()[:, 0].tolist()])


def _components(marked: torch.Tensor) -> str:
    return _listed([f"component {i}" for i in marked.nonzero()[:, 0].tolist()])


def _listed(names: list[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
