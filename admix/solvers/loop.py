"""The one loop: iteration, stopping, callbacks, checkpoints and the check for non-finite values."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch

from admix.errors import FitError
from admix.models.arrays import all_finite
from admix.models.mixture import Mixture

State = dict[str, Any]  # nested dicts and lists of tensors and JSON values
StoppingRule = Callable[[Sequence[float]], bool]


class Progress(NamedTuple):
    """What a step saw at the parameters that it started from."""

    objective: float  # to be maximised, per unit of row weight
    terms: dict[str, float]  # each loss term by name, summed over rows
    comparable: bool = True  # False if the objective itself changed, as in annealing


class Step:
    """One iteration of a solver, changing `model` in place."""

    def __init__(self, model: Mixture) -> None:
        self.model = model

    def __call__(self, iteration: int) -> Progress:
        raise NotImplementedError

    def state(self) -> State:
        """All that a resumed fit needs besides the model. Only the first process's is kept."""
        return {}

    def restore(self, state: State) -> None:
        """Continue from `state()`. The model already holds the checkpoint's parameters."""

    def finish(self) -> dict[str, Any]:
        """Leave the final parameters in the model, and return JSON details for the summary."""
        return {}


class Iteration(NamedTuple):
    """What callbacks receive after each step."""

    number: int
    objective: float
    terms: dict[str, float]
    model: Mixture


@dataclass(frozen=True)
class Monitor:
    """Who watches a fit. `checkpoint` is called at most every `interval` seconds, and on Ctrl-C."""

    callbacks: Sequence[Callable[[Iteration], object]] = ()
    checkpoint: Callable[[Mixture, State], None] | None = None
    interval: float = 30.0
    resume: State | None = None


@dataclass
class Result:
    """`reason` is "converged", "max_iter", "interrupted" or "non-finite"."""

    reason: str
    history: list[float]
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def n_iter(self) -> int:
        return len(self.history)

    @property
    def converged(self) -> bool:
        return self.reason == "converged"


def run(step: Step, stop: StoppingRule, max_iter: int, monitor: Monitor | None = None) -> Result:
    """Step until the rule says stop. Whatever ends the loop, the model is left finite."""
    monitor = monitor or Monitor()
    model = step.model
    history: list[float] = []
    comparable_from = 0
    if monitor.resume is not None:
        history, comparable_from = list(monitor.resume["history"]), monitor.resume["since"]
        step.restore(monitor.resume["step"])

    def checkpoint() -> None:
        if monitor.checkpoint is not None:
            state = {"history": history, "since": comparable_from, "step": step.state()}
            monitor.checkpoint(model, state)

    reason, saved_at = "max_iter", time.monotonic()
    scored, current = None, Snapshot(model)
    between_steps = False
    # An accelerator would be waited for, and the next objective shows a broken model as well.
    is_checked_at_once = model.logits.is_cpu or monitor.callbacks or monitor.checkpoint
    try:
        while len(history) < max_iter:
            between_steps = False
            progress = step(len(history))
            if not math.isfinite(progress.objective):
                return _fall_back(scored, history)
            scored, current = current, Snapshot(model)
            if is_checked_at_once and not current.is_finite():
                return _fall_back(scored, history)
            if not progress.comparable:
                comparable_from = len(history) + 1
            history.append(progress.objective)
            between_steps = True
            done = stop(history[max(comparable_from, len(history) - 256) :])
            if not done and time.monotonic() - saved_at >= monitor.interval:
                checkpoint()
                saved_at = time.monotonic()
            for callback in monitor.callbacks:
                callback(Iteration(len(history), progress.objective, progress.terms, model))
            if done:
                reason = "converged"
                break
    except KeyboardInterrupt:
        (current if current.is_finite() or scored is None else scored).restore()
        if between_steps or not step.state():
            checkpoint()
        return Result("interrupted", history)
    if not (is_checked_at_once or current.is_finite()):
        return _fall_back(scored, history)
    if reason == "max_iter" and history:
        checkpoint()
    return Result(reason, history, step.finish())


class Snapshot:
    """A copy of a module's parameters and buffers."""

    def __init__(self, module: torch.nn.Module) -> None:
        self.tensors = [*module.parameters(), *module.buffers()]
        self.values = [tensor.detach().clone() for tensor in self.tensors]

    def is_finite(self) -> bool:
        return all_finite(self.values)

    @torch.no_grad()
    def restore(self) -> None:
        for tensor, value in zip(self.tensors, self.values, strict=True):
            if tensor.shape == value.shape:
                tensor.copy_(value)


def _fall_back(scored: Snapshot | None, history: list[float]) -> Result:
    if scored is None:
        raise FitError(
            "The objective is not finite at the starting parameters. Check that the family's "
            "density and the loss are finite on this data, or give another start."
        )
    scored.restore()
    return Result("non-finite", history)
