"""Short Gaussian runs from many partitions: on a batch axis of tensors, or in compiled code."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from admix import kernels
from admix.data.problem import Problem
from admix.models.covariance import demands
from admix.models.gaussian import Gaussian
from admix.models.mixture import Mixture
from admix.passes.chunks import expect
from admix.passes.statistics import collect
from admix.solvers import compiled
from admix.solvers.runs import Runs, best_first
from admix.solvers.starts.merit import (
    TIE_MARGIN,
    Capacity,
    clearest_of_best,
    degenerate,
    entropy,
    merit,
)
from admix.solvers.starts.seeding import Prior, memberships

SETTLED = 1e-5


class GaussianRuns(Runs):
    """One run per partition of a problem whose rows are all in its sample."""

    capacity: Capacity
    partitions: Tensor  # `(runs, n)`, which they started from

    def standing(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The last E-step's objectives and masses `(runs, k)`, and what rests on a floor."""
        raise NotImplementedError

    def assigned(self) -> tuple[Tensor, np.ndarray]:
        """The runs' current partitions `(runs, n)`, and the entropies of their memberships."""
        raise NotImplementedError

    def copy_first_to(self, model: Mixture) -> None:
        """In the order of the first column, so that seeds that agree also agree on the numbers."""
        raise NotImplementedError

    def merits(self) -> np.ndarray:
        return merit(*self.standing(), self.capacity)

    def ranking(self) -> list[int]:
        """It passes over the runs that have met a better one."""
        merits = self.merits()
        order = np.array(best_first(merits, TIE_MARGIN))
        return list(order[~repeats(merits[order], self.standing()[1][order])].tolist())

    def settle(self) -> float:
        """Keep only the winner among ranked runs, and give its merit."""
        merits, winner = self.merits(), 0
        if len(merits) > 1:
            winner = clearest_of_best(merits, self.assigned()[1], self.capacity)
            self.select([winner])
        return float(merits[winner])


def repeats(merits: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Which runs have reached the same optimum as the one before them."""
    sizes, finite = np.sort(mass), np.maximum(merits, -1e300)
    alike = (abs(finite[1:] - finite[:-1]) < 0.01) & (abs(sizes[1:] - sizes[:-1]).max(1) < 0.3)
    return np.concatenate([[False], alike])


def gaussian_runs(
    problem: Problem,
    labels: Tensor,
    k: int,
    like: Gaussian,
    structure: str | None = None,
    prior: Prior = None,
) -> GaussianRuns:
    """Runs from partitions `(runs, n)`, with the options of `like`, but perhaps another structure."""
    rule, d = like.fused_m_step(), like.n_features
    assert rule is not None
    code, is_cholesky = structure or rule.structure, like.parameterization == "cholesky"
    if compiled.is_native(problem) and (structure or is_cholesky):
        count, needed = demands(code, k, d)
        rule, codes = rule._replace(prior=prior), [code] * len(labels)
        runs = kernels.CompiledGaussians(rule, codes, k, problem.profile.has_missing)
        return CompiledRuns(problem, labels, runs, Capacity(count + k * d, needed))
    options = like.options() | (
        {"covariance_type": code, "parameterization": "cholesky"} if structure else {}
    )
    return StackedRuns(
        problem,
        labels,
        Gaussian.for_data(k, problem.with_cells, batch=(len(labels),), **options),
        prior,
    )


class StackedRuns(GaussianRuns):
    """One tensor step moves them all, on any device."""

    @torch.no_grad()
    def __init__(
        self, problem: Problem, labels: Tensor, family: Gaussian, prior: Prior = None
    ) -> None:
        self.problem, self.rows, self.iterations, self.prior = problem, problem.sample, 0, prior
        self.partitions = labels
        k, self.family, self.capacity = family.n_components, family, Capacity.of(family)
        weighted = memberships(labels, k) * self.rows.weights()[:, None]
        self.family.start_from_moments(self.rows.x, weighted, prior)
        self.mass = weighted.sum(1)
        self.objective = self.mass.new_full((len(labels),), -torch.inf)
        self.model = Mixture(self.family)
        self.model.logits.data = (self.mass / len(self.rows.x)).clamp_min(1e-30).log()

    @torch.no_grad()
    def advance(self, until: float) -> None:
        """A run that has settled keeps its place on the axis, and its values."""
        moving = torch.ones_like(self.objective, dtype=torch.bool)
        for _ in range(int(until) - self.iterations):
            before = [tensor.clone() for tensor in self._tensors()]
            found = replace(collect(self.model, self.problem), prior=self.prior)
            objective = found.objective - self._penalty()
            self.model.update(found)
            gain, self.objective, self.mass = objective - self.objective, objective, found.mass
            for tensor, old in zip(self._tensors(), before, strict=True):
                tensor[~moving] = old[~moving]
            moving &= gain >= SETTLED * len(self.rows.x)
            if not moving.any():
                break
        self.iterations = int(until)

    def standing(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.objective.cpu().numpy(), self.mass.cpu().numpy(), degenerate(self.family)

    def select(self, order: Sequence[int]) -> None:
        self.partitions = self.partitions[order]
        for tensor in self._tensors():
            tensor.data = tensor.data[order]

    @torch.no_grad()
    def assigned(self) -> tuple[Tensor, np.ndarray]:
        scores = expect(self.family, self.rows.x, False).log_prob + self.model.log_weights[:, None]
        doubt = [entropy(own.softmax(1), self.rows.weights()) for own in scores]
        return scores.argmax(-1), np.array(doubt)

    def copy_first_to(self, model: Mixture) -> None:
        order = self.family.loc[0, :, 0].argsort(stable=True)
        state = {
            name: value[0, order] if value.shape[1] > 1 else value[0]
            for name, value in self.model.state_dict().items()
            if ".guard." not in name
        }
        model.load_state_dict(state, strict=False)

    def _tensors(self) -> list[Tensor]:
        covariance = self.family.covariance
        return [*self.model.parameters(), *covariance.buffers(), self.mass, self.objective]

    def _penalty(self) -> Tensor | float:
        if self.prior is None:
            return 0.0
        rows, covariance = self.prior
        return -self.family.scatter_log_prob(rows * covariance, self.mass.new_tensor(rows))


class CompiledRuns(GaussianRuns):
    """The same numbers, with each run on a core of its own, and no Python between iterations."""

    def __init__(
        self,
        problem: Problem,
        labels: Tensor,
        runs: kernels.CompiledFits,
        capacity: Capacity,
        stopping: kernels.Stopping = kernels.Stopping.SMALL_GAIN,
    ) -> None:
        self.stopping, self.partitions = stopping, labels
        self.rows, self.runs, self.capacity, self.iterations = problem.sample, runs, capacity, 0
        self.runs.start_from(labels)

    def advance(self, until: float) -> None:
        stop = kernels.Stop(self.stopping, int(until) - self.iterations, SETTLED)
        self.runs.advance(self.rows.x, self.rows.weight, stop)
        self.iterations = int(until)

    def standing(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.runs["objective"], self.runs.mass, self.runs.degenerate

    def select(self, order: Sequence[int]) -> None:
        self.partitions = self.partitions[order]
        self.runs.select(order)

    def assigned(self) -> tuple[Tensor, np.ndarray]:
        return self.runs.assign(self.rows.x, self.rows.weight), self.runs["entropy"]

    def copy_first_to(self, model: Mixture) -> None:
        raw = compiled.raw_parts(model)
        assert raw is not None
        self.runs.write(0, raw, in_order=True)
