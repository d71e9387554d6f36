"""What a model file holds. Its keys are spelled out, since every later release must read them."""

import contextlib
import json
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch

from admix._limits import MAX_COLUMNS, MAX_COMPONENTS
from admix._version import __version__
from admix.data.design import Design
from admix.data.inputs import Schema
from admix.data.pca import Projection
from admix.errors import InputError
from admix.fitting.fitted import Fitted, Record
from admix.fitting.gating import new_gate
from admix.fitting.storage import damaged, read_tree, write_tree
from admix.kernels import with_own_settings
from admix.models import Family, Mixture, registry
from admix.models.assignment import Assignment, is_regularizer
from admix.models.gates import Gate, LogitGate
from admix.solvers.loop import State

_KEYS = {
    "schema": ("n_features", "columns", "levels", "image_shape", "classes"),
    "assignment": ("temperature", "regularizer"),
    "projection": ("mean", "axes"),
    "record": (
        *("solver", "loss", "backend", "reason", "history", "n_samples"),
        *("log_likelihood", "log_likelihood_error", "details", "warnings"),
    ),
}
_DESIGN_KEYS = ("columns", "levels", "is_named", "called")
# These belong to the run and the machine, not to the model.
_UNSAVED_ARGUMENTS = ("device", "backend", "checkpoint", "resume", "distributed")


class Saved(NamedTuple):
    fitted: Fitted
    estimator: str  # the class that `admix.load` opens it as
    arguments: dict[str, Any]


class UnknownCode(InputError):
    """A sound file whose family is the user's own, and was not given."""


@with_own_settings
def save(path: str | os.PathLike[str], saved: Saved, checkpoint: State | None = None) -> None:
    fitted, family = saved.fitted, saved.fitted.model.components
    tree: dict[str, Any] = {
        "admix_version": __version__,
        "estimator": {"class": saved.estimator, "arguments": _savable(saved.arguments)},
        "family": {
            "name": registry.registered_name(type(family)) or "custom",
            "class": type(family).__name__,
            "n_components": family.n_components,
            "n_features": family.n_features,
            "options": family.options(),
        },
        "model": dict(fitted.model.state_dict()),
        "frozen": fitted.model.frozen,
    }
    for name, keys in _KEYS.items():
        part = getattr(fitted, name)
        tree[name] = None if part is None else {key: getattr(part, key) for key in keys}
    if isinstance(gate := fitted.model.mixing, Gate):
        design = fitted.schema.design
        tree["gate"] = {
            "kind": "logit" if isinstance(gate, LogitGate) else "custom",
            "n_covariates": gate.n_covariates,
            "design": design and {key: getattr(design, key) for key in _DESIGN_KEYS},
        }
    if (online := fitted.online) is not None:
        tree["online"] = online if isinstance(online, dict) else online.state()
    write_tree(path, tree if checkpoint is None else {**tree, "checkpoint": checkpoint})


@with_own_settings
def load(
    path: str | os.PathLike[str],
    family: type[Family] | None = None,
    by_estimator: Mapping[str, type[Family]] | None = None,
    gate: torch.nn.Module | None = None,
) -> Saved:
    """A family that is not registered, or a module as gate, must be given: a file names no code.

    `by_estimator` has the families that belong to one kind of estimator.
    """
    tree = read_tree(path)
    try:
        family = (by_estimator or {}).get(tree["estimator"]["class"], family)
        return Saved(
            _fitted(tree, family, gate),
            tree["estimator"]["class"],
            dict(tree["estimator"]["arguments"]),
        )
    except UnknownCode as error:
        raise UnknownCode(f"{path}: {error}") from None
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise damaged(path, error) from error


def _fitted(
    tree: dict[str, Any], given: type[Family] | None, gate: torch.nn.Module | None
) -> Fitted:
    described, state = tree["family"], tree["model"]
    k, d, kind = described["n_components"], described["n_features"], _family_class(described, given)
    if not (1 <= k <= MAX_COMPONENTS and 1 <= d <= MAX_COLUMNS):
        raise ValueError(f"it claims {k} components of {d} columns")
    if registry.is_built_in(kind) and k * d > sum(value.numel() for value in state.values()):
        raise ValueError(f"it is too small for {k} components of {d} columns")
    noise = 0.0 if "noise_log_density" in state else None
    model = Mixture(kind(k, d, **described["options"]), noise_log_density=noise)
    design = None
    if (gated := tree.get("gate")) is not None:
        model.mixing = _gate(gated, len(model.logits), gate)
        design = gated["design"] and Design(**gated["design"])
    model.to(state["logits"].dtype).load_state_dict(state)
    if not all(torch.isfinite(parameter).all() for parameter in model.parameters()):
        raise ValueError("a parameter is not finite")
    schema = Schema(**tree["schema"], design=design)
    projection = None if tree["projection"] is None else Projection(**tree["projection"])
    width = (d, d) if projection is None else tuple(projection.axes.shape)
    if width != (d, schema.n_features) or len(schema.columns or range(width[1])) != width[1]:
        raise ValueError("its columns do not match its parameters")
    if projection is not None and projection.mean.shape != (schema.n_features,):
        raise ValueError("its projection does not match its columns")
    if not is_regularizer(own := tree["assignment"]["regularizer"]):
        raise UnknownCode(
            f"This model uses the regularizer {own!r}, and loading runs no code by itself. Define it "
            "first, under @admix.models.register_regularizer."
        )
    record, assignment = Record(**tree["record"]), Assignment(**tree["assignment"])
    return Fitted(
        model.freeze(*tree["frozen"]), schema, record, assignment, projection, tree.get("online")
    )


def _gate(described: dict[str, Any], k: int, given: torch.nn.Module | None) -> Gate:
    if not 1 <= (width := described["n_covariates"]) <= MAX_COLUMNS // k:
        raise ValueError(f"it claims {width} covariates")
    if described["kind"] != "logit" and given is None:
        raise UnknownCode(
            "This model's gate is a module of your own, and loading runs no code by itself. Give "
            "one built the same way: admix.load(path, gate=module)."
        )
    return new_gate(None if described["kind"] == "logit" else given, k, width)


def _family_class(described: dict[str, Any], given: type[Family] | None) -> type[Family]:
    name = described["name"]
    known = registry.family_class(name) if registry.is_known(name) else None
    kind = known if known is not None and registry.is_built_in(known) else given or known
    if kind is None:
        raise UnknownCode(
            f"This model uses the custom family {described['class']}, and loading runs no code "
            "by itself. Name it: admix.load(path, family=TheClass), or --model FILE.py."
        )
    return kind


def _savable(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments that are plain values. Modules, functions and arrays are not saved."""
    kept = {}
    for name, value in arguments.items():
        if name not in _UNSAVED_ARGUMENTS:
            with contextlib.suppress(TypeError, ValueError):
                kept[name] = json.loads(json.dumps(value, default=_scalar))
    return kept


def _scalar(value: Any) -> Any:
    if getattr(value, "shape", None) == ():
        return value.item()
    raise TypeError
