"""The default start: many first partitions, simple structures first, then a race."""

import threading
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from admix import kernels
from admix.data.problem import Problem
from admix.data.source import Rows
from admix.models.family import Family
from admix.models.gaussian import Gaussian
from admix.models.mixture import Mixture
from admix.solvers import compiled
from admix.solvers.runs import Heat, best_first, race
from admix.solvers.settings import Settings
from admix.solvers.starts.climb import Leg
from admix.solvers.starts.gaussian_runs import SETTLED, CompiledRuns, GaussianRuns, gaussian_runs
from admix.solvers.starts.in_turn import best_in_turn, started_copy
from admix.solvers.starts.merit import TIE_MARGIN, Capacity
from admix.solvers.starts.partitions import (
    WardTrees,
    bregman_k_means,
    distinct_partitions,
    k_means,
    views,
)
from admix.solvers.starts.seeding import Prior, initialize_from_partition
from admix.solvers.starts.split_merge import split_and_merge, with_one_more, with_swaps

_GAUSSIAN_OPTIONS = ("covariance_type", "parameterization", "reg_covar", "cells")
_K_MEANS_RUNS, _MANY = 3, 100
_WIDEST_VIEWED_COUNTS = 256
_MOST_RUNS, _FEWEST_RUNS = 48, 3
# Multiply-adds that one iteration of all runs together may cost.
_WORK_PER_ITERATION = 1.2e9
_SIMPLE_ITERATIONS = 8
_HEATS = ((5, 10), (13, 3), (43, 3))
_MOVE_HEATS = ((8, 3), (38, 3))
QUICK_HEATS = ((4, 2), (10, 2))
_SEQUENTIAL_HEATS = ((9, 2), (33, 2))
_DISCRETE_RUNS, _DISCRETE_HEATS = 48, ((25, 16), (75, 5), (300, 1))
_MOVES, _MOVE_ROUNDS, _FEWEST_TO_MOVE = 6, 4, 4


