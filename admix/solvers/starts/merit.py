"""How runs from different starts are compared."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from admix.models.family import Family
from admix.solvers.runs import COLLAPSE_COST, best_first

TIE_MARGIN = 1e-6


class Entry(NamedTuple):
    """A finished run: its merit and the mixture's `state_dict`."""

    merit: float
    state: dict[str, Tensor]


def collapsed(sizes: Tensor, family: Family) -> Tensor:
    """Which components `(..., k)` rest on a floor, or on too few rows to be estimated."""
    too_few = sizes < family.rows_per_component() + 0.5
    degenerate = family.degenerate()
    return too_few if degenerate is None else too_few | degenerate


def merit(objective: Tensor, sizes: Tensor, family: Family) -> Tensor:
    """The objective, less what components gain by fitting the accidents of their own few rows.

    A component with p parameters of its own, which m rows only just determine, is expected to
    overfit n rows by p n / (n - m - 1) nats, as in the corrected AIC. Only the excess over p
    differs between runs. `objective` is `(...)` and `sizes` `(..., k)`, both in rows.
    """
    needed = family.rows_per_component()
    own = sum(family.parameter_counts().values()) / family.n_components
    spare = sizes - needed - 1
    overfit = own * (needed + 1) / spare.clamp_min(1) if needed else torch.zeros_like(sizes)
    cost = overfit.sum(-1) + COLLAPSE_COST * collapsed(sizes, family).sum(-1)
    return (objective - cost).nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def entropy(memberships: Tensor, weight: Tensor) -> float:
    return float(weight @ torch.special.entr(memberships.double()).sum(1))


def clearest_of_best(merits: np.ndarray, entropies: np.ndarray, family: Family) -> int:
    """The index of the winner among finalists.

    A maximised log-likelihood varies by chance with standard deviation sqrt(p / 2). Among fits that
    close to the best, the data cannot say which density is right, so clearer clusters count too.
    """
    chance = (sum(family.parameter_counts().values()) / 2) ** 0.5
    is_close = (merits >= merits.max() - chance) & np.isfinite(entropies)
    return best_first(np.where(is_close, merits - entropies, -np.inf), TIE_MARGIN)[0]
