"""From a blank model to a fitted one: starts, repeated attempts and checkpoints."""

import copy
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from admix.data.peers import Peers
from admix.errors import InputError
from admix.estimators.diagnosis import diagnose
from admix.estimators.fitted import Record
from admix.estimators.scoring import Scorer
from admix.estimators.storage import read_tree
from admix.models.mixture import Mixture
from admix.solvers import presets
from admix.solvers.data_pass import backend_used, collect
from admix.solvers.loop import Monitor, Result, State
from admix.solvers.objective import Objective
from admix.solvers.problem import Problem
from admix.solvers.settings import Settings


class Attempt(NamedTuple):
    model: Mixture
    result: Result
    rank: tuple[float, float]  # higher is better


@dataclass(frozen=True)
class Plan:
    """`start(model, attempt)` sets starting parameters; `save` writes a checkpoint."""

    solver: str
    solver_params: Mapping[str, Any] | None
    settings: Settings
    start: Callable[[Mixture, int], None]
    attempts: int = 1
    burn_in: int | None = None
    save: Callable[[Mixture, Record, State], None] | None = None


def train(
    blank: Mixture, problem: Problem, plan: Plan, resume: dict[str, Any] | None = None
) -> tuple[Mixture, Result]:
    """Fit copies of `blank`, one per attempt, and return the best. `resume` is a checkpoint's tree."""
    state: State = resume["checkpoint"] if resume else {"attempt": 0, "best": None, "loop": None}
    best = None
    if state["best"] is not None:
        saved = state["best"]
        best = Attempt(
            _loaded(blank, saved["model"]), Result(*saved["result"]), tuple(saved["rank"])
        )
    settings, attempts = plan.settings, range(state["attempt"], plan.attempts)
    if plan.burn_in is not None and plan.attempts > 1:
        attempts = range(1)
    for attempt in attempts:
        continuing = resume is not None and attempt == state["attempt"]
        model = (
            _loaded(blank, resume["model"])
            if resume and continuing
            else _started(blank, problem, plan, attempt)
        )
        monitor = replace(
            settings.monitor,
            checkpoint=_checkpointer(problem, plan, attempt, best),
            resume=state["loop"] if continuing else None,
        )
        result = presets.solve(
            plan.solver, model, problem, replace(settings, monitor=monitor), plan.solver_params
        )
        if result.reason == "interrupted" or (best is None and len(attempts) == 1):
            return (best.model if best else model), result
        rank = _rank(model, problem, settings)
        if best is None or rank > best.rank:
            best = Attempt(model, result, rank)
    assert best is not None
    return best.model, best.result


def describe(model: Mixture, problem: Problem, plan: Plan, result: Result) -> Record:
    """Take a last E-step, so that the figures describe the model that is returned."""
    record = _record(model, problem, plan, result)
    if result.reason == "interrupted":
        return record
    final = collect(model, problem)
    return replace(
        record,
        log_likelihood=float(final.objective),
        log_likelihood_error=Scorer(model, problem.source, checked=True).log_likelihood_error(),
        warnings=diagnose(model, problem, result, final),
    )


def read_checkpoint(path: str | os.PathLike[str], peers: Peers) -> dict[str, Any] | None:
    """The first process's checkpoint, on every process; None if there is none yet."""
    tree = read_tree(path) if peers.rank == 0 and Path(path).exists() else None
    tree = peers.gather(tree)[0]
    if tree is not None and "checkpoint" not in tree:
        raise InputError(f"{path} is a finished model, not a checkpoint. Fit without resuming.")
    return tree


def check_same_fit(state: State, blank: Mixture, problem: Problem, plan: Plan) -> None:
    """Refuse a checkpoint that another model, solver or data set wrote."""
    saved, current = state["fit"], _fingerprint(blank, problem, plan)
    for name, value in current.items():
        if isinstance(value, torch.Tensor):
            slack = 1e-6 * problem.profile.scale.cpu() + 1e-12 * value.abs()
            same = value.shape == saved[name].shape and ((value - saved[name]).abs() <= slack).all()
            change = name
        else:
            same, change = value == saved[name], f"{name} ({saved[name]} then, {value} now)"
        if not same:
            raise InputError(
                f"The checkpoint comes from a fit with other {change}. Resume with the same data "
                "and options, or start afresh."
            )


def _fingerprint(model: Mixture, problem: Problem, plan: Plan) -> dict[str, Any]:
    return {
        "rows": problem.profile.n_rows,
        "column means": problem.profile.mean.cpu(),
        "components": f"{model.n_components} {model.components.label}",
        "covariance_type": model.components.options().get("covariance_type"),
        "solver": presets.resolve(plan.solver, plan.settings),
        "tol": plan.settings.tol is None,
        "batch_size": plan.settings.batch_size,
        "loss": [term.name for _, term in plan.settings.loss.terms()],
    }


def _checkpointer(
    problem: Problem, plan: Plan, attempt: int, best: Attempt | None
) -> Callable[[Mixture, State], None] | None:
    save = plan.save
    if save is None or problem.source.peers.rank != 0:
        return None
    earlier = None
    if best is not None:
        result = [best.result.reason, best.result.history, best.result.details]
        earlier = {"model": dict(best.model.state_dict()), "result": result, "rank": best.rank}

    def checkpoint(model: Mixture, loop: State) -> None:
        state = {"attempt": attempt, "best": earlier, "loop": loop, "seed": problem.seed}
        record = _record(model, problem, plan, Result("interrupted", loop["history"]))
        save(model, record, {**state, "fit": _fingerprint(model, problem, plan)})

    return checkpoint


def _record(model: Mixture, problem: Problem, plan: Plan, result: Result) -> Record:
    return Record(
        solver=presets.resolve(plan.solver, plan.settings),
        loss=repr(plan.settings.loss),
        backend=backend_used(model, problem, plan.settings.assignment()),
        reason=result.reason,
        history=list(result.history),
        n_samples=problem.profile.total_weight,
        details=result.details,
    )


def _started(blank: Mixture, problem: Problem, plan: Plan, attempt: int) -> Mixture:
    def fresh(number: int) -> Mixture:
        model = copy.deepcopy(blank)
        plan.start(model, number)
        peers = problem.source.peers
        if peers.size > 1:
            # Unlike processors may round a start differently, and all must fit the same model.
            state = {name: value.cpu() for name, value in model.state_dict().items()}
            model.load_state_dict(peers.gather(state if peers.rank == 0 else {})[0])
        return model

    if plan.burn_in is None or plan.attempts == 1:
        return fresh(attempt)
    brief = replace(plan.settings, max_iter=plan.burn_in, monitor=Monitor())

    def burnt_in(number: int) -> Attempt:
        model = fresh(number)
        result = presets.solve(plan.solver, model, problem, brief, plan.solver_params)
        return Attempt(model, result, _rank(model, problem, brief))

    return max(map(burnt_in, range(plan.attempts)), key=lambda run: run.rank).model


def _rank(model: Mixture, problem: Problem, settings: Settings) -> tuple[float, float]:
    """Sound fits come before collapsed ones, whose objective is meaninglessly high."""
    with torch.no_grad():
        collapsed = model.components.degenerate()
    objective = Objective(model, problem, settings).evaluate(-1).objective
    model.zero_grad()
    return 0 if collapsed is None else -int(collapsed.sum()), objective


def _loaded(blank: Mixture, state: dict[str, torch.Tensor]) -> Mixture:
    model = copy.deepcopy(blank)
    model.load_state_dict(state)
    return model
