"""A fitted model with a sample of rows, ready to draw."""

import copy
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch

from admix.data.covariates import split_off
from admix.data.pca import Projection
from admix.data.peers import Peers
from admix.data.sampling import draw
from admix.data.source import Source
from admix.errors import InputError
from admix.fitting import Fitted
from admix.kernels import with_own_settings
from admix.models.mixture import Mixture
from admix.passes.scores import Scorer
from admix.reporting.wording import NOISE

_MOST_ROWS, _FEWEST_ROWS, _MOST_CELLS = 5000, 200, 2**22


@dataclass(frozen=True)
class PlotData:
    model: Mixture  # in float64, on the CPU
    projection: Projection | None
    names: list[str]
    levels: dict[str, list[str]]
    rows: np.ndarray  # (n, d) in the input's columns, with missing cells filled in
    missing: np.ndarray  # (n, d)
    labels: np.ndarray  # (n,)
    certainty: np.ndarray  # (n,)
    n_given: int
    is_images: bool

    @classmethod
    @with_own_settings
    def of(cls, estimator: Any, X: Any) -> Self:
        fitted = fitted_part(estimator)
        if fitted.model.is_gated:  # pictures go by the overall shares
            X = split_off(X, None, fitted.schema.design)[0]
            fitted = replace(
                fitted, model=fitted.model.ungated(), schema=replace(fitted.schema, design=None)
            )
            estimator = fitted
        rows_of = getattr(estimator, "read", fitted.read)
        source = rows_of(X).replace(peers=Peers(), device=torch.device("cpu"))
        size = min(max(_MOST_CELLS // source.n_features, _FEWEST_ROWS), _MOST_ROWS)
        if source.n_rows == 0:
            raise InputError("X has 0 rows. Give at least one.")
        rows = draw(source, size, np.random.default_rng(0)).x.double().numpy()
        memberships = fitted.scorer(Source([rows])).each_row(Scorer.memberships)
        model = copy.deepcopy(fitted.model).to("cpu", torch.float64).requires_grad_(False)
        labels = memberships.argmax(1)
        names = fitted.schema.columns or source.columns
        return cls(
            model,
            fitted.projection,
            names or [f"x{index + 1}" for index in range(source.n_features)],
            fitted.schema.levels,
            _filled(model, rows),
            np.isnan(rows),
            np.where(labels == model.n_components, NOISE, labels),
            memberships.max(1),
            source.n_rows,
            fitted.schema.image_shape is not None,
        )

    @property
    def clusters(self) -> list[int]:
        return [*range(self.model.n_components), *[NOISE] * self.model.has_noise]

    @property
    def coordinates(self) -> np.ndarray:
        """The rows as the model sees them."""
        if self.projection is None:
            return self.rows
        mean, axes = (part.double().numpy() for part in self.projection)
        return (self.rows - mean) @ axes.T

    def is_imputed(self, columns: list[int] | slice = slice(None)) -> np.ndarray:
        return np.asarray(self.missing[:, columns].any(1))

    def positions(self, columns: Any, fewest: int, most: int) -> list[int]:
        """Check the user's choice of columns, given by name or position."""
        found = []
        for column in [columns] if isinstance(columns, str | Integral) else columns:
            if isinstance(column, str) and column in self.names:
                found.append(self.names.index(column))
            elif isinstance(column, Integral) and 0 <= int(column) < len(self.names):
                found.append(int(column))
            else:
                raise InputError(
                    f"There is no column {column!r}. Give a position from 0 to "
                    f"{len(self.names) - 1}, or a name such as {self.names[0]!r}."
                )
        if not fewest <= len(set(found)) == len(found) <= most:
            raise InputError(f"columns is {columns!r}. Give {fewest} to {most} different columns.")
        return found

    def is_near(self, values: np.ndarray) -> np.ndarray:
        """Which cells `(n, any)` lie about the clusters, unlike strays that would dwarf them."""
        found = np.unique(self.labels[self.labels != NOISE])
        groups = [values[self.labels == cluster] for cluster in found] or [values]
        ends = np.concatenate([np.quantile(group, [0.05, 0.95], axis=0) for group in groups])
        low, high = ends.min(0), ends.max(0)
        reach = np.where(high > low, 1.5 * (high - low), np.inf)
        return (values >= low - reach) & (values <= high + reach)

    def typical(self, values: np.ndarray) -> np.ndarray:
        """The rows `(n,)` to choose axes by: neither noise nor strays, unless most are."""
        kept = self.is_near(values).all(1) & (self.labels != NOISE)
        return kept if kept.mean() > 0.5 else np.ones_like(kept)

    def telling_columns(self, count: int) -> list[int]:
        """Columns that tell the clusters apart and do not just repeat one another."""
        kept = self.typical(self.rows)
        rest, chosen = standardized(self.rows[kept]), list[int]()
        explained = np.square(between_clusters(rest, self.labels[kept])).sum(0) + 1e-3
        for _ in range(min(count, len(self.names))):
            scores = (explained * rest.std(0)).round(9)
            scores[chosen] = -1
            chosen.append(int(scores.argmax()))
            column = rest[:, chosen[-1]]
            rest = rest - np.outer(column, column @ rest) / max(column @ column, 1e-12)
        return sorted(chosen)


def fitted_part(estimator: Any) -> Fitted:
    """A `Fitted`, or that of an estimator."""
    fitted = getattr(estimator, "fitted_", estimator)
    if not isinstance(fitted, Fitted):
        raise InputError(
            f"This {type(estimator).__name__} is not a fitted admix estimator. Call fit first; "
            "of a selection, give its .best."
        )
    return fitted


def spreads(x: np.ndarray) -> np.ndarray:
    """Standard deviations by column; infinite for a constant one, which division then drops."""
    return np.where(np.ptp(x, axis=0) > 0, x.std(0), np.inf)


def standardized(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(0)) / spreads(x)


def between_clusters(centered: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """B `(k, d)`, such that BᵀB is the covariance of the rows' cluster means."""
    members = [labels == cluster for cluster in np.unique(labels)]
    return np.array([centered[rows].mean(0) * np.sqrt(rows.mean()) for rows in members])


def _filled(model: Mixture, rows: np.ndarray) -> np.ndarray:
    if not np.isnan(rows).any():
        return rows
    x = torch.from_numpy(rows)
    try:
        return torch.cat([model.impute(part) for part in x.split(256)]).numpy()
    except InputError:  # the family scores incomplete rows, but cannot fill them
        return torch.where(x.isnan(), x.nanmean(0).nan_to_num(), x).numpy()
