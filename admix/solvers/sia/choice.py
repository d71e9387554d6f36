"""Choosing SIA's weights without labels: trial fits on the sample, ranked by their partitions."""

import copy
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from admix.data.problem import Problem
from admix.errors import FitError
from admix.models.mixture import Mixture
from admix.solvers.loop import Monitor
from admix.solvers.runs import COLLAPSE_COST, TO_THE_END, Run, SeparateRuns, n_collapsed
from admix.solvers.settings import Settings
from admix.solvers.sia.descent import DESCENTS, Penalty
from admix.solvers.sia.starts import start_from_medians
from admix.solvers.starts.partitions import cluster_means, standardize

# Each is the weight of the mean divergence between two components, against one row's likelihood.
_STRENGTHS = (0.0, 0.01, 0.03, 0.08)
USUAL_STRENGTH = 0.03
_SCREENING_ITERATIONS = 3
# A brief run gives up on the density, so its clusters must be tighter by this factor.
_BRIEF_MARGIN = 0.9
_RIDGE = 1e-8


@dataclass(kw_only=True)
class _Trial(Run):
    """Its `model` is where step two begins, if this trial wins."""

    penalty: Penalty
    descent: str = "converge"
    spread: float = math.inf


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
        _Trial(model=model, penalty=at_strength(penalty, strength, model, problem))
        for strength in _STRENGTHS
    ]
    if restart:
        fresh = copy.deepcopy(model)
        start_from_medians(fresh, problem)
        usual = at_strength(penalty, USUAL_STRENGTH, fresh, problem)
        trials.append(_Trial(model=fresh, penalty=usual, descent="brief"))

    x = standardize(problem.filled_sample, problem.sample.weights())
    runs = SeparateRuns(trials, partial(_carry_on, problem, settings, x))
    runs.advance(_SCREENING_ITERATIONS)
    # Components may still merge later, so a trial wins only once it has run to its end.
    best = runs.finished_leader()

    report = [
        {
            "kl_weight": trial.penalty.kl_weights[0],
            "descent": trial.descent,
            "spread": trial.spread if math.isfinite(trial.spread) else None,
        }
        for trial in trials
    ]
    # Machines may round differently, so all follow the first process.
    state = {name: value.cpu() for name, value in best.model.state_dict().items()}
    own = state, best.penalty, best.descent, report
    state, penalty, descent, report = problem.source.peers.first(own)
    model.load_state_dict(state)
    return penalty, descent, report


@torch.no_grad()
def hard_labels(model: Mixture, x: Tensor) -> Tensor:
    """Each row's likeliest component, leaving any noise component aside."""
    k, parts = model.n_components, x.split(model.components.chunk_rows)
    return torch.cat([model.joint_log_prob(rows)[:, :k].argmax(1) for rows in parts])


def _carry_on(
    problem: Problem, settings: Settings, x: Tensor, trial: _Trial, iterations: int | None
) -> None:
    """Fit the trial to the sample, and score it on `x`, the sample standardised."""
    fitted, trial.budget = copy.deepcopy(trial.model), TO_THE_END
    if not trial.penalty.is_zero:
        local = problem.on(problem.sample)
        share = local.profile.total_weight / problem.profile.total_weight
        loss = trial.penalty.scaled(share).added_to(settings.loss)
        own = replace(settings, loss=loss, monitor=Monitor(), batch_size=None)
        cut = iterations if trial.descent == "converge" and settings.learning_rate is None else None
        try:
            result = DESCENTS[trial.descent](
                fitted, local, replace(own, max_iter=cut) if cut else own
            )
        except FitError:
            trial.merit, trial.spread = -math.inf, math.inf
            return
        if result.reason == "interrupted":
            raise KeyboardInterrupt
        if cut and not result.converged:
            trial.budget = cut
    if trial.descent == "converge":
        trial.model = fitted
    trial.spread = _spread(hard_labels(fitted, problem.sample.x), x, problem.sample.weights())
    margin = _BRIEF_MARGIN if trial.descent == "brief" else 1
    trial.merit = -math.log(trial.spread / margin) - COLLAPSE_COST * bool(n_collapsed(fitted))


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
