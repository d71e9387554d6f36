"""All that a fit leaves behind, and its form in a model file."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import torch

from admix._limits import MAX_COLUMNS, MAX_COMPONENTS
from admix.data.pca import Projection
from admix.errors import InputError
from admix.estimators.inputs import Schema
from admix.models.assignment import Assignment
from admix.models.family import Family
from admix.models.mixture import Mixture
from admix.models.registry import family_class


@dataclass(frozen=True)
class Record:
    """How the fit went."""

    solver: str = "none"
    loss: str = "NLL()"
    backend: str = "tensor"
    reason: str = "given"
    history: list[float] = field(default_factory=list)
    n_samples: float = 0.0  # the total row weight
    log_likelihood: float | None = None
    log_likelihood_error: float = 0.0
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Fitted:
    model: Mixture
    schema: Schema
    record: Record = field(default_factory=Record)
    assignment: Assignment = field(default_factory=Assignment)
    projection: Projection | None = None

    def to_tree(self) -> dict[str, Any]:
        family = self.model.components
        return {
            "family": {
                "name": family.name if _is_built_in(type(family)) else "custom",
                "class": type(family).__name__,
                "n_components": family.n_components,
                "n_features": family.n_features,
                "options": family.options(),
            },
            "model": dict(self.model.state_dict()),
            "frozen": self.model.frozen,
            "schema": asdict(self.schema),
            "record": asdict(self.record),
            "assignment": asdict(self.assignment),
            "projection": None if self.projection is None else self.projection._asdict(),
        }

    @classmethod
    def from_tree(cls, tree: dict[str, Any], custom: type[Family] | None = None) -> "Fitted":
        """Rebuild. A custom family's class must be given: a file never names code to run."""
        described, state = tree["family"], tree["model"]
        k, d = described["n_components"], described["n_features"]
        if not (1 <= k <= MAX_COMPONENTS and 1 <= d <= MAX_COLUMNS):
            raise ValueError(f"it claims {k} components of {d} columns")
        if described["name"] != "custom":
            custom = family_class(described["name"])
            if k * d > sum(value.numel() for value in state.values()):
                raise ValueError(f"it is too small for {k} components of {d} columns")
        elif custom is None:
            raise UnknownCode(
                f"This model uses the custom family {described['class']}, and loading runs no code "
                "by itself. Name it: admix.load(path, family=TheClass), or --model FILE.py."
            )
        noise = 0.0 if "noise_log_density" in state else None
        model = Mixture(custom(k, d, **described["options"]), noise_log_density=noise)
        model.to(state["logits"].dtype).load_state_dict(state)
        if not all(torch.isfinite(parameter).all() for parameter in model.parameters()):
            raise ValueError("a parameter is not finite")
        schema = Schema(**tree["schema"])
        projection = None if tree["projection"] is None else Projection(**tree["projection"])
        width = (d, d) if projection is None else tuple(projection.axes.shape)
        if width != (d, schema.n_features) or len(schema.columns or range(width[1])) != width[1]:
            raise ValueError("its columns do not match its parameters")
        if projection is not None and projection.mean.shape != (schema.n_features,):
            raise ValueError("its projection does not match its columns")
        record, assignment = Record(**tree["record"]), Assignment(**tree["assignment"])
        return cls(model.freeze(*tree["frozen"]), schema, record, assignment, projection)


class UnknownCode(InputError):
    """A sound file whose family is the user's own, and was not given."""


def savable(parameters: dict[str, Any]) -> dict[str, Any]:
    """The arguments that are plain values. Modules, functions and arrays are not saved."""
    kept = {}
    for name, value in parameters.items():
        try:
            kept[name] = json.loads(json.dumps(value, default=_scalar))
        except (TypeError, ValueError):
            continue
    return kept


def _scalar(value: Any) -> Any:
    if getattr(value, "shape", None) == ():
        return value.item()
    raise TypeError


def _is_built_in(kind: type[Family]) -> bool:
    return kind.__module__.startswith("admix.models.")
