"""The two steps of SIA and SIA-HD, as one resumable fit."""

import math
from dataclasses import asdict, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import torch

from admix.data.problem import Problem
from admix.errors import InputError
from admix.losses.determinant import Determinant
from admix.losses.kl import KLBackward, KLForward
from admix.models.mixture import Mixture
from admix.models.separation import dominating_component, separation
from admix.solvers.em import EM
from admix.solvers.gradient import Adam
from admix.solvers.loop import Iteration, Monitor, Result, State
from admix.solvers.minibatch import MinibatchEM
from admix.solvers.settings import Settings
from admix.solvers.sia import starts
from admix.solvers.sia.choice import USUAL_STRENGTH, at_strength, choose, hard_labels
from admix.solvers.sia.descent import DESCENTS, Penalty
from admix.solvers.solver import Solver
from admix.solvers.starts.methods import check_distinct_rows
from admix.solvers.starts.seeding import follow_first_process

# The paper omits its weights. This one reproduces its pinwheel figure.
_PAPER_KL_WEIGHT = 1.2
_ROWS_PER_COLUMN = 2


@dataclass(frozen=True)
class SIA(Solver):
    """The likelihood, then the likelihood less w1 KLF + w2 KLB.

    `kl_weights` is (w1, w2) or one number for both; by default trial fits choose it. `first_step`
    is "em" or "adam". `protocol="paper"` starts and steps as Kasa and Rajan do.
    """

    name = "sia"
    adds_penalty = True
    kl_weights: Any = None
    first_step: str | None = None
    protocol: str = "default"

    def penalty(self, model: Mixture) -> Penalty:
        """Its KL weights are empty if they are still to be chosen."""
        if self.kl_weights is not None:
            return Penalty(_pair(self.kl_weights))
        return Penalty([_PAPER_KL_WEIGHT] * 2 if self.protocol == "paper" else [])

    def starts_itself(self, model: Mixture, problem: Problem) -> bool:
        return _starts_itself(model, problem, self.protocol)

    def solve(self, model: Mixture, problem: Problem, settings: Settings) -> Result:
        _check(model, settings, self.first_step, self.protocol)
        penalty = self.penalty(model)
        resume = settings.monitor.resume
        if resume is not None and "sia" in resume:
            return _step_two(model, problem, settings, resume["sia"])
        if resume is None and model.n_components > 1:
            _start(model, problem, settings, self.protocol)
        descent = _descent(model, problem, self.protocol)
        first_step, first = _step_one(model, problem, settings, self.first_step, descent)
        if first.reason in ("interrupted", "non-finite") or model.n_components == 1:
            return first

        summary = {"solver": first_step, "n_iter": first.n_iter, **separation(model)}
        trials: list[dict[str, Any]] = []
        if penalty.kl_weights:
            penalty = penalty.settled(model)
        elif descent == "brief":
            # With so few rows each keeps its component, so trials could not tell weights apart.
            penalty = at_strength(penalty, USUAL_STRENGTH, model, problem)
        else:
            constrained = settings.start_given or model.frozen or problem.sample.known is not None
            restart = model.components.can_start_uncorrelated and not (
                constrained or _is_wide(model, problem)
            )
            try:
                penalty, descent, trials = choose(
                    model, problem, _last(settings), penalty, restart=restart
                )
            except KeyboardInterrupt:
                return Result("interrupted", first.history)
        report = {**asdict(penalty), "descent": descent, "step_one": summary, "trials": trials}
        if penalty.is_zero:
            return replace(first, details={**first.details, "sia": report})
        plan = {"penalty": asdict(penalty), "report": report, "history": first.history}
        fresh = replace(settings, monitor=replace(settings.monitor, resume=None))
        return _step_two(model, problem, fresh, plan)


@dataclass(frozen=True)
class HighDimensionalSIA(SIA):
    """SIA with `det_weight` times the `Determinant` penalty, in "log" or "literal" form."""

    name = "sia-hd"
    det_weight: float = 1.0
    det_targets: Any = None
    det_form: str = "log"

    def penalty(self, model: Mixture) -> Penalty:
        weight, targets = _weight(self.det_weight, "det_weight"), self.det_targets
        penalty = Penalty(super().penalty(model).kl_weights, weight, self.det_form, targets)
        if targets is not None:  # refuse bad ones before step one
            Determinant(targets, log=self.det_form == "log").targets_for(model)
        return penalty


