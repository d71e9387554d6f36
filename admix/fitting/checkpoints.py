"""Reading a checkpoint, and making sure that it belongs to the fit at hand."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from admix.data.peers import Peers
from admix.data.problem import Problem
from admix.errors import InputError
from admix.fitting.spec import GIVEN_VALUES, FitSpec
from admix.fitting.storage import read_tree
from admix.models.arrays import tensor_from
from admix.models.mixture import Mixture
from admix.solvers.loop import State
from admix.solvers.settings import Settings
from admix.solvers.solver import Solver

# A resumed fit need not repeat these, but must not contradict them.
_STARTS = ("random_state", "init_params", "n_init", "burn_in", "start")


def read_checkpoint(path: str | os.PathLike[str] | None, peers: Peers) -> dict[str, Any] | None:
    """The first process's checkpoint, on every process; None if there is none yet."""
    if path is None:
        raise InputError("resume=True needs checkpoint=PATH, the file to resume from.")
    tree = read_tree(path) if peers.rank == 0 and Path(path).exists() else None
    tree = peers.first(tree)
    if tree is not None and "checkpoint" not in tree:
        raise InputError(f"{path} is a finished model, not a checkpoint. Fit without resuming.")
    return tree


def check_same_fit(tree: State, current: State, problem: Problem) -> None:
    """Refuse a checkpoint that another model, solver or data set wrote.

    Older checkpoints list less, and are held to what they do.
    """
    saved = {"covariates": [], **tree["assignment"], **tree["checkpoint"]["fit"]}
    for name, value in current.items():
        if name not in saved or (name in _STARTS and value is None):
            continue
        if isinstance(value, torch.Tensor) and saved[name] is not None:
            is_scaled = value.shape == problem.profile.scale.shape and name.startswith("column")
            slack = (
                1e-6 * (problem.profile.scale.cpu() if is_scaled else value.abs())
                + 1e-12 * value.abs()
            )
            same = value.shape == saved[name].shape and ((value - saved[name]).abs() <= slack).all()
            change = name
        else:
            same = (
                _loose(value) == _loose(saved[name])
                if name == "components"
                else value == saved[name]
            )
            change = name if name == "start" else f"{name} ({saved[name]} then, {value} now)"
        if not same:
            raise InputError(
                f"The checkpoint comes from a fit with other {change}. Resume with the same data "
                "and options, or start afresh."
            )


def fingerprint(
    model: Mixture, problem: Problem, solver: Solver, settings: Settings, spec: FitSpec
) -> State:
    """All that changes the result, but for `max_iter` and the size of `tol`, which only end it."""
    source, facts, assignment = problem.source, problem.profile, settings.assignment()
    is_seeded = isinstance(spec.random_state, int | np.integer)
    return {
        "rows": facts.n_rows,
        "column means": facts.mean.cpu(),
        "column spreads": facts.scale.cpu(),
        "row weights": _digest(source.weight, source.peers),
        "known labels": _digest(source.known, source.peers),
        "components": f"{model.n_components} {model.components.label}",
        "covariance_type": model.components.options().get("covariance_type"),
        "family_params": str(model.components.options()),
        "covariates": source.term_names,
        "covariate values": _digest(source.covariates, source.peers),
        "gate": str(model.mixing),
        "noise": model.has_noise,
        "freeze": model.frozen,
        "dtype": str(source.dtype),
        "solver": solver.name,
        "solver_params": str(solver),
        "tol": settings.tol is None,
        "stopping": settings.stopping,
        "batch_size": settings.batch_size,
        "learning_rate": settings.learning_rate,
        "temperature": assignment.temperature,
        "regularizer": assignment.regularizer,
        "annealing": list(settings.temperatures[:-1]),
        "loss": [term.name for _, term in settings.loss.terms()],
        "loss factors": [
            f"{factor:g} {term.extra_repr()}" for factor, term in settings.loss.terms()
        ],
        "random_state": int(spec.random_state) if is_seeded else None,
        "init_params": None if spec.init_params == "auto" else spec.init_params,
        "n_init": None if spec.n_init == 1 else int(spec.n_init),
        "burn_in": spec.burn_in and int(spec.burn_in),
        "start": _start(spec, source.peers),
    }


def _start(spec: FitSpec, peers: Peers) -> torch.Tensor | None:
    if isinstance(spec.init, Mixture):
        return _digest(
            torch.cat([raw.detach().flatten() for raw in spec.init.parameters()]), Peers()
        )
    if spec.init is not None:
        return _digest(tensor_from(spec.init, "init"), peers)
    given = [np.ravel(value) for name in GIVEN_VALUES if (value := getattr(spec, name)) is not None]
    return _digest(torch.tensor(np.concatenate(given)), Peers()) if given else None


def _digest(values: torch.Tensor | None, peers: Peers) -> torch.Tensor:
    """Sums that do not depend on how the rows are shared among processes."""
    flat = (
        torch.zeros(0, dtype=torch.float64)
        if values is None
        else values.detach().cpu().double().flatten()
    )
    return peers.sum(torch.stack([flat.abs().sum(), (flat + 1).square().sum()]))


def _loose(value: Any) -> str:
    # Registering a family turns its label from VonMisesFisher into von-mises-fisher.
    return str(value).lower().replace("-", "")
