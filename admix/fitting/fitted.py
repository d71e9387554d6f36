"""All that a fit leaves behind."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from torch import Tensor

from admix.data.covariates import split_off, with_covariates
from admix.data.inputs import Schema, read_input
from admix.data.pca import Projection
from admix.data.source import Source
from admix.errors import InputError
from admix.kernels import with_own_settings
from admix.models.assignment import Assignment
from admix.models.mixture import Mixture
from admix.passes.scores import Scorer
from admix.solvers.loop import State
from admix.solvers.online import OnlineEM


@dataclass(frozen=True)
class Record:
    """How the fit went."""

    solver: str = "none"
    loss: str = "NLL()"
    backend: str = "tensor"
    reason: str = "given"
    history: list[float] = field(default_factory=list)
    n_samples: float = 0.0  # the total row weight
    log_likelihood: float | None = None  # of the rows alone, whatever labels were known
    log_likelihood_error: float = 0.0
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    lead_in: tuple[float, ...] = ()  # the last objectives before a warm start; not saved


@dataclass(frozen=True)
class Fitted:
    model: Mixture
    schema: Schema
    record: Record = field(default_factory=Record)
    assignment: Assignment = field(default_factory=Assignment)
    projection: Projection | None = None
    online: OnlineEM | State | None = None  # what `partial_fit` continues

    @classmethod
    def around(
        cls, model: Mixture, columns: Sequence[str] | None = None, n_samples: float = 0
    ) -> Self:
        """For a model whose parameters were given."""
        if columns is not None and len(columns) != model.n_features:
            raise InputError(f"Give one column name for each of the {model.n_features} features.")
        schema = Schema(model.n_features, None if columns is None else list(columns))
        return cls(model, schema, Record(n_samples=float(n_samples)))

    @with_own_settings
    def read(
        self, X: Any, weight: Any = None, who: str = "the model", covariates: Any = None
    ) -> Source:
        """More rows like those that it was fitted to."""
        if covariates is not None and not self.model.is_gated:
            raise InputError(
                "This model was fitted without covariates. Leave them out, or fit again."
            )
        X, covariates = split_off(X, covariates, self.schema.design)
        data = read_input(X, weight=weight, expected=self.schema)
        source = with_covariates(data, covariates, self.schema.design).source
        self.check_width(source, who)
        return source

    def check_width(self, source: Source, who: str) -> None:
        if source.n_features != self.schema.n_features:
            raise InputError(
                f"X has {source.n_features} features, but {who} is expecting "
                f"{self.schema.n_features} features as input. Give the columns that it was fitted on."
            )

    def projected(self, source: Source) -> Source:
        """The rows in the model's own coordinates."""
        return source if self.projection is None else self.projection.apply(source)

    def unprojected(self, x: Tensor) -> Tensor:
        return x if self.projection is None else self.projection.invert(x)

    def scorer(self, source: Source, backend: str = "auto") -> Scorer:
        return Scorer(self.model, self.projected(source), self.assignment, backend)