def _starts_itself(model: Mixture, problem: Problem, protocol: str) -> bool:
    can_start = model.components.can_start_uncorrelated and model.n_components > 1
    return can_start and (protocol == "paper" or _is_wide(model, problem))


def _start(model: Mixture, problem: Problem, settings: Settings, protocol: str) -> None:
    if not _starts_itself(model, problem, protocol):
        return
    rows, k = problem.sample, model.n_components
    check_distinct_rows(problem, k)
    if settings.start_given:
        # Labels alone give singular covariances on so few rows.
        with torch.no_grad():
            held = model.components.held_up()
            is_singular = held is not None and held.any()
        if is_singular:
            starts.start_alike(model, problem, hard_labels(model, rows.x))
    elif protocol == "paper":
        starts.start_as_published(model, problem)
    else:
        starts.start_alike(model, problem, starts.spectral_partition(rows, k, problem))
    follow_first_process(model, problem)


def _descent(model: Mixture, problem: Problem, protocol: str) -> str:
    if protocol == "paper":
        return "paper"
    # On few rows, full matrices overfit long before the objective stops rising, if it ever does.
    structure = model.components.covariance_structure()
    has_matrices = structure is not None and not structure.diagonal
    return "brief" if has_matrices and _is_wide(model, problem) else "converge"


def _step_one(
    model: Mixture, problem: Problem, settings: Settings, solver: str | None, descent: str
) -> tuple[str, Result]:
    if solver is None:
        solver = "em" if descent == "converge" and settings.suits_em else "adam"
    if solver == "em":
        em = EM() if settings.batch_size is None else MinibatchEM()
        return solver, em.solve(model, problem, settings)
    if descent == "converge":
        return solver, Adam().solve(model, problem, settings)
    return solver, DESCENTS[descent](model, problem, settings)


def _step_two(model: Mixture, problem: Problem, settings: Settings, plan: State) -> Result:
    """`plan` goes into every checkpoint, so that a resumed fit repeats nothing before this step."""
    report, earlier = plan["report"], list(plan["history"])
    penalised = replace(
        _last(settings),
        loss=Penalty(**plan["penalty"]).added_to(settings.loss),
        monitor=_continuing(settings.monitor, plan),
    )
    result = DESCENTS[report["descent"]](model, problem, penalised)
    if model.components.can_start_uncorrelated:
        report = {**report, "dominating": dominating_component(model)}
    return Result(result.reason, earlier + result.history, {**result.details, "sia": report})


def _continuing(monitor: Monitor, plan: State) -> Monitor:
    """The monitor for step two, whose iterations are numbered on from step one's."""

    def announce(iteration: Iteration) -> None:
        for callback in monitor.callbacks:
            callback(iteration._replace(number=iteration.number + len(plan["history"])))

    def checkpoint(model: Mixture, state: State) -> None:
        if monitor.checkpoint is not None:
            monitor.checkpoint(model, {**state, "sia": plan})

    return replace(monitor, callbacks=[announce], checkpoint=checkpoint)


def _last(settings: Settings) -> Settings:
    """Annealing belongs to step one."""
    return replace(settings, temperatures=settings.temperatures[-1:])


def _is_wide(model: Mixture, problem: Problem) -> bool:
    """Whether the rows are so few that the likelihood cannot judge a start."""
    enough = _ROWS_PER_COLUMN * model.n_components * model.n_features
    return model.components.can_start_uncorrelated and problem.n_distinct <= enough


def _check(model: Mixture, settings: Settings, first_step: str | None, protocol: str) -> None:
    if first_step not in (None, "em", "adam"):
        raise InputError(f"Unknown first_step {first_step!r}. Use 'em' or 'adam'.")
    if protocol not in ("default", "paper"):
        raise InputError(f"Unknown protocol {protocol!r}. Use 'default' or 'paper'.")
    if any(isinstance(term, KLForward | KLBackward) for _, term in settings.loss.terms()):
        raise InputError(
            "SIA adds the KL penalties itself, in its second step. Take them out of the loss and "
            "give kl_weights in solver_params, or use solver='adam'."
        )
    with torch.no_grad():
        model.components.pairwise_kl()  # a family without it says so


def _pair(weights: Any) -> list[float]:
    values = list(weights) if isinstance(weights, list | tuple | np.ndarray) else [weights] * 2
    if len(values) != 2:
        raise InputError(f"kl_weights is {weights!r}. Give one number, or two: for KLF and KLB.")
    return [_weight(value, "kl_weights") for value in values]


def _weight(value: Any, name: str) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} holds {value!r}. Give a finite number from 0 up.")
    return float(value)
