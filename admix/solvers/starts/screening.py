"""Brief compiled fits of many covariance structures at once, for a search to choose among."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from admix import kernels
from admix.data.problem import Problem
from admix.data.source import Rows
from admix.models.covariance import demands
from admix.solvers.runs import best_first, race
from admix.solvers.starts.gaussian_runs import CompiledRuns, repeats
from admix.solvers.starts.merit import TIE_MARGIN, Capacity, collapsed
from admix.solvers.stopping import default_tolerance

_HEATS = ((4, 2), (10, 1))
# A run is hopeless if it would still trail after gaining its last heat's gain so many times over,
# and these nats besides.
_HOPED_REPEATS, _HOPED_NATS = 6.0, 10.0


class Screened(NamedTuple):
    log_likelihood: float
    certainty: float  # the labels' log posterior
    n_parameters: int
    mpkl: float
    is_collapsed: bool
    labels: Tensor  # of the problem's sample


class _Contest(CompiledRuns):
    """Every structure from every partition. Runs compete only within their structure."""

    def __init__(
        self, local: Problem, partitions: Tensor, rule: kernels.MStep, codes: Sequence[str], k: int
    ) -> None:
        self.entrant = np.repeat(np.arange(len(codes)), len(partitions))
        d = local.source.n_features
        counts, needed = np.array([demands(code, k, d) for code in codes]).T[:, self.entrant]
        labels, structures = (
            partitions.repeat(len(codes), 1),
            [code for code in codes for _ in partitions],
        )
        runs = kernels.CompiledGaussians(rule, structures, k, local.profile.has_missing)
        super().__init__(local, labels, runs, Capacity(counts + k * d, needed))
        self.before = np.zeros(len(labels))

    def advance(self, until: float) -> None:
        self.before = self.runs["objective"].copy()
        super().advance(until)

    def survivors(self, count: int) -> list[int]:
        merits = self.merits()
        order = np.array(best_first(merits, TIE_MARGIN))
        order = order[self.entrant[order].argsort(kind="stable")]
        is_first = np.diff(self.entrant[order], prepend=-1) > 0
        order = order[is_first | ~repeats(merits[order], self.runs.mass[order])]
        place = np.arange(len(order)) - self.entrant[order].searchsorted(self.entrant[order])
        return list(order[place < count].tolist())

    def select(self, order: Sequence[int]) -> None:
        super().select(order)
        self.entrant, self.before = self.entrant[order], self.before[order]
        self.capacity = Capacity(*(part[order] for part in self.capacity))


class Screen:
    """Races on `local`, the problem's sample, then finishes on `rows` what may yet lead.

    `price` is the nats that a parameter must gain. Without one, every run is finished.
    """

    def __init__(
        self, problem: Problem, local: Problem, rows: Rows, rule: kernels.MStep, price: float | None
    ) -> None:
        self.problem, self.local, self.rows, self.rule, self.price = (
            problem,
            local,
            rows,
            rule,
            price,
        )
        self.lead = -np.inf

    def __call__(
        self, codes: Sequence[str], k: int, partitions: Tensor, iterations: int
    ) -> list[Screened]:
        contest = race(_Contest(self.local, partitions, self.rule, codes, k), _HEATS)
        runs, counts = contest.runs, contest.capacity.n_parameters + k - 1
        tol = default_tolerance(int(counts.min()), self.problem)
        stop = kernels.Stop(kernels.Stopping.ACCELERATED, iterations, tol)
        runs.advance(self.rows.x, self.rows.weight, stop, only=self._hopeful(contest, counts))
        labels = contest.assigned()[0]
        runs.score(self.rows.x, self.rows.weight)
        fallen = self._collapsed(contest, self.problem.profile.total_weight)
        figures = (runs["objective"], runs["certainty"], counts, runs["mpkl"], fallen)
        return [
            Screened(*row) for row in zip(*(part.tolist() for part in figures), labels, strict=True)
        ]

    def _hopeful(self, contest: _Contest, counts: np.ndarray) -> np.ndarray | None:
        if self.price is None:
            return None
        sampled, now = len(self.local.sample.x), contest.runs["objective"]
        scale = self.problem.profile.total_weight / sampled
        with np.errstate(invalid="ignore"):
            value = scale * now - self.price * counts
            hope = value + scale * _HOPED_REPEATS * abs(now - contest.before) + _HOPED_NATS
            is_sound = np.isfinite(value) & ~self._collapsed(contest, sampled)
        self.lead = max([self.lead, *value[is_sound]])
        return np.flatnonzero(hope >= self.lead)

    def _collapsed(self, contest: _Contest, total: float) -> np.ndarray:
        sizes = contest.runs.mass * (self.problem.n_distinct / total)
        return np.asarray(collapsed(sizes, contest.runs.degenerate, contest.capacity).any(1))