class Portfolio:
    """Starts for any model of one problem. Partitions are kept, to serve the next model too."""

    def __init__(self, problem: Problem, attempt: int = 0) -> None:
        self.problem = problem
        self.purpose = f"portfolio {attempt}"
        self._first: dict[int, Tensor] = {}
        self._refined: dict[tuple[int, str, str], Tensor] = {}
        self._simple: dict[str, Gaussian] = {}
        self._views: list[Tensor] = []
        self._climbs: dict[str, list[Leg]] = {}
        self._filling = threading.RLock()  # fits on other threads share what is kept here

    def start(self, model: Mixture, settings: Settings, hints: Sequence[Tensor] = ()) -> None:
        """Give the model the best parameters found. `hints` are partitions `(n,)` to try as well."""
        family, peers = model.components, self.problem.source.peers
        self.climb(model).clear()
        if compiled.plain_m_step(model, self.problem, settings) is not None:
            found = self._race(
                model, self._share(self._candidates(family, family.n_components, hints)), settings
            )
        elif (like := compiled.plain_discrete(model, self.problem, settings)) is not None:
            found = self._race_discrete(model, like, hints, _DISCRETE_RUNS)
        else:
            found = self._try_in_turn(model, settings, self._share(self._shortlist(family, hints)))
        if peers.size > 1:
            entries = peers.gather((found, {n: v.cpu() for n, v in model.state_dict().items()}))
            model.load_state_dict(max(entries, key=lambda entry: entry[0])[1])

    def quick_start(self, model: Mixture, settings: Settings, hints: Sequence[Tensor]) -> None:
        """Like `start`, from the hints and few other partitions: for screening many models."""
        family = model.components
        if compiled.plain_m_step(model, self.problem, settings) is not None:
            prior = settings.starting_prior(model, self.problem.source)
            runs = race(
                self._entered(
                    family,
                    self.few_candidates(family, family.n_components, hints),
                    self.unlabelled,
                    prior,
                ),
                QUICK_HEATS,
            )
            runs.settle()
            runs.copy_first_to(model)
        elif (like := compiled.plain_discrete(model, self.problem, settings)) is not None:
            self._race_discrete(model, like, hints, _DISCRETE_RUNS // 4)
        else:
            candidates = torch.stack(list(hints[:2])) if hints else self._shortlist(family, ())
            self._try_in_turn(model, settings, candidates, ((2, 1),))

    def climb(self, model: Mixture) -> list[Leg]:
        """The runs that led in turn, in the last start of such a model."""
        return self._climbs.setdefault(f"{model.n_components} {model.components.options()}", [])

    def few_candidates(self, family: Family, k: int, hints: Sequence[Tensor]) -> Tensor:
        """For `k` components of the family's kind, however many it has itself."""
        if k == 1:
            return self.problem.sample.x.new_zeros(1, len(self.problem.sample.x), dtype=torch.int64)
        return self._candidates(family, k, hints, len(hints) + _FEWEST_RUNS)

    def with_one_more(self, labels: Tensor, k: int) -> list[Tensor]:
        """A hint for `k` + 1 components from a partition into `k`, once there are views to cut in."""
        return [with_one_more(view, labels, k) for view in self._views[:1]]

    @cached_property
    def _local(self) -> Problem:
        """The sample as a problem of its own, with weights that count rows."""
        rows = self.problem.sample
        return self.problem.on(rows._replace(weight=rows.weights() / rows.weights().mean()))

    @cached_property
    def regular(self) -> Problem:
        """The same without gaps or known labels."""
        return self.problem.on(Rows(self.problem.filled_sample, self._local.sample.weight))

    @cached_property
    def unlabelled(self) -> Problem:
        """With its gaps, which compiled runs take."""
        return self._local if self.problem.profile.has_missing else self.regular

    def _share(self, partitions: Tensor) -> Tensor:
        """This process's part of the candidates."""
        peers = self.problem.source.peers
        return partitions[peers.rank % len(partitions) :: peers.size]

    def _affordable(self, family: Family, k: int) -> int:
        (n, d), structure = self.problem.sample.x.shape, family.covariance_structure()
        is_diagonal = structure is not None and structure.diagonal
        work = k * (n * (4 * d + 50) if is_diagonal else n * (d * d + 50) + 10 * d**3)
        return max(min(int(_WORK_PER_ITERATION / work), _MOST_RUNS), _FEWEST_RUNS)

    def _first_partitions(self, family: Family, k: int) -> Tensor:
        """k-means and Ward on each view, with each view's best k-means first."""
        weight = self.problem.sample.weights()
        with self._filling:
            if not self._views:
                self._views = views(family.start_features(self.problem.filled_sample), weight)
            rng = self.problem.rng(f"{self.purpose} {k}")
            if k not in self._first and k >= _MANY:
                # Every start leaves some of so many clusters wrong, so one mended beats several.
                view = self._views[0]
                self._first[k] = distinct_partitions(
                    with_swaps(view, k_means(view, weight, k, 2, rng, 4)[0], k)[None], k
                )
            if k not in self._first:
                found = [k_means(view, weight, k, _K_MEANS_RUNS, rng) for view in self._views]
                by_rank, leading = torch.stack(found, 1).flatten(0, 1), len(self._views)
                ordered = torch.cat([by_rank[:leading], self._trees.cut(k), by_rank[leading:]])
                self._first[k] = distinct_partitions(ordered, k)
        return self._first[k]

    @cached_property
    def _trees(self) -> WardTrees:
        return WardTrees(self._views, self.problem.rng(f"{self.purpose} trees"))

    def _after(self, structure: str, family: Family, k: int) -> Tensor:
        """The first partitions as a simpler structure leaves them, best first."""
        cells = family.options().get("cells")
        with self._filling:
            if (kind := repr(cells)) not in self._simple:
                self._simple[kind] = Gaussian.for_data(
                    1, self.problem.with_cells, covariance_type="VVI", cells=cells
                )
            if (key := (k, structure, kind)) not in self._refined:
                first = self._first_partitions(family, k)
                runs = gaussian_runs(self.regular, first, k, self._simple[kind], structure)
                self._refined[key] = race(runs, [(_SIMPLE_ITERATIONS, len(first))]).assigned()[0]
        return self._refined[key]

    def _candidates(
        self, family: Family, k: int, hints: Sequence[Tensor], most: int = _MOST_RUNS
    ) -> Tensor:
        runs, (n, d) = self._affordable(family, k), self.problem.sample.x.shape
        groups = [self._after("VVI", family, k), self._first_partitions(family, k)]
        # A shared matrix costs as much as the real thing, and needs rows to spare.
        if runs >= _MOST_RUNS // 2 and 1 < d < min(n / 2, 100):
            groups.insert(0, self._after("VEE", family, k))
        mixed = [group[i] for i in range(most) for group in groups if i < group.shape[0]]
        return distinct_partitions(torch.stack([*hints, *mixed]), k)[: min(runs, most)]

    def _entered(
        self, family: Family, partitions: Tensor, local: Problem, prior: Prior = None
    ) -> GaussianRuns:
        """Runs of this family if it is a free Gaussian, and otherwise of one with its structure."""
        if not isinstance(family, Gaussian) or family.fused_m_step() is None:
            options = {n: v for n, v in family.options().items() if n in _GAUSSIAN_OPTIONS}
            family = Gaussian.for_data(family.n_components, self.problem.with_cells, **options)
        return gaussian_runs(local, partitions, family.n_components, family, prior=prior)

    def _race(self, model: Mixture, partitions: Tensor, settings: Settings) -> float:
        family, k = model.components, model.n_components
        prior = settings.starting_prior(model, self.problem.source)
        if prior is None and compiled.interpolates(model, self.problem):
            return self._choose_without_racing(model, partitions, settings)
        runs = race(self._entered(family, partitions, self.unlabelled, prior), _HEATS)
        best = runs.settle()
        self._adopt(model, runs, _HEATS)
        moves = min(_MOVES, self._affordable(family, k))
        for _ in range(_MOVE_ROUNDS if k >= _FEWEST_TO_MOVE and moves > _FEWEST_RUNS else 0):
            with torch.no_grad():
                scores = model.joint_log_prob(self.regular.sample.x)
            moved = distinct_partitions(split_and_merge(self._views[0], scores, moves), k)
            runs = race(self._entered(family, moved, self.unlabelled, prior), _MOVE_HEATS)
            if (found := runs.settle()) < best + 1:
                break
            best = found
            self._adopt(model, runs, _MOVE_HEATS)
        return best

    def _adopt(self, model: Mixture, runs: GaussianRuns, heats: Sequence[Heat]) -> None:
        runs.copy_first_to(model)
        self.climb(model).append(Leg(self.unlabelled, runs.partitions[0], heats[-1][0], SETTLED))

    def _race_discrete(
        self, model: Mixture, like: kernels.Discrete, hints: Sequence[Tensor], most: int
    ) -> float:
        """From barely settled k-means partitions, since likelihoods of few values have many peaks."""
        (k, m), rows = like.raw.shape, self.problem.sample
        count = int(
            np.clip(_WORK_PER_ITERATION / (len(rows.x) * k * (8 * m + 50)), _FEWEST_RUNS, most)
        )
        # Roots even out the spread of counts, and leave indicators as they are.
        view = model.components.start_features(rows.x).double()
        view = torch.where(view.isnan(), view.nanmean(0).nan_to_num(), view)
        view = (view - view.amin(0)).sqrt()
        found = k_means(view, rows.weights(), k, count, self.problem.rng(f"{self.purpose} {k}"), 1)
        labels = self._share(distinct_partitions(torch.stack([*hints, *found]), k))
        local = self._local
        fits = kernels.CompiledDiscrete(like, len(labels))
        runs = race(
            CompiledRuns(
                local, labels, fits, Capacity.of(model.components), kernels.Stopping.ACCELERATED
            ),
            _DISCRETE_HEATS,
        )
        runs.copy_first_to(model)
        self.climb(model).append(Leg(local, runs.partitions[0], _DISCRETE_HEATS[-1][0]))
        return float(runs.merits()[0])

    def _choose_without_racing(
        self, model: Mixture, partitions: Tensor, settings: Settings
    ) -> float:
        rows, rule = self.regular.sample, model.components.fused_m_step()
        assert rule is not None
        values = [
            kernels.interpolating_objective(rows.x, rows.weights(), own, rule) for own in partitions
        ]
        best = best_first(np.array(values), TIE_MARGIN)[0]
        if not compiled.start(model, self.problem, settings, rows, partitions[best]):
            initialize_from_partition(model, rows, partitions[best])
        return values[best]

    def _shortlist(self, family: Family, hints: Sequence[Tensor]) -> Tensor:
        """A few unlike partitions, for models that must be tried one at a time."""
        k = family.n_components
        features = family.start_features(self.problem.filled_sample).double()
        if family.divergence(features[:1], features[:1]) is not None:
            weight, rng = self.problem.sample.weights(), self.problem.rng(f"{self.purpose} {k}")
            leaders = bregman_k_means(features, weight, k, 4, rng, family.divergence)  # type: ignore[arg-type]
        elif family.covariance_structure() is not None:
            leaders = race(
                self._entered(
                    family, self._candidates(family, family.n_components, ()), self.regular
                ),
                _HEATS[:2],
            ).assigned()[0]
        else:
            leaders = self._after("VVI", family, k)[:2]
        # Euclidean views of thousands of word counts cost much and say little.
        is_wide = family.accepts_sparse and family.n_features > _WIDEST_VIEWED_COUNTS
        first = leaders[:0] if is_wide else self._first_partitions(family, k)[: len(self._views)]
        rng = self.problem.rng(f"{self.purpose} proposals")
        own = family.propose_partitions(self.problem.filled_sample, rng)
        return distinct_partitions(torch.stack([*hints, *leaders, *first, *own]), k)

    def _try_in_turn(
        self,
        model: Mixture,
        settings: Settings,
        partitions: Tensor,
        heats: Sequence[Heat] = _SEQUENTIAL_HEATS,
    ) -> float:
        starts = [started_copy(model, self._local, labels) for labels in partitions]
        winner = best_in_turn(starts, self._local, settings, heats)
        model.load_state_dict(winner.model.state_dict())
        self.climb(model).append(
            Leg(self._local, partitions[starts.index(winner.model)], heats[-1][0])
        )
        return winner.merit
