"""Gaussian runs on a batch axis, so that one step moves them all."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admix.data.problem import Problem
from admix.models.assignment import POSTERIOR
from admix.models.gaussian import Gaussian
from admix.models.mixture import Mixture
from admix.passes.statistics import collect
from admix.solvers.em_step import maximize
from admix.solvers.runs import Runs
from admix.solvers.starts.merit import TIE_MARGIN, Entry, clearest_of_best, entropy, merit
from admix.solvers.starts.seeding import memberships

_SETTLED = 1e-5


class StackedRuns(Runs):
    """One run per partition `(runs, n)` of a problem whose rows are complete and all its sample."""

    tie_margin = TIE_MARGIN

    @torch.no_grad()
    def __init__(self, problem: Problem, labels: Tensor, k: int, **options: Any) -> None:
        self.problem, self.rows, self.iterations = problem, problem.sample, 0
        self.family = Gaussian.for_data(k, problem.profile, batch=(len(labels),), **options)
        weighted = memberships(labels, k) * self.rows.weights()[:, None]
        self.family.initialize(self.rows.x, weighted)
        self.mass = weighted.sum(1)
        self.objective = self.mass.new_full((len(labels),), -torch.inf)
        self.model = Mixture(self.family)
        self.model.logits.data = (self.mass / len(self.rows.x)).clamp_min(1e-30).log()

    @torch.no_grad()
    def advance(self, until: float) -> None:
        for _ in range(int(until) - self.iterations):
            found = collect(self.model, self.problem)
            maximize(self.model, self.problem, POSTERIOR, found)
            gain = (found.objective - self.objective).nan_to_num_(0)
            self.objective, self.mass = found.objective, found.mass
            if gain.max() < _SETTLED * len(self.rows.x):
                break
        self.iterations = int(until)

    @torch.no_grad()
    def merits(self) -> np.ndarray:
        return merit(self.objective, self.mass, self.family).cpu().numpy()

    def ranking(self) -> list[int]:
        """It passes over the runs that have met a better one."""
        order = np.array(super().ranking())
        merits, sizes = self.merits()[order], np.sort(self.mass.cpu().numpy()[order])
        with np.errstate(invalid="ignore"):
            alike = (abs(np.diff(merits)) < 0.01) & (abs(np.diff(sizes, axis=0)).max(1) < 0.3)
        return list(order[np.concatenate([[True], ~alike])].tolist())

    def select(self, order: Sequence[int]) -> None:
        for tensor in [*self.model.parameters(), *self.family.covariance.buffers()]:
            tensor.data = tensor.data[order]
        self.mass, self.objective = self.mass[order], self.objective[order]

    @torch.no_grad()
    def scores(self) -> Tensor:
        """log(weight * density) `(runs, n, k)`."""
        return self.family.log_prob(self.rows.x) + self.model.log_weights[:, None]

    def labels(self) -> Tensor:
        """The runs' current partitions `(runs, n)`."""
        return self.scores().argmax(-1)

    @torch.no_grad()
    def best(self) -> Entry:
        """The winner, which is then the only run left."""
        self.select(self.ranking())
        if len(self.mass) > 1:
            doubt = np.array(
                [entropy(own.softmax(1), self.rows.weights()) for own in self.scores()]
            )
            self.select([clearest_of_best(self.merits(), doubt, self.family)])
        # In the order of the first column, so that seeds that agree also agree on the numbers.
        order = self.family.loc[0, :, 0].argsort(stable=True)
        state = {
            name: value
            if ".guard." in name
            else value[0, order]
            if value.shape[1] > 1
            else value[0]
            for name, value in self.model.state_dict().items()
        }
        return Entry(float(self.merits()[0]), state)
