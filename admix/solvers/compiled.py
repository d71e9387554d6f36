"""When the compiled loop can stand in for the tensor steps, and the way there and back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admix import kernels
from admix.data.problem import Problem
from admix.data.sampling import distinct
from admix.data.source import Rows
from admix.models.assignment import POSTERIOR
from admix.models.family import Family
from admix.models.mixing import Mixing
from admix.models.mixture import Mixture
from admix.solvers.loop import Progress, Result, State, Step
from admix.solvers.settings import EMPenalty, Settings
from admix.solvers.solver import Course

# Multiply-adds of an iteration. Past this, Python's share of the time is too small to matter.
_MOST_WORK = 2e9
_MOST_ITERATIONS = 10**6
_FEWEST_MERGED, _ROWS_LOOKED_AT, _DISTINCT_SHARE = 500, 2000, 0.8
_REASONS = {kernels.Ending.AT_LIMIT: "max_iter", kernels.Ending.CONVERGED: "converged"}


def is_native(problem: Problem) -> bool:
    return kernels.choose_backend(problem.backend, problem.source.device) == "native"


def raw_parts(model: Mixture) -> dict[str, Tensor] | None:
    """The parameters, by the names that the compiled runs know them by."""
    family, structure = model.components, model.components.covariance_structure()
    if structure is None:
        starts = np.cumsum([0, *(raw.shape[1] for raw in family.parameters())])
        return {
            "logits": model.logits,
            **dict(zip(map(str, starts), family.parameters(), strict=False)),
        }
    parts = structure.raw_parts()
    return parts and {"logits": model.logits, "loc": family.get_parameter("loc"), **parts}


def _is_plain(model: Mixture, problem: Problem, settings: Settings) -> bool:
    is_free = model.logits.requires_grad and not model.has_noise and type(model.mixing) is Mixing
    return problem.source.known is None and is_free and settings.assignment() == POSTERIOR


def plain_m_step(model: Mixture, problem: Problem, settings: Settings) -> kernels.MStep | None:
    """The M-step, if the fit is one of free Gaussians to unlabelled rows by likelihood.

    Gaps need the compiled loop.
    """
    if not _is_plain(model, problem, settings):
        return None
    if problem.profile.has_missing and not (is_native(problem) and is_factored(model.components)):
        return None
    return model.components.fused_m_step()


def is_factored(family: Family) -> bool:
    structure = family.covariance_structure()
    return structure is not None and structure.raw_parts() is not None


def plain_discrete(model: Mixture, problem: Problem, settings: Settings) -> kernels.Discrete | None:
    """Likewise for discrete columns, which only the compiled loop runs side by side."""
    family = model.components
    if family.covariance_structure() is not None or not is_native(problem):
        return None
    is_free = all(raw.requires_grad for raw in family.parameters())
    found = (
        family.natively(model.logits, False)
        if is_free and _is_plain(model, problem, settings)
        else None
    )
    return found if isinstance(found, kernels.Discrete) else None


def interpolates(model: Mixture, problem: Problem) -> bool:
    """Whether each component will be flat around its own rows, so that EM has nowhere to go."""
    is_wide = problem.profile.n_rows < model.n_features and not problem.profile.has_missing
    rule = model.components.fused_m_step() if is_wide else None
    return (
        rule is not None
        and rule.structure == "VVV"
        and rule.rounding is None
        and rule.reg_covar is None
    )


def all_rows(problem: Problem) -> Rows | None:
    """The data, if this process holds all of it in one piece."""
    source = problem.source
    return source.in_one_piece() if source.peers.size == 1 and is_native(problem) else None


class CompiledEM(Step):
    """EM in compiled code, whole or a step at a time, with the same result.

    `general` takes over if a component starves, or a matrix is singular.
    """

    def __init__(
        self,
        general: Course,
        run: kernels.CompiledFits,
        rows: Rows,
        stop: kernels.Stop,
        penalty: EMPenalty | None,
    ) -> None:
        super().__init__(general.step.model)
        self.general, self.rows, self.stop, self.penalty = general, rows, stop, penalty
        self.run = run
        self.raw, self.has_handed_over = raw_parts(self.model) or {}, False
        self.written: list[Tensor] = []
        self.last = Progress(-math.inf, {})

    def whole(self) -> Result | None:
        """All the iterations in one call; None, with the model as it was, if that did not do."""
        run, history = self.run, np.empty(self.stop.max_iter)
        run.read(0, self.raw)
        try:
            run.trace(self.rows.x, self.rows.weight, self.stop, history)
            reason = _REASONS.get(run["ending"][0])
        except KeyboardInterrupt:
            reason = "interrupted"
        if reason is None or not self._is_sound():
            run["ridge"][0] = 0
            return None
        run.write(0, self.raw)
        return Result(reason, history[: int(run["iterations"][0])].tolist())

    def __call__(self, iteration: int) -> Progress:
        if self.has_handed_over:
            return self.general.step(iteration)
        # A callback may have changed the model.
        if not (self.written and all(map(torch.equal, self.written, self.raw.values()))):
            self.run.read(0, self.raw)
        objective = self.run.step(self.rows.x, self.rows.weight, self.stop)
        if self.run["ending"][0] not in _REASONS or not self._is_sound():
            self.has_handed_over = True
            return self.general.step(iteration)
        self._write()
        if objective != self.last.objective:
            cost = float(self.run["penalty"][0])
            terms = {"nll": -float(self.run["objective"][0]) - cost}
            if self.penalty is not None:
                terms[self.penalty.term.name] = cost / (self.penalty.factor or 1)
            self.last = Progress(objective, terms)
        return self.last

    def has_converged(self, history: Sequence[float]) -> bool:
        if self.has_handed_over:
            return self.general.rule(history)
        return bool(self.run["ending"][0] == kernels.Ending.CONVERGED)

    def state(self) -> State:
        return (
            self.general.step.state() if self.has_handed_over else {"compiled": self.run.snapshot()}
        )

    def restore(self, state: State) -> None:
        self.has_handed_over = "compiled" not in state
        if self.has_handed_over:
            self.general.step.restore(state)
        else:
            self.run.restore(state["compiled"])
            self._write()

    def finish(self) -> dict[str, Any]:
        return self.general.step.finish()

    def _write(self) -> None:
        self.run.write(0, self.raw)
        self.written = [tensor.detach().clone() for tensor in self.raw.values()]

    def _is_sound(self) -> bool:
        return not self.run["ridge"][0] and self.run.is_finite(0)


def in_place_of(
    general: Course, problem: Problem, settings: Settings, stop: kernels.Stop
) -> CompiledEM | None:
    """The compiled form of a course of EM, if there is one."""
    model = general.step.model
    n, d = problem.source.n_rows, model.n_features
    # Wide data is never too much, since only the compiled M-step spares it the cubic cost.
    work = n * model.n_components * d * d if n > d else 0
    if settings.is_annealing(0) or stop.max_iter > _MOST_ITERATIONS:
        return None
    like = None if settings.em_penalty() else plain_discrete(model, problem, settings)
    if like and (rows := all_rows(problem)):
        return CompiledEM(general, kernels.CompiledDiscrete(like), _merged(rows), stop, None)
    if work > _MOST_WORK:
        return None
    rule = plain_m_step(model, problem, settings)
    if rule is None or (rows := all_rows(problem)) is None or raw_parts(model) is None:
        return None
    if (penalty := settings.em_penalty()) is not None:
        rule = rule._replace(prior=penalty.term.prior(penalty.factor))
    run = kernels.CompiledGaussians(
        rule, [rule.structure], model.n_components, problem.profile.has_missing
    )
    return CompiledEM(general, run, rows, stop, penalty)


def _merged(rows: Rows) -> Rows:
    """With equal rows as one, if a look at some shows that many are."""
    some = rows.select(slice(None, None, len(rows.x) // _ROWS_LOOKED_AT + 1))
    if len(rows.x) < _FEWEST_MERGED or len(distinct(some).x) > _DISTINCT_SHARE * len(some.x):
        return rows._replace(x=rows.x.double())
    return distinct(rows._replace(x=rows.x.double()))


def start(model: Mixture, problem: Problem, settings: Settings, rows: Rows, labels: Tensor) -> bool:
    """Take the first M-step from a partition of the rows. False if it needs the tensor ops."""
    rule = plain_m_step(model, problem, settings)
    if rule is None or not is_native(problem) or (raw := raw_parts(model)) is None:
        return False
    rule = rule._replace(prior=settings.starting_prior(model, problem.source))
    run = kernels.CompiledGaussians(
        rule, [rule.structure], model.n_components, problem.profile.has_missing
    )
    run.start_from(labels[None])
    run.advance(rows.x, rows.weight, kernels.Stop(kernels.Stopping.SMALL_GAIN, 0))
    if run["ridge"][0] or not run.mass.all():
        return False
    run.write(0, raw)
    return True
