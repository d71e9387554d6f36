"""Choosing SIA's weights without labels: trial fits on the sample, ranked by their partitions."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from admix.errors import FitError
from admix.models.mixture import Mixture
from admix.solvers.loop import Monitor
from admix.solvers.problem import Problem
from admix.solvers.settings import Settings
from admix.solvers.sia.descent import DESCENTS, Penalty
from admix.solvers.sia.starts import filled, start_from_medians
from admix.solvers.starts.partitions import cluster_means, standardize

# Each is the weight of the mean divergence between two components, against one row's likelihood.
_STRENGTHS = (0.0, 0.01, 0.03, 0.08)
USUAL_STRENGTH = 0.03
_SCREENING_ITERATIONS = 3
# A brief run gives up on the density, so its clusters must be tighter by this factor.
_BRIEF_MARGIN = 0.9
_RIDGE = 1e-8


@dataclass
class _Trial:
    start: Mixture  # where step two begins, if this trial wins
    penalty: Penalty
    descent: str
    spread: float = math.inf
    collapsed: bool = True
    finished: bool = False

    @property
    def rank(self) -> tuple[bool, float]:
        return self.collapsed, self.spread / (_BRIEF_MARGIN if self.descent == "brief" else 1)


def at_strength(penalty: Penalty, strength: float, model: Mixture, problem: Problem) -> Penalty:
    """Equal KL weights that grow with the rows, so that a strength means the same at any size."""
    k = model.n_components
    weight = float(f"{strength * problem.profile.total_weight / (k * (k - 1)):.12g}")
    return replace(penalty.settled(model), kl_weights=[weight, weight])


def choose(
    model: Mixture, problem: Problem, settings: Settings, penalty: Penalty, *, restart: bool
) -> tuple[Penalty, str, list[dict[str, Any]]]:
    """The penalty and descent that gave the tightest clusters, and a report of all trials.

    `model` holds step one's result, and is left where step two should begin. With `restart`, a
    brief run from k-medians competes too.
    """
    trials = [
        _Trial(model, at_strength(penalty, strength, model, problem), "converge")
        for strength in _STRENGTHS
    ]
    if restart:
        fresh = copy.deepcopy(model)
        start_from_medians(fresh, problem)
        trials.append(_Trial(fresh, at_strength(penalty, USUAL_STRENGTH, fresh, problem), "brief"))

    x = standardize(filled(problem), problem.sample.weights())
    for trial in trials:
        _advance(trial, problem, settings, x, screening=True)
    # Components may still merge later, so a trial wins only once it has run to its end.
    while not (best := min(trials, key=lambda trial: trial.rank)).finished:
        _advance(best, problem, settings, x, screening=False)

    report = [
        {
            "kl_weight": trial.penalty.kl_weights[0],
            "descent": trial.descent,
            "spread": trial.spread if math.isfinite(trial.spread) else None,
        }
        for trial in trials
    ]
    # Machines may round differently, so all follow the first process.
    state = {name: value.cpu() for name, value in best.start.state_dict().items()}
    own = state, best.penalty, best.descent, report
    state, penalty, descent, report = problem.source.peers.gather(own)[0]
    model.load_state_dict(state)
    return penalty, descent, report


@torch.no_grad()
def hard_labels(model: Mixture, x: Tensor) -> Tensor:
    """Each row's likeliest component, leaving any noise component aside."""
    k, parts = model.n_components, x.split(model.components.chunk_rows)
    return torch.cat([model.joint_log_prob(rows)[:, :k].argmax(1) for rows in parts])


def _advance(
    trial: _Trial, problem: Problem, settings: Settings, x: Tensor, *, screening: bool
) -> None:
    """Fit the trial to the sample, and score it on `x`, the sample standardised."""
    fitted, trial.finished = copy.deepcopy(trial.start), True
    if not trial.penalty.is_zero:
        local = problem.on(problem.sample)
        share = local.profile.total_weight / problem.profile.total_weight
        loss = trial.penalty.scaled(share).added_to(settings.loss)
        own = replace(settings, loss=loss, monitor=Monitor(), batch_size=None)
        is_cut = screening and trial.descent == "converge" and settings.learning_rate is None
        own = replace(own, max_iter=_SCREENING_ITERATIONS) if is_cut else own
        try:
            result = DESCENTS[trial.descent](fitted, local, own)
        except FitError:
            trial.collapsed, trial.spread = True, math.inf
            return
        if result.reason == "interrupted":
            raise KeyboardInterrupt
        trial.finished = not is_cut or result.converged
    if trial.descent == "converge":
        trial.start = fitted
    with torch.no_grad():
        collapsed = fitted.components.degenerate()
    trial.collapsed = collapsed is not None and bool(collapsed.any())
    trial.spread = _spread(hard_labels(fitted, problem.sample.x), x, problem.sample.weights())


def _spread(labels: Tensor, x: Tensor, weight: Tensor) -> float:
    """det(W)^(1/d), for the pooled covariance W within the clusters.

    Like the objective, its ranking survives any linear change of the columns. Where the rows are
    too few to estimate W, its diagonal stands in.
    """
    (n, d), share = x.shape, weight / weight.sum()
    residual = x - cluster_means(x, share, labels[None], int(labels.max()) + 1)[0][0][labels]
    if n > 2 * d:
        variances = torch.linalg.eigvalsh((residual.T * share) @ residual)
    else:
        variances = share @ residual.square()
    return float(variances.clamp_min(_RIDGE).log().mean().exp())
