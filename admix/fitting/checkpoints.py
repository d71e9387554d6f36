"""Reading a checkpoint, and making sure that it belongs to the fit at hand."""

import os
from pathlib import Path
from typing import Any

import torch

from admix.data.peers import Peers
from admix.data.problem import Problem
from admix.errors import InputError
from admix.fitting.storage import read_tree
from admix.models.mixture import Mixture
from admix.solvers.loop import State
from admix.solvers.settings import Settings


def read_checkpoint(path: str | os.PathLike[str] | None, peers: Peers) -> dict[str, Any] | None:
    """The first process's checkpoint, on every process; None if there is none yet."""
    if path is None:
        raise InputError("resume=True needs checkpoint=PATH, the file to resume from.")
    tree = read_tree(path) if peers.rank == 0 and Path(path).exists() else None
    tree = peers.first(tree)
    if tree is not None and "checkpoint" not in tree:
        raise InputError(f"{path} is a finished model, not a checkpoint. Fit without resuming.")
    return tree


def check_same_fit(saved: State, current: State, problem: Problem) -> None:
    """Refuse a checkpoint that another model, solver or data set wrote."""
    saved = {"covariates": [], **saved}  # which older checkpoints do not list
    for name, value in current.items():
        if isinstance(value, torch.Tensor):
            slack = 1e-6 * problem.profile.scale.cpu() + 1e-12 * value.abs()
            same = value.shape == saved[name].shape and ((value - saved[name]).abs() <= slack).all()
            change = name
        else:
            same, change = (
                _loose(value) == _loose(saved[name]),
                f"{name} ({saved[name]} then, {value} now)",
            )
        if not same:
            raise InputError(
                f"The checkpoint comes from a fit with other {change}. Resume with the same data "
                "and options, or start afresh."
            )


def fingerprint(
    model: Mixture, problem: Problem, solver: str, settings: Settings
) -> dict[str, Any]:
    return {
        "rows": problem.profile.n_rows,
        "column means": problem.profile.mean.cpu(),
        "components": f"{model.n_components} {model.components.label}",
        "covariance_type": model.components.options().get("covariance_type"),
        "covariates": problem.source.term_names,
        "solver": solver,
        "tol": settings.tol is None,
        "batch_size": settings.batch_size,
        "loss": [term.name for _, term in settings.loss.terms()],
    }


def _loose(value: Any) -> str:
    # Registering a family turns its label from VonMisesFisher into von-mises-fisher.
    return str(value).lower().replace("-", "")
