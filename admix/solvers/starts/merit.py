"""How runs from different starts are compared."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from admix.models.family import Family
from admix.solvers.runs import COLLAPSE_COST, best_first

TIE_MARGIN = 1e-6


class Capacity(NamedTuple):
    """What a family's components can fit. The fields may be arrays, with a value per run."""

    n_parameters: Any  # of all the components
    rows_needed: Any  # by each

    @classmethod
    def of(cls, family: Family) -> "Capacity":
        return cls(sum(family.parameter_counts().values()), family.rows_per_component())


@torch.no_grad()
def degenerate(family: Family) -> np.ndarray:
    """Which components `(..., k)` rest on a floor."""
    marked = family.degenerate()
    return np.zeros(family.n_components, bool) if marked is None else marked.cpu().numpy()


def collapsed(sizes: np.ndarray, on_floor: np.ndarray, capacity: Capacity) -> np.ndarray:
    """Which components `(..., k)` rest on a floor, or on too few rows to be estimated."""
    return np.asarray(on_floor | (sizes < np.asarray(capacity.rows_needed)[..., None] + 0.5))


def merit(
    objective: Any, sizes: np.ndarray, on_floor: np.ndarray, capacity: Capacity
) -> np.ndarray:
    """The objective, less what components gain by fitting the accidents of their own few rows.

    A component with p parameters of its own, which m rows only just determine, is expected to
    overfit n rows by p n / (n - m - 1) nats, as in the corrected AIC. Only the excess over p
    differs between runs. `objective` is `(...)` and `sizes` `(..., k)`, both in rows.
    """
    needed = np.asarray(capacity.rows_needed)
    spare = np.maximum(sizes - needed[..., None] - 1, 1)
    overfit = capacity.n_parameters * (needed > 0) * (needed + 1) * (1 / spare).mean(-1)
    value = objective - overfit - COLLAPSE_COST * collapsed(sizes, on_floor, capacity).sum(-1)
    return np.where(np.isfinite(value), value, -np.inf)


def entropy(memberships: Tensor, weight: Tensor) -> float:
    return float(weight @ torch.special.entr(memberships.double()).sum(1))


def clearest_of_best(merits: np.ndarray, entropies: np.ndarray, capacity: Capacity) -> int:
    """The index of the winner among finalists.

    A maximised log-likelihood varies by chance with standard deviation sqrt(p / 2). Among fits that
    close to the best, the data cannot say which density is right, so clearer clusters count too.
    """
    chance = (capacity.n_parameters / 2) ** 0.5
    is_close = (merits >= merits.max() - chance) & np.isfinite(entropies)
    return best_first(np.where(is_close, merits - entropies, -np.inf), TIE_MARGIN)[0]
