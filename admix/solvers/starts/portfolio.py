"""The default start: many first partitions, simple structures first, then a race."""

import contextlib
import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admix.data.problem import Problem
from admix.data.source import Rows
from admix.errors import FitError
from admix.models.assignment import POSTERIOR
from admix.models.family import Family
from admix.models.mixture import Mixture
from admix.passes.statistics import collect
from admix.solvers.em import EM
from admix.solvers.runs import Heat, Run, SeparateRuns, race
from admix.solvers.settings import Settings
from admix.solvers.starts.merit import TIE_MARGIN, Entry, clearest_of_best, entropy, merit
from admix.solvers.starts.partitions import (
    WardTree,
    bregman_k_means,
    distinct_partitions,
    k_means,
    views,
)
from admix.solvers.starts.seeding import initialize_from_partition
from admix.solvers.starts.split_merge import split_and_merge
from admix.solvers.starts.stacked import StackedRuns

_K_MEANS_RUNS = 3
_WIDEST_VIEWED_COUNTS = 256
_MOST_RUNS, _FEWEST_RUNS = 48, 3
# Multiply-adds that one iteration of all runs together may cost.
_WORK_PER_ITERATION = 1.2e9
_SIMPLE_ITERATIONS = 8
_HEATS = ((5, 10), (13, 3), (43, 3))
_MOVE_HEATS = ((8, 3), (38, 3))
_QUICK_HEATS = ((4, 2), (10, 2))
_SEQUENTIAL_HEATS = ((9, 2), (33, 2))
_MOVES, _MOVE_ROUNDS, _FEWEST_TO_MOVE = 6, 4, 4


