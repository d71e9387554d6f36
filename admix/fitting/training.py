"""From rows and specs to fitted models: attempts, checkpoints and the closing record."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from admix.data.inputs import Input
from admix.errors import FitError
from admix.fitting import arguments, model_files
from admix.fitting.checkpoints import check_same_fit, fingerprint, read_checkpoint
from admix.fitting.diagnosis import columns_in_cells, diagnose
from admix.fitting.fitted import Fitted, Record
from admix.fitting.spec import FitSpec
from admix.fitting.starting import blank_model, start
from admix.fitting.workspace import Workspace
from admix.kernels import with_own_settings
from admix.models.mixture import Mixture
from admix.passes.scores import Scorer
from admix.passes.statistics import backend_used, collect
from admix.solvers.loop import Monitor, Result, Snapshot, State
from admix.solvers.objective import Objective
from admix.solvers.runs import COLLAPSE_COST, TO_THE_END, Run, SeparateRuns, n_collapsed, race
from admix.solvers.side_by_side import side_by_side
from admix.solvers.table import solver_named


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the best model so far."""

    def __init__(self, fitted: Fitted) -> None:
        super().__init__()
        self.fitted = fitted


@with_own_settings
def fit(data: Input, spec: FitSpec) -> Fitted:
    """Fit one model, resuming from the spec's checkpoint if it says so."""
    saved = read_checkpoint(spec.checkpoint, data.source.peers) if spec.resume else None
    space = Workspace(data, spec, saved["checkpoint"]["seed"] if saved else None)
    return _Training(space, spec).run(saved)


@with_own_settings
def fit_many(space: Workspace, specs: Sequence[FitSpec]) -> list[Fitted | FitError]:
    """Fit several models to one data set, across the cores where that pays.

    Each stops on its own, and one that fails leaves its error in its place.
    """

    def attempted(spec: FitSpec) -> Fitted | FitError:
        try:
            return _Training(space, spec).run()
        except FitError as error:
            return error

    if len(specs) > 1 and all(space.suits_threads(spec) for spec in specs):
        return side_by_side(attempted, specs)
    return [attempted(spec) for spec in specs]


class Refitter:
    """One spec fitted again and again to rows like the workspace's, for the log-likelihood alone."""

    def __init__(self, space: Workspace, spec: FitSpec) -> None:
        self.training = _Training(space, spec)
        self.unstarted = Snapshot(self.training.blank)

    def __call__(self, space: Workspace) -> float:
        training = self.training
        training.space, training.problem, training.runs.runs = space, space.problem, []
        self.unstarted.restore()
        return float(collect(training.best().model, space.problem).objective)


@dataclass(kw_only=True)
class _Attempt(Run):
    number: int = 0
    resume: State | None = None  # the loop's state in a checkpoint


