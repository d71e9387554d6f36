"""The solvers by name."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from admix.errors import InputError
from admix.solvers.em import EM
from admix.solvers.gradient import LBFGS, Adam
from admix.solvers.minibatch import MinibatchEM
from admix.solvers.nearby import TruncatedEM
from admix.solvers.settings import Settings
from admix.solvers.sia import SIA, HighDimensionalSIA
from admix.solvers.solver import Solver

SOLVERS: dict[str, type[Solver]] = {
    kind.name: kind for kind in (EM, TruncatedEM, MinibatchEM, Adam, LBFGS, SIA, HighDimensionalSIA)
}


def solver_class(name: str, settings: Settings) -> type[Solver]:
    """ "auto" is EM where the loss allows it, and Adam elsewhere."""
    if name == "auto":
        if not settings.suits_em:
            return Adam
        return EM if settings.batch_size is None else MinibatchEM
    if name not in SOLVERS:
        raise InputError(f"Unknown solver {name!r}. Use auto, {', '.join(SOLVERS)}.")
    return SOLVERS[name]


def solver_named(name: str, settings: Settings, params: Mapping[str, Any] | None = None) -> Solver:
    kind, params = solver_class(name, settings), dict(params or {})
    known = [field.name for field in dataclasses.fields(kind) if field.init]
    if not set(params) <= set(known):
        raise InputError(
            f"The {kind.name} solver does not take {params}. Its solver_params are "
            f"{', '.join(known)}."
        )
    return kind(**params)