class Portfolio:
    """Starts for any model of one problem. Partitions are kept, to serve the next model too."""

    def __init__(self, problem: Problem, attempt: int = 0) -> None:
        self.problem = problem
        self.purpose = f"portfolio {attempt}"
        self._first: dict[int, Tensor] = {}
        self._refined: dict[tuple[int, str], Tensor] = {}
        self._views: list[Tensor] = []
        self._trees: list[WardTree] = []

    def start(self, model: Mixture, settings: Settings, hints: Sequence[Tensor] = ()) -> None:
        """Give the model the best parameters found. `hints` are partitions `(n,)` to try as well."""
        family = model.components
        if self._races_as_is(model, settings):
            entry = self._race(family, self._share(self._candidates(family, hints)))
        else:
            entry = self._try_in_turn(model, settings, self._share(self._shortlist(family, hints)))
        cpu_entry = entry._replace(state={name: value.cpu() for name, value in entry.state.items()})
        entries = self.problem.source.peers.gather(cpu_entry)
        model.load_state_dict(max(entries, key=lambda entry: entry.merit).state)

    def quick_start(self, model: Mixture, settings: Settings, hints: Sequence[Tensor]) -> None:
        """Like `start`, from the hints and few other partitions: for screening many models."""
        family = model.components
        if self._races_as_is(model, settings):
            candidates = self._candidates(family, hints)[: len(hints) + _FEWEST_RUNS]
            runs = self._entered(family, candidates[: self._affordable(family)])
            entry = race(runs, _QUICK_HEATS).best()
        else:
            candidates = torch.stack(list(hints[:2])) if hints else self._shortlist(family, ())
            entry = self._try_in_turn(model, settings, candidates, ((2, 1),))
        model.load_state_dict(entry.state)

    @cached_property
    def _local(self) -> Problem:
        """The sample as a problem of its own, with weights that count rows."""
        rows = self.problem.sample
        return self.problem.on(rows._replace(weight=rows.weights() / rows.weights().mean()))

    @cached_property
    def _regular(self) -> Problem:
        """The same without gaps or known labels."""
        return self.problem.on(Rows(self.problem.filled_sample, self._local.sample.weight))

    def _races_as_is(self, model: Mixture, settings: Settings) -> bool:
        regular_rows = not self.problem.profile.has_missing and self.problem.sample.known is None
        is_fused = model.components.fused_m_step() is not None
        plain_model = is_fused and not (model.frozen or model.has_noise)
        return regular_rows and plain_model and settings.assignment() == POSTERIOR

    def _share(self, partitions: Tensor) -> Tensor:
        """This process's part of the candidates."""
        peers = self.problem.source.peers
        return partitions[peers.rank % len(partitions) :: peers.size]

    def _affordable(self, family: Family) -> int:
        n, d = self.problem.sample.x.shape
        structure = family.covariance_structure()
        is_diagonal = structure is not None and structure.diagonal
        work = family.n_components * (
            n * (4 * d + 50) if is_diagonal else n * (d * d + 50) + 10 * d**3
        )
        return max(min(int(_WORK_PER_ITERATION / work), _MOST_RUNS), _FEWEST_RUNS)

    def _first_partitions(self, family: Family) -> Tensor:
        """k-means and Ward on each view, with each view's best k-means first."""
        k, weight = family.n_components, self.problem.sample.weights()
        if k not in self._first:
            if not self._views:
                self._views = views(family.start_features(self.problem.filled_sample), weight)
                rng = self.problem.rng(f"{self.purpose} trees")
                self._trees = [WardTree(view, rng) for view in self._views]
            rng = self.problem.rng(f"{self.purpose} {k}")
            found = [k_means(view, weight, k, _K_MEANS_RUNS, rng) for view in self._views]
            by_rank = torch.stack(found, 1).flatten(0, 1)
            cuts = [tree.cut(k) for tree in self._trees]
            leading = len(self._views)
            ordered = torch.cat([by_rank[:leading], *cuts, by_rank[leading:]])
            self._first[k] = distinct_partitions(ordered, k)
        return self._first[k]

    def _after(self, structure: str, family: Family) -> Tensor:
        """The first partitions as a simpler structure leaves them, best first."""
        k = family.n_components
        if (k, structure) not in self._refined:
            first = self._first_partitions(family)
            runs = StackedRuns(self._regular, first, k, covariance_type=structure)
            self._refined[k, structure] = race(runs, [(_SIMPLE_ITERATIONS, len(first))]).labels()
        return self._refined[k, structure]

    def _candidates(self, family: Family, hints: Sequence[Tensor]) -> Tensor:
        runs = self._affordable(family)
        groups = [self._after("VVI", family), self._first_partitions(family)]
        n, d = self.problem.filled_sample.shape
        # A shared matrix costs as much as the real thing, and needs rows to spare.
        if runs >= _MOST_RUNS // 2 and 1 < d < min(n / 2, 100):
            groups.insert(0, self._after("VEE", family))
        mixed = [group[i] for i in range(_MOST_RUNS) for group in groups if i < len(group)]
        return distinct_partitions(torch.stack([*hints, *mixed]), family.n_components)[:runs]

    def _entered(self, family: Family, partitions: Tensor) -> StackedRuns:
        shared = ("covariance_type", "parameterization", "reg_covar")
        options: dict[str, Any] = {n: v for n, v in family.options().items() if n in shared}
        return StackedRuns(self._regular, partitions, family.n_components, **options)

    def _race(self, family: Family, partitions: Tensor) -> Entry:
        runs = race(self._entered(family, partitions), _HEATS)
        best, k = runs.best(), family.n_components
        moves = min(_MOVES, self._affordable(family))
        for _ in range(_MOVE_ROUNDS if k >= _FEWEST_TO_MOVE and moves > _FEWEST_RUNS else 0):
            moved = split_and_merge(self._views[0], runs.scores()[0], moves)
            runs = race(self._entered(family, distinct_partitions(moved, k)), _MOVE_HEATS)
            if (entry := runs.best()).merit < best.merit + 1:
                break
            best = entry
        return best

    def _shortlist(self, family: Family, hints: Sequence[Tensor]) -> Tensor:
        """A few unlike partitions, for models that must be tried one at a time."""
        k = family.n_components
        features = family.start_features(self.problem.filled_sample).double()
        if family.divergence(features[:1], features[:1]) is not None:
            weight, rng = self.problem.sample.weights(), self.problem.rng(f"{self.purpose} {k}")
            leaders = bregman_k_means(features, weight, k, 4, rng, family.divergence)  # type: ignore[arg-type]
        elif family.covariance_structure() is not None:
            leaders = race(self._entered(family, self._candidates(family, ())), _HEATS[:2]).labels()
        else:
            leaders = self._after("VVI", family)[:2]
        # Euclidean views of thousands of word counts cost much and say little.
        is_wide = family.accepts_sparse and family.n_features > _WIDEST_VIEWED_COUNTS
        first = leaders[:0] if is_wide else self._first_partitions(family)[: len(self._views)]
        return distinct_partitions(torch.stack([*hints, *leaders, *first]), k)

    def _try_in_turn(
        self,
        model: Mixture,
        settings: Settings,
        partitions: Tensor,
        heats: Sequence[Heat] = _SEQUENTIAL_HEATS,
    ) -> Entry:
        local, assignment = self._local, settings.assignment()
        brief = Settings(temperatures=(assignment.temperature,), regularizer=assignment.regularizer)

        def started(labels: Tensor) -> Run:
            run = Run(model=copy.deepcopy(model))
            initialize_from_partition(run.model, local.sample, labels)
            return run

        def carry_on(run: Run, iterations: int | None) -> None:
            run.merit = -torch.inf
            with contextlib.suppress(FitError):
                if (
                    EM().solve(run.model, local, replace(brief, max_iter=iterations)).reason
                    == "interrupted"
                ):
                    raise KeyboardInterrupt
                found = collect(run.model, local, assignment)
                with torch.no_grad():
                    run.merit = float(merit(found.objective, found.mass, run.model.components))

        finalists = race(SeparateRuns(map(started, partitions), carry_on, TIE_MARGIN), heats)
        with torch.no_grad():
            x, weight = local.sample.x, local.sample.weights()
            doubt = [entropy(run.model.responsibilities(x), weight) for run in finalists.runs]
        winner = finalists.runs[
            clearest_of_best(finalists.merits(), np.array(doubt), model.components)
        ]
        return Entry(winner.merit, winner.model.state_dict())
