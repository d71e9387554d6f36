"""Gaussian mixture reduction by majorisation-minimisation (Zhang and Chen, Algorithm 1)."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import torch
from torch import Tensor

from admix.errors import InputError
from admix.models import Mixture
from admix.transport.costs import Cost, cost_named
from admix.transport.gaussians import Gaussians, join, unpack, unpack_all

_TIE = 1e-12
_SAME_OPTIMUM = 1e-9
_NEGLIGIBLE_WEIGHT = 1e-20
_OWN_STARTS = 10


@dataclass(frozen=True)
class Reduction:
    """What `reduce_mixture` found.

    Args:
        mixture: the reduced mixture.
        plan: the weight that each old component sends to each new one.
        history: the objective after each step.
        converged: whether it stopped before `max_iter`.

    Examples:
        >>> import admix
        >>> model = admix.Mixture.gaussian([0.5, 0.5], [[0.0], [2.0]], [[[1.0]], [[1.0]]])
        >>> admix.transport.reduce_mixture(model, 1).mixture.components.loc.tolist()
        [[1.0]]
    """

    mixture: Mixture
    plan: Tensor  # (m, k): the weight that each original component gives each new one
    history: list[float]  # the objective at the best start, and after each step from it
    converged: bool

    @property
    def objective(self) -> float:
        """The transport divergence from the original mixture to the reduced one."""
        return self.history[-1]


class _Run(NamedTuple):
    centers: Gaussians
    plan: Tensor
    history: list[float]
    converged: bool


def pool(mixtures: Sequence[Mixture], sizes: Sequence[float] | None = None) -> Mixture:
    """One mixture of all their components, each mixture weighted by its sample size."""
    shares, parts = unpack_all(mixtures, sizes)
    weights = torch.cat([share * part[0] for share, part in zip(shares, parts, strict=True)])
    return join([gaussians for _, gaussians in parts]).mixed(weights)


def barycenter(mixture: Mixture, cost: str = "kl") -> Mixture:
    """The one Gaussian with the least weighted cost from the components: "kl" or "w2"."""
    weights, source = unpack(mixture)
    center = cost_named(cost).barycenters(source, weights[:, None], source[:1])
    return center.mixed(weights.new_ones(1))


def reduce_mixture(
    mixture: Mixture,
    n_components: int,
    *,
    cost: str = "kl",
    starts: Sequence[Mixture] = (),
    tol: float = 1e-9,
    max_iter: int = 200,
) -> Reduction:
    """Approximate a Gaussian mixture by one with fewer components, in float64.

    Each step sends every component to its cheapest centre and moves the centres to their
    barycentres, until the objective falls by less than the share `tol`. The best run from
    `starts`, which may be of any order, is kept. Without any, ten are spread over the components.
    """
    weights, source = unpack(mixture)
    if not isinstance(n_components, Integral) or not 1 <= n_components <= len(source):
        raise InputError(
            f"Cannot reduce {len(source)} components to {n_components!r}. Ask for a whole number "
            f"from 1 to {len(source)}."
        )
    search = _Search(cost_named(cost), int(n_components), tol, max_iter)
    seeds = [search.resized(*unpack(start, mixture.n_features)) for start in starts]
    best = search.best(weights, source, seeds)
    return Reduction(best.centers.mixed(best.plan.sum(0)), *best[1:])


@dataclass(frozen=True)
class _Search:
    cost: Cost
    n_components: int
    tol: float
    max_iter: int

    def resized(self, weights: Tensor, start: Gaussians) -> Gaussians:
        """Exactly K centres. Missing ones begin as copies, which the first step reseeds."""
        if len(start) > self.n_components:
            return self.best(weights, start, []).centers
        return start[torch.arange(self.n_components) % len(start)]

    def best(self, weights: Tensor, source: Gaussians, seeds: list[Gaussians]) -> _Run:
        if not seeds:
            generator = torch.Generator().manual_seed(0)
            seeds = [self._spread(weights, source, generator) for _ in range(_OWN_STARTS)]
        runs = (self._descend(weights, source, centers) for centers in seeds)
        best = next(runs)
        for run in runs:
            # Starts reach one optimum in different orders, and rounding must not pick the order.
            if run.history[-1] < best.history[-1] * (1 - _SAME_OPTIMUM):
                best = run
        return best

    def _spread(self, weights: Tensor, source: Gaussians, generator: torch.Generator) -> Gaussians:
        """k-means++ among the components."""
        chosen: list[int] = []
        nearest, odds = torch.full_like(weights, torch.inf), weights
        for _ in range(self.n_components):
            chosen.append(int(torch.multinomial(odds.cpu(), 1, generator=generator)))
            nearest = nearest.minimum(self.cost.pairwise(source, source[chosen[-1:]])[:, 0])
            odds = weights * nearest if (weights * nearest).any() else weights
        return source[chosen]

    def _descend(self, weights: Tensor, source: Gaussians, centers: Gaussians) -> _Run:
        centers, plan, objective = self._assign(weights, source, centers)
        history = [objective]
        for _ in range(self.max_iter):
            centers = self.cost.barycenters(source, plan / plan.sum(0), centers)
            previous = plan
            centers, plan, objective = self._assign(weights, source, centers)
            history.append(objective)
            if plan.equal(previous) or history[-2] - objective <= self.tol * objective:
                return _Run(centers, plan, history, True)
        return _Run(centers, plan, history, False)

    def _assign(
        self, weights: Tensor, source: Gaussians, centers: Gaussians
    ) -> tuple[Gaussians, Tensor, float]:
        """The cheapest plan and its cost, after moving idle centres to where they save most."""
        cost = self.cost.pairwise(source, centers)
        movable = torch.ones(len(centers), dtype=torch.bool, device=cost.device)
        while True:
            least = cost.amin(1)
            cheapest = cost <= least[:, None] * (1 + _TIE)
            # A centre that only ties with earlier ones is idle too, or twins would never part.
            served = weights @ (cheapest & (cheapest.cumsum(1) == 1)).double()
            idle = ((served <= _NEGLIGIBLE_WEIGHT) & movable).nonzero()
            if len(idle) == 0:
                plan = weights[:, None] * cheapest / cheapest.sum(1, keepdim=True)
                return centers, plan, float(weights @ least)
            center = int(idle[0])
            burden = torch.where(weights > _NEGLIGIBLE_WEIGHT, weights * least, 0.0)
            seed = int((burden if burden.any() else weights).argmax())
            centers = join([centers[:center], source[[seed]], centers[center + 1 :]])
            cost[:, center] = self.cost.pairwise(source, source[[seed]])[:, 0]
            cost[seed, center], movable[center] = 0.0, False