class _Training:
    """One spec's attempts, of which the best so far is always first in `runs`."""

    def __init__(self, space: Workspace, spec: FitSpec) -> None:
        self.space, self.spec = space.for_spec(spec), spec
        self.problem = self.space.problem
        self.settings = spec.settings()
        self.blank = blank_model(spec, self.problem)
        n_init = arguments.whole_number("n_init", spec.n_init, 1)
        self.n_attempts = 1 if self.settings.start_given else n_init
        self.burn_in = arguments.optional_whole_number("burn_in", spec.burn_in, 1)
        self.solver = solver_named(spec.solver, self.settings, spec.solver_params)
        if spec.checkpoint is not None:
            self.fingerprint = fingerprint(
                self.blank, self.problem, self.solver, self.settings, spec
            )
        self.runs: SeparateRuns[_Attempt] = SeparateRuns([], self._carry_on)

    def run(self, saved: dict[str, Any] | None = None) -> Fitted:
        best = self.best(saved)
        assert best.result is not None
        is_writer = self.problem.source.peers.rank == 0
        if self.spec.checkpoint is not None and best.result.reason != "max_iter" and is_writer:
            Path(self.spec.checkpoint).unlink(missing_ok=True)
        return self._described(best.model, best.result)

    def best(self, saved: dict[str, Any] | None = None) -> _Attempt:
        first = 0 if saved is None else self._resume(saved) + 1
        is_brief = self.burn_in is not None and self.n_attempts > 1
        try:
            race(self.runs, [(TO_THE_END, 1)])
            for number in range(self.n_attempts if saved and is_brief else first, self.n_attempts):
                model = self.blank if self.n_attempts == 1 else copy.deepcopy(self.blank)
                start(model, self.spec, self.space, self.solver, self.settings, number)
                self.runs.runs.append(_Attempt(model=model, number=number))
                race(self.runs, [(self.burn_in if is_brief and self.burn_in else TO_THE_END, 1)])
            return self.runs.finished_leader()
        except KeyboardInterrupt:
            if not self.runs.runs or (best := self.runs.runs[0]).result is None:
                raise
            result = replace(best.result, reason="interrupted")
            raise Interrupted(self._fitted(best.model, result)) from None

    def _carry_on(self, run: _Attempt, iterations: int | None) -> None:
        settings, problem = self.settings, self.problem
        if iterations is not None:
            settings = replace(settings, max_iter=iterations, monitor=Monitor())
        elif self.spec.checkpoint is not None:
            save = partial(self._checkpoint, run) if problem.source.peers.rank == 0 else None
            monitor = replace(settings.monitor, checkpoint=save, resume=run.resume)
            settings = replace(settings, monitor=monitor)
        settings.loss.prepare(run.model, problem.source)
        run.result = self.solver.solve(run.model, problem, settings)
        if run.result.reason == "interrupted":
            raise KeyboardInterrupt
        if self.n_attempts > 1 and run.model.components.is_variational:
            run.merit = max(run.result.history, default=0.0)
        elif self.n_attempts > 1:
            objective = Objective(run.model, problem, settings).evaluate(-1).objective
            run.model.zero_grad()
            run.merit = objective - COLLAPSE_COST * n_collapsed(run.model)

    def _checkpoint(self, run: _Attempt, model: Mixture, loop: State) -> None:
        best, earlier = self.runs.runs[0], None
        if best is not run and best.result is not None:
            result = [best.result.reason, best.result.history, best.result.details]
            earlier = {
                "model": dict(best.model.state_dict()),
                "result": result,
                "rank": [0, best.merit],
            }
        state = {"attempt": run.number, "best": earlier, "loop": loop, "seed": self.problem.seed}
        fitted = self._fitted(model, Result("interrupted", loop["history"]))
        assert self.spec.checkpoint is not None
        saved = model_files.Saved(fitted, *self.spec.as_estimator())
        model_files.save(self.spec.checkpoint, saved, {**state, "fit": self.fingerprint})

    def _resume(self, saved: dict[str, Any]) -> int:
        """Take up a checkpoint's attempts, and return the number of the one under way."""

        def loaded(values: dict[str, torch.Tensor]) -> Mixture:
            model = copy.deepcopy(self.blank)
            model.load_state_dict(values)
            return model

        state, runs = saved["checkpoint"], self.runs.runs
        check_same_fit(saved, self.fingerprint, self.problem)
        if (best := state["best"]) is not None:
            merit = COLLAPSE_COST * best["rank"][0] + best["rank"][1]
            result = Result(*best["result"])
            runs.append(
                _Attempt(model=loaded(best["model"]), result=result, merit=merit, budget=TO_THE_END)
            )
        runs.append(
            _Attempt(model=loaded(saved["model"]), number=state["attempt"], resume=state["loop"])
        )
        return int(state["attempt"])

    def _fitted(self, model: Mixture, result: Result, **figures: Any) -> Fitted:
        assignment = self.settings.assignment()
        record = Record(
            solver=self.solver.name,
            loss=repr(self.settings.loss),
            backend=backend_used(model, self.problem, assignment),
            reason=result.reason,
            history=list(result.history),
            n_samples=self.problem.profile.total_weight,
            details=result.details,
            lead_in=tuple(self.settings.lead_in),
            **figures,
        )
        return Fitted(model, self.space.schema, record, assignment, self.space.projection)

    def _described(self, model: Mixture, result: Result) -> Fitted:
        """Take a last E-step, so that the figures describe the model that is returned."""
        problem, source = self.problem, self.problem.source
        final = plain = collect(model, problem)
        if model.is_gated:  # gradient solvers leave the overall shares alone
            model.ungated().update_weights(final)
        if source.known is not None:
            plain = collect(model, problem, source=source.replace(known=None))
            details = {**result.details, "labelled_log_likelihood": float(final.objective)}
            result = replace(result, details=details)
        if coarse := columns_in_cells(model):
            result = replace(result, details={**result.details, "columns_in_cells": coarse})
        return self._fitted(
            model,
            result,
            log_likelihood=float(plain.objective),
            log_likelihood_error=Scorer(model, source, checked=True).log_likelihood_error(),
            warnings=diagnose(model, problem, result, final),
        )
