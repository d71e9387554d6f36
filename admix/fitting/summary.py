"""A fit described in the user's terms, as plain JSON values."""

import contextlib
import math
from typing import Any

import numpy as np
import torch

from admix.data.source import Source
from admix.errors import InputError
from admix.fitting.fitted import Fitted
from admix.kernels import with_own_settings
from admix.models.separation import separation
from admix.passes.scores import Criteria
from admix.passes.tally import tally

_RUNNERS_UP = 3


@with_own_settings
@torch.no_grad()
def summarize(
    fitted: Fitted,
    source: Source,
    labels: np.ndarray | None = None,
    classes: list[str] | None = None,
    backend: str = "auto",
) -> dict[str, Any]:
    """Describe the model on all processes' rows. `labels` index `classes`, with -1 for blank."""
    model, record = fitted.model, fitted.record
    scorer = fitted.scorer(source, backend)
    total = sum(source.peers.gather(source.total_weight))
    unknown = Criteria(math.nan, total, math.nan, math.nan, math.nan)
    criteria = scorer.criteria() if model.components.is_normalized else unknown
    summary: dict[str, Any] = {
        "files": [],
        "n_rows": sum(source.peers.gather(source.n_rows)),
        "total_weight": criteria.total_weight,
        "columns": fitted.schema.columns or source.columns or fitted.schema.names,
        "family": model.components.label,
        "covariance_type": model.components.options().get("covariance_type"),
        "n_components": model.n_components,
        "n_parameters": model.n_parameters,
        "solver": record.solver,
        "loss": record.loss,
        "temperature": fitted.assignment.temperature,
        "backend": record.backend,
        "n_iter": len(record.history),
        "converged": record.reason == "converged",
        "stop_reason": record.reason,
        "log_likelihood": criteria.log_likelihood,
        "log_likelihood_error": scorer.log_likelihood_error(),
        "aic": criteria.aic,
        "bic": criteria.bic,
        "icl": criteria.icl,
        "weights": model.weights[: model.n_components].tolist(),
        "noise_weight": float(model.weights[model.n_components :].sum()),
        "details": record.details,
        "levels": fitted.schema.levels,
        "selection": None,
        "notices": [],
        "warnings": list(record.warnings),
        "seconds": None,
    }
    with contextlib.suppress(InputError):  # the family has no divergence between components
        summary.update(separation(model))
    summary |= tally(scorer, source, summary["columns"], fitted.schema.levels, labels, classes)
    if (groups := record.details.get("groups")) is not None:
        summary |= {"n_clusters": model.n_components, **groups, "details": {}}
        verdicts = zip(summary.pop("verdicts"), summary.pop("jaccards"), strict=True)
        for cluster, (verdict, jaccard) in zip(summary["clusters"], verdicts, strict=True):
            cluster.update(verdict=verdict, jaccard=jaccard)
    return dict(plain(summary))


def selection_summary(rows: list[dict[str, Any]], criterion: str, reason: str) -> dict[str, Any]:
    """Of a search's table, whose rows come best first."""
    fitted = [row for row in rows if row["status"] == "fitted"]
    runners_up = [{**row, "gap": row[criterion] - fitted[0][criterion]} for row in fitted[1:]]
    found = {"criterion": criterion, "reason": reason, "table": rows}
    return dict(plain({**found, "runners_up": runners_up[:_RUNNERS_UP]}))


def plain(value: Any) -> Any:
    """Strict JSON: null for what is not finite, and no NumPy scalars."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
