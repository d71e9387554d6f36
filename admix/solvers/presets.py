"""The solvers by name. Each is `solve(model, problem, settings, **solver_params) -> Result`."""

import inspect
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from admix.errors import InputError
from admix.models.mixture import Mixture
from admix.solvers.loop import Result
from admix.solvers.problem import Problem
from admix.solvers.settings import Settings

_PRESETS = {
    "em": "em:solve",
    "minibatch": "minibatch:solve",
    "adam": "gradient:solve",
    "lbfgs": "gradient:solve_lbfgs",
    "sia": "sia:solve",
    "sia-hd": "sia:solve_high_dimensional",
}


def resolve(name: str, settings: Settings) -> str:
    """Turn "auto" into EM where the loss allows it, and Adam elsewhere."""
    if name == "auto":
        if not settings.suits_em:
            return "adam"
        return "em" if settings.batch_size is None else "minibatch"
    if name not in _PRESETS:
        raise InputError(f"Unknown solver {name!r}. Use auto, {', '.join(_PRESETS)}.")
    return name


def solve(
    name: str,
    model: Mixture,
    problem: Problem,
    settings: Settings,
    solver_params: Mapping[str, Any] | None = None,
) -> Result:
    """Fit a started model in place."""
    name = resolve(name, settings)
    module, _, member = _PRESETS[name].partition(":")
    preset = getattr(import_module(f"admix.solvers.{module}"), member)
    signature = inspect.signature(preset)
    try:
        signature.bind(model, problem, settings, **(solver_params or {}))
    except TypeError:
        raise InputError(
            f"The {name} solver does not take {dict(solver_params or {})}. Its solver_params "
            f"are {', '.join(list(signature.parameters)[3:])}."
        ) from None
    settings.loss.prepare(model, problem.source)
    result: Result = preset(model, problem, settings, **(solver_params or {}))
    return result


def starts_itself(
    name: str, model: Mixture, problem: Problem, solver_params: Mapping[str, Any] | None
) -> bool:
    """Whether the solver will find its own start, so that none need be made."""
    if name not in ("sia", "sia-hd"):
        return False
    from admix.solvers import sia

    return sia.starts_itself(model, problem, solver_params or {})
