"""Transport divergences: the cheapest way to move one mixture's weights onto another's."""

from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from admix.errors import FitError, InputError
from admix.models import Mixture
from admix.transport.costs import cost_named, parameter_distance
from admix.transport.gaussians import Gaussians, join, unpack_all

_Weighted = tuple[Tensor, Gaussians]
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
# The solver gives up on costs that span more than this; such routes are avoided all the same.
_COST_RANGE = 1e9


def transport_divergence(source: Mixture, target: Mixture, cost: str = "kl") -> float:
    """min Σ π_ij cost(source_i, target_j), over plans π whose margins are the two sets of weights.

    `cost` is "kl", or "w2" for the squared 2-Wasserstein distance.
    """
    first, second = unpack_all([source, target], None)[1]
    return float(_divergences([first], second, cost_named(cost).pairwise)[0])


def w1_distance(source: Mixture, target: Mixture) -> float:
    """Zhang and Chen's metric: transport at the cost |μa - μb| + |Σa^½ - Σb^½|."""
    first, second = unpack_all([source, target], None)[1]
    return float(_divergences([first], second, parameter_distance)[0])


def median_mixture(
    mixtures: Sequence[Mixture],
    sizes: Sequence[float] | None = None,
    *,
    n_components: int | None = None,
    cost: str = "kl",
) -> Mixture:
    """The one of `mixtures` with the least size-weighted divergence from them all.

    With `n_components`, only mixtures of that order can be chosen.
    """
    shares, parts = unpack_all(mixtures, sizes)
    pairwise = cost_named(cost).pairwise
    totals = {
        index: float(shares.cpu().numpy() @ _divergences(parts, part, pairwise))
        for index, part in enumerate(parts)
        if n_components in (None, len(part[1]))
    }
    if not totals:
        orders = ", ".join(map(str, sorted({len(part[1]) for part in parts})))
        raise InputError(
            f"The median is one of the local fits, and these have {orders} components, not "
            f"{n_components}. Ask for one of those numbers, or use the method 'gmr'."
        )
    return mixtures[min(totals, key=totals.__getitem__)]


def _divergences(
    sources: Sequence[_Weighted],
    target: _Weighted,
    pairwise: Callable[[Gaussians, Gaussians], Tensor],
) -> np.ndarray:
    """From each source to the target, as one linear programme, since a call costs more than a plan."""
    from scipy import sparse
    from scipy.optimize import linprog

    cost = pairwise(join([gaussians for _, gaussians in sources]), target[1]).cpu().numpy()
    supply = np.concatenate([weights.cpu().numpy() for weights, _ in sources])
    demand = target[0].cpu().numpy()
    owner = np.repeat(np.arange(len(sources)), [len(weights) for weights, _ in sources])
    membership = sparse.coo_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))
    # The largest demand follows from the others, and stating it would only add rounding.
    stated = np.delete(np.eye(len(demand)), demand.argmax(), axis=0)
    leaving = sparse.kron(sparse.eye(len(supply)), np.ones((1, len(demand))))
    arriving = sparse.kron(membership, sparse.coo_array(stated))
    unit = np.quantile(cost[cost > 0], 0.25) if cost.any() else 1.0
    solution = linprog(
        (cost / unit).clip(max=_COST_RANGE).ravel(),
        A_eq=sparse.vstack([leaving, arriving]),
        b_eq=np.concatenate([supply, np.tile(stated @ demand, len(sources))]),
        options={**_TOLERANCES, "presolve": False},
    )
    if not solution.success:
        raise FitError(f"No transport plan was found: {solution.message}")
    return np.bincount(owner, (solution.x.reshape(cost.shape).clip(min=0) * cost).sum(1))
