"""Online EM, for data that arrives one batch at a time."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admix.data.problem import Problem
from admix.data.profile import has_gaps
from admix.data.source import Rows, Source, concatenate
from admix.errors import FitError, InputError
from admix.models.assignment import Assignment
from admix.models.mixture import Mixture
from admix.models.statistics import Statistics
from admix.passes.chunks import check_support
from admix.passes.statistics import collect
from admix.solvers.loop import Monitor, Progress, Snapshot, State
from admix.solvers.settings import Settings
from admix.solvers.stochastic_em import Options, StochasticEM, least_memory, term_name

_SIMULATED_CELLS = 2**20


class OnlineEM:
    """Fits a started `model` in place, one batch at a time. It can be pickled along with it.

    `problem` is the first batch, which sets the units and is neither kept nor blended in.
    `fitted_rows` says that the model already stands for so many rows, of `fitted_weight` in all,
    which the next batches then add to and do not replace. `params` are the fields of `Options`.
    """

    def __init__(
        self,
        model: Mixture,
        problem: Problem,
        settings: Settings,
        *,
        fitted_rows: int = 0,
        fitted_weight: float | None = None,
        **params: Any,
    ) -> None:
        params.pop("replace", None)  # a mini-batch fit's parameters carry over
        known = [field.name for field in dataclasses.fields(Options)]
        for name in sorted(set(params) - set(known)):
            raise InputError(f"Online EM does not take {name!r}. It takes {', '.join(known)}.")
        self.model, self.settings = model, dataclasses.replace(settings, monitor=Monitor())
        penalty = settings.em_penalty()
        settings.loss.prepare(model, problem.source)
        self._prior = None if penalty is None else penalty.term.prior(penalty.factor)
        self._profile, self._seed, self._backend = problem.profile, problem.seed, problem.backend
        self._waiting: Rows | None = None
        self.stochastic = StochasticEM(model, problem, Options(**params), least_memory(model), 1)
        if fitted_rows:
            self._stand_for(fitted_rows, fitted_weight or fitted_rows)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.setdefault("stochastic", state.pop("recursion", None))  # its name in older pickles
        vars(self).update(state)

    def update(self, source: Source) -> Progress:
        """Blend in one batch, and say how well the model explained it beforehand.

        A batch that cannot be used raises, and leaves everything as it was.
        """
        model, stochastic = self.model, self.stochastic
        assignment = self.settings.assignment(stochastic.steps)
        problem = self._problem(source)
        check_support(model.components, source)
        if not model.components.has_closed_form:
            pooled = self._pooled(source)
            if sum(source.peers.gather(len(pooled.x))) < stochastic.memory:
                self._waiting = pooled
                seen = collect(model, problem, assignment)
                return _progress(float(seen.objective), float(seen.total), assignment)
            problem = self._problem(Source.of(pooled).replace(peers=source.peers))
        size, prior = problem.profile.n_rows, self._prior
        if prior is not None:
            prior = prior[0] * stochastic.scale / (stochastic.position.rows + size), prior[1]
        before, parameters = stochastic.state(), Snapshot(model)
        objective, weight = stochastic.advance(
            problem, lambda: problem.source, 1, size, assignment, prior
        )
        stochastic.show_average()
        if not (math.isfinite(objective) and Snapshot(model).is_finite()):
            parameters.restore()
            stochastic.restore(before)
            raise FitError(
                "This batch makes the model non-finite, so it was left out. Check it for extreme "
                "values, or use float64."
            )
        self._waiting = None
        return _progress(objective, weight, assignment)

    def state(self) -> State:
        waiting = None if self._waiting is None else list(self._waiting)
        return {"recursion": self.stochastic.state(), "waiting": waiting, "prior": self._prior}

    def restore(self, state: State) -> None:
        """Continue from `state()`. The model must hold the parameters that it had then."""
        self.stochastic.restore(state["recursion"])
        self._prior = state["prior"]
        self._waiting = None if state["waiting"] is None else Rows(*state["waiting"])

    def _problem(self, source: Source) -> Problem:
        """The batch, with the first one's units."""
        if source.n_features != self.model.n_features:
            raise InputError(
                f"The batch has {source.n_features} columns; the model has {self.model.n_features}."
            )
        source = source.replace(dtype=self.model.logits.dtype, device=self.model.logits.device)
        own = has_gaps(source), source.n_rows, source.total_weight
        gaps, counts, weights = zip(*source.peers.gather(own), strict=True)
        if not sum(weights) > 0:
            raise InputError("The batch has no row with a positive weight. Skip it.")
        problem = Problem(source, self.model.n_components, seed=self._seed, backend=self._backend)
        facts = self._profile.of_rows(sum(counts), sum(weights))
        problem.profile = dataclasses.replace(facts, has_missing=any(gaps))
        return problem

    def _pooled(self, source: Source) -> Rows:
        """The rows that wait for a gradient M-step, which needs more than a few, and these."""
        like = self.model.logits
        rows = source.replace(dtype=like.dtype, device=like.device).take(np.arange(source.n_rows))
        unknown = torch.full((len(rows.x),), -1, device=like.device)
        rows = Rows(rows.x, rows.weights(), unknown if rows.known is None else rows.known)
        return rows if self._waiting is None else concatenate([self._waiting, rows])

    @torch.no_grad()
    def _stand_for(self, n_rows: int, weight: float) -> None:
        model, stochastic = self.model, self.stochastic
        total = model.logits.new_tensor(weight / n_rows * stochastic.scale, dtype=torch.float64)
        mass = total * model.weights[: model.n_components].double()
        try:
            sums = _simulated_sums(model, mass) if model.components.has_closed_form else {}
        except InputError:
            return  # a family that cannot be sampled starts its running mean afresh
        stochastic.position.rows = n_rows
        anchor = model.components.anchor()
        stochastic.position.statistics = Statistics(total * 0, total, mass, sums, anchor)
        stochastic.remember()


def _simulated_sums(model: Mixture, mass: Tensor) -> dict[str, Tensor]:
    """Sums whose M-step is the model itself, up to the noise of a large sample from it."""
    family, k = model.components, model.n_components
    each = max(_SIMULATED_CELLS // (k * model.n_features), least_memory(model) // k)
    x, component = Mixture(family).sample(k * each, seed=0)
    share = mass / component.bincount(minlength=k).clamp_min(1)
    parts = [
        family.expect(rows).summarize((own[:, None] == torch.arange(k).to(own)) * share.to(x.dtype))
        for rows, own in zip(
            x.split(family.chunk_rows), component.split(family.chunk_rows), strict=True
        )
    ]
    return {name: torch.stack([part[name] for part in parts]).sum(0) for name in parts[0]}


def _progress(objective: float, weight: float, assignment: Assignment) -> Progress:
    return Progress(objective / weight, {term_name(assignment): -objective})
