"""The two steps of SIA and SIA-HD, as one resumable fit."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from numbers import Real
from typing import Any

import numpy as np
import torch

from admix.errors import InputError
from admix.losses.determinant import Determinant
from admix.losses.kl import KLBackward, KLForward
from admix.models.factor import FactorAnalyzer
from admix.models.gaussian import Gaussian
from admix.models.mixture import Mixture
from admix.models.separation import dominating_component, separation
from admix.solvers import gradient, presets
from admix.solvers.loop import Iteration, Monitor, Result, State
from admix.solvers.problem import Problem
from admix.solvers.settings import Settings
from admix.solvers.sia import starts
from admix.solvers.sia.choice import USUAL_STRENGTH, at_strength, choose, hard_labels
from admix.solvers.sia.descent import DESCENTS, Penalty
from admix.solvers.starts.methods import check_distinct_rows

# The paper omits its weights. This one reproduces its pinwheel figure.
_PAPER_KL_WEIGHT = 1.2
_ROWS_PER_COLUMN = 2


def solve(
    model: Mixture,
    problem: Problem,
    settings: Settings,
    *,
    kl_weights: Any = None,
    first_step: str | None = None,
    protocol: str = "default",
) -> Result:
    """SIA: the likelihood, then the likelihood less w1 KLF + w2 KLB.

    `kl_weights` is (w1, w2) or one number for both; by default trial fits choose it. `first_step`
    is "em" or "adam". `protocol="paper"` starts and steps as Kasa and Rajan do.
    """
    return solve_high_dimensional(
        model,
        problem,
        settings,
        kl_weights=kl_weights,
        det_weight=0.0,
        first_step=first_step,
        protocol=protocol,
    )


def solve_high_dimensional(
    model: Mixture,
    problem: Problem,
    settings: Settings,
    *,
    kl_weights: Any = None,
    det_weight: float = 1.0,
    det_targets: Any = None,
    det_form: str = "log",
    first_step: str | None = None,
    protocol: str = "default",
) -> Result:
    """SIA-HD: SIA with `det_weight` times the `Determinant` penalty, in "log" or "literal" form."""
    _check(model, settings, first_step, protocol)
    if kl_weights is None and protocol == "paper":
        kl_weights = _PAPER_KL_WEIGHT
    given = [] if kl_weights is None else _pair(kl_weights)
    penalty = Penalty(given, _weight(det_weight, "det_weight"), det_form, det_targets)
    if det_targets is not None:  # refuse bad ones before step one
        Determinant(det_targets, log=det_form == "log").targets_for(model)

    resume = settings.monitor.resume
    if resume is not None and "sia" in resume:
        return _step_two(model, problem, settings, resume["sia"])
    if resume is None and model.n_components > 1:
        _start(model, problem, settings, protocol)
    descent = _descent(model, problem, protocol)
    first_step, first = _step_one(model, problem, settings, first_step, descent)
    if first.reason in ("interrupted", "non-finite") or model.n_components == 1:
        return first

    summary = {"solver": first_step, "n_iter": first.n_iter, **separation(model)}
    trials: list[dict[str, Any]] = []
    if given:
        penalty = penalty.settled(model)
    elif descent == "brief":
        # With so few rows each keeps its component, so trials could not tell weights apart.
        penalty = at_strength(penalty, USUAL_STRENGTH, model, problem)
    else:
        constrained = settings.start_given or model.frozen or problem.sample.known is not None
        restart = _is_gaussian(model) and not (constrained or _is_wide(model, problem))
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


def starts_itself(model: Mixture, problem: Problem, solver_params: Mapping[str, Any]) -> bool:
    """Whether SIA replaces any start that the user has not given, so none needs searching for."""
    is_paper = solver_params.get("protocol") == "paper"
    can_start = _is_gaussian(model) and model.n_components > 1
    return can_start and (is_paper or _is_wide(model, problem))


def _start(model: Mixture, problem: Problem, settings: Settings, protocol: str) -> None:
    if not starts_itself(model, problem, {"protocol": protocol}):
        return
    rows, k = problem.sample, model.n_components
    check_distinct_rows(problem, k)
    if settings.start_given:
        # Labels alone give singular covariances on so few rows.
        with torch.no_grad():
            is_singular = (
                isinstance(family := model.components, Gaussian) and family.held_up().any()
            )
        if is_singular:
            starts.start_alike(model, problem, hard_labels(model, rows.x))
    elif protocol == "paper":
        starts.start_as_published(model, problem)
    else:
        starts.start_alike(model, problem, starts.spectral_partition(rows, k, problem))
    state = {name: value.cpu() for name, value in model.state_dict().items()}
    model.load_state_dict(problem.source.peers.gather(state)[0])


def _descent(model: Mixture, problem: Problem, protocol: str) -> str:
    if protocol == "paper":
        return "paper"
    # On few rows, full matrices overfit long before the objective stops rising, if it ever does.
    has_matrices = (
        isinstance(family := model.components, Gaussian) and not family.covariance.diagonal
    )
    return "brief" if has_matrices and _is_wide(model, problem) else "converge"


def _step_one(
    model: Mixture, problem: Problem, settings: Settings, solver: str | None, descent: str
) -> tuple[str, Result]:
    if solver is None:
        solver = "em" if descent == "converge" and settings.suits_em else "adam"
    if solver == "em":
        name = "em" if settings.batch_size is None else "minibatch"
        return solver, presets.solve(name, model, problem, settings)
    if descent == "converge":
        return solver, gradient.solve(model, problem, settings)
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
    if _is_gaussian(model):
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


def _is_gaussian(model: Mixture) -> bool:
    return isinstance(model.components, Gaussian | FactorAnalyzer)


def _is_wide(model: Mixture, problem: Problem) -> bool:
    """Whether the rows are so few that the likelihood cannot judge a start."""
    enough = _ROWS_PER_COLUMN * model.n_components * model.n_features
    n_rows = len(problem.sample.x) if problem.sample_is_whole else problem.profile.n_rows
    return _is_gaussian(model) and n_rows <= enough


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
