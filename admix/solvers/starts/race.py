"""Short EM runs from many partitions, side by side, of which only the best go on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from admix import kernels
from admix.models.elliptical import Elliptical
from admix.models.family import Family
from admix.models.gaussian import Gaussian
from admix.models.statistics import Statistics
from admix.solvers.problem import Problem
from admix.solvers.starts.seeding import memberships

# Ranks any sound run above any collapsed one, and collapsed ones by how many components are.
_COLLAPSE_COST = 1e6
_SETTLED = 1e-5


class Entry(NamedTuple):
    """A finished run: its merit and the mixture's `state_dict`."""

    merit: float
    state: dict[str, Tensor]


def collapsed(sizes: Tensor, family: Family) -> Tensor:
    """Which components `(..., k)` rest on a floor, or on too few rows to be estimated."""
    too_few = sizes < _rows_needed(family) + 0.5
    degenerate = family.degenerate()
    return too_few if degenerate is None else too_few | degenerate


def _rows_needed(family: Family) -> int:
    return family.covariance.rows_needed if isinstance(family, Elliptical) else 0


def merit(objective: Tensor, sizes: Tensor, family: Family) -> Tensor:
    """The objective, less what components gain by fitting the accidents of their own few rows.

    A component with p parameters of its own, which m rows only just determine, is expected to
    overfit n rows by p n / (n - m - 1) nats, as in the corrected AIC. Only the excess over p
    differs between runs. `objective` is `(...)` and `sizes` `(..., k)`, both in rows.
    """
    needed = _rows_needed(family)
    own = sum(family.parameter_counts().values()) / family.n_components
    spare = sizes - needed - 1
    overfit = own * (needed + 1) / spare.clamp_min(1) if needed else torch.zeros_like(sizes)
    cost = overfit.sum(-1) + _COLLAPSE_COST * collapsed(sizes, family).sum(-1)
    return (objective - cost).nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def first_of_equals(merits: Tensor) -> Tensor:
    """Runs that reach one optimum differ by rounding, which must not decide their numbering."""
    return merits - 1e-6 * torch.arange(len(merits), dtype=merits.dtype, device=merits.device)


def entropy(memberships: Tensor, weight: Tensor) -> Tensor:
    return weight @ torch.special.entr(memberships.double()).sum(1)


def clearest_of_best(merits: Tensor, entropies: Tensor, family: Family) -> Tensor:
    """The index of the winner among finalists.

    A maximised log-likelihood varies by chance with standard deviation sqrt(p / 2). Among fits that
    close to the best, the data cannot say which density is right, so clearer clusters count too.
    """
    chance = (sum(family.parameter_counts().values()) / 2) ** 0.5
    scores = first_of_equals(merits - entropies).nan_to_num(-torch.inf)
    return scores.masked_fill(merits < merits.max() - chance, -torch.inf).argmax()


class GaussianRace:
    """Gaussian mixtures on a batch axis, one per partition `(runs, n)` of the problem's sample."""

    @torch.no_grad()
    def __init__(self, problem: Problem, x: Tensor, labels: Tensor, k: int, **options: Any) -> None:
        self.x, self.backend = x, problem.backend
        self.weight = problem.sample.weights() / problem.sample.weights().mean()
        self.family = Gaussian.for_data(k, problem.profile, batch=(len(labels),), **options)
        weighted = memberships(labels, k) * self.weight[:, None]
        self.family.initialize(x, weighted)
        self.mass = weighted.sum(1)
        self.objective = self.mass.new_full((len(labels),), -torch.inf)

    @torch.no_grad()
    def advance(self, iterations: int) -> "GaussianRace":
        """Run EM for so long, or until every run has settled."""
        family = self.family
        for _ in range(iterations):
            found = kernels.accumulate(
                self.x, self.weight, self._components(), backend=self.backend
            )
            sums = family.sums_from(found)
            family.update(
                Statistics(found.objective, found.objective, found.mass, sums, family.anchor())
            )
            gain = (found.objective - self.objective).nan_to_num_(0)
            self.objective, self.mass = found.objective, found.mass
            if gain.max() < _SETTLED * len(self.x):
                break
        return self

    @torch.no_grad()
    def keep(self, count: int) -> "GaussianRace":
        """Keep the best runs, best first, passing over those that have met a better one."""
        merits = self.merits()
        order = first_of_equals(merits).argsort(descending=True)
        sizes = self.mass[order].sort(1).values
        alike = (merits[order].diff().abs() < 0.01) & (sizes.diff(dim=0).abs().amax(1) < 0.3)
        order = order[torch.cat([alike.new_zeros(1), alike]).logical_not()][:count]
        self._select(order)
        return self

    def run(self, heats: Sequence[tuple[int, int]]) -> "GaussianRace":
        """Each heat gives a number of iterations, and how many runs go on after them."""
        for iterations, going_on in heats:
            self.advance(iterations).keep(going_on)
        return self

    @torch.no_grad()
    def scores(self) -> Tensor:
        """log(weight * density) `(n, k)` in the first run."""
        return kernels.component_log_prob(self.x, self._components())[0] + self._log_weights()[0]

    @torch.no_grad()
    def merits(self) -> Tensor:
        return merit(self.objective, self.mass, self.family)

    @torch.no_grad()
    def labels(self) -> Tensor:
        """The runs' current partitions `(runs, n)`."""
        return torch.stack([kernels.labels(self.x, run) for run in self._each()]).clamp_(min=0)

    @torch.no_grad()
    def best(self) -> Entry:
        """The winner, which is then the only run left."""
        self.keep(len(self.mass))
        merits = self.merits()
        if len(merits) > 1:
            shares = (kernels.responsibilities(self.x, run) for run in self._each())
            doubt = torch.stack([entropy(own, self.weight) for own in shares])
            self._select(clearest_of_best(merits, doubt, self.family)[None])
        # In the order of the first column, so that seeds that agree also agree on the numbers.
        order = self.family.loc[0, :, 0].argsort(stable=True)
        state = {"logits": self._log_weights()[0, order]}
        for name, value in self.family.state_dict().items():
            if not name.startswith("guard."):
                value = value[0, order] if value.shape[1] > 1 else value[0]
            state[f"components.{name}"] = value
        return Entry(float(self.merits()[0]), state)

    def _select(self, runs: Tensor) -> None:
        covariance = self.family.covariance
        for tensor in [self.family.loc, *covariance.parameters(), *covariance.buffers()]:
            tensor.data = tensor.data[runs]
        self.mass, self.objective = self.mass[runs], self.objective[runs]

    def _each(self) -> list[kernels.Components]:
        covariance = self.family.covariance
        runs = zip(self._log_weights(), self.family.loc, covariance.scale(), strict=True)
        return [kernels.Components(*run, covariance.diagonal) for run in runs]

    def _log_weights(self) -> Tensor:
        return (self.mass / len(self.x)).clamp_min(1e-30).log()

    def _components(self) -> kernels.Components:
        return self.family.fused(self._log_weights())
