"""Choosing SIA's weights without labels: trial fits on the sample, ranked by their partitions."""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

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
_STRENGTHS = (0.01, 0.03, 0.08)
USUAL_STRENGTH = 0.03
_TRIAL_ITERATIONS = 4
# A brief run gives up on the density, so its clusters must be tighter by this factor.
_BRIEF_MARGIN = 0.9
_RIDGE = 1e-8


class Trial(NamedTuple):
    model: Mixture
    penalty: Penalty
    descent: str


def at_strength(penalty: Penalty, strength: float, model: Mixture, problem: Problem) -> Penalty:
    """Equal KL weights that grow with the rows, so that a strength means the same at any size."""
    k = model.n_components
    weight = strength * problem.profile.total_weight / (k * (k - 1))
    return replace(penalty, kl_weights=[weight, weight])


def choose(
    model: Mixture, problem: Problem, settings: Settings, penalty: Penalty, *, restart: bool
) -> tuple[Penalty, str, list[dict[str, Any]]]:
    """The penalty and descent that gave the tightest clusters, and a report of all trials.

    `model` holds step one's result, and is left where step two should begin. With `restart`, a
    brief run from k-medians competes too.
    """
    local = problem.on(problem.sample)
    share = local.profile.total_weight / problem.profile.total_weight
    quiet = replace(settings, monitor=Monitor(), batch_size=None, max_iter=None)

    def attempt(trial: Trial) -> Mixture | None:
        fitted = copy.deepcopy(trial.model)
        own = replace(quiet, loss=trial.penalty.scaled(share).added_to(settings.loss))
        if trial.descent == "converge" and settings.learning_rate is None:
            own = replace(own, max_iter=_TRIAL_ITERATIONS)
        try:
            result = DESCENTS[trial.descent](fitted, local, own)
        except FitError:
            return None
        if result.reason == "interrupted":
            raise KeyboardInterrupt
        return fitted

    settled = penalty.settled(model)
    unpenalised = Trial(model, at_strength(settled, 0, model, problem), "converge")
    tried = [(unpenalised, model if unpenalised.penalty.is_zero else attempt(unpenalised))]
    for strength in _STRENGTHS:
        trial = Trial(model, at_strength(settled, strength, model, problem), "converge")
        fitted = attempt(trial)
        tried.append((trial._replace(model=fitted or model), fitted))
    if restart:
        fresh = copy.deepcopy(model)
        start_from_medians(fresh, problem)
        usual = at_strength(penalty.settled(fresh), USUAL_STRENGTH, model, problem)
        tried.append((Trial(fresh, usual, "brief"), attempt(Trial(fresh, usual, "brief"))))

    x = standardize(filled(problem), problem.sample.weights())
    spreads = [math.inf if fitted is None else _spread(fitted, problem, x) for _, fitted in tried]
    ranks = [
        (_is_broken(fitted), spread / (_BRIEF_MARGIN if trial.descent == "brief" else 1))
        for (trial, fitted), spread in zip(tried, spreads, strict=True)
    ]
    best = tried[ranks.index(min(ranks))][0]
    report = [
        {
            "kl_weight": trial.penalty.kl_weights[0],
            "descent": trial.descent,
            "spread": spread if math.isfinite(spread) else None,
        }
        for (trial, _), spread in zip(tried, spreads, strict=True)
    ]
    # Machines may round differently, so all follow the first process.
    state = {name: value.cpu() for name, value in best.model.state_dict().items()}
    state, *chosen = problem.source.peers.gather((state, best.penalty, best.descent, report))[0]
    model.load_state_dict(state)
    return tuple(chosen)  # type: ignore[return-value]


@torch.no_grad()
def hard_labels(model: Mixture, x: Tensor) -> Tensor:
    """Each row's likeliest component, leaving any noise component aside."""
    parts = x.split(model.components.chunk_rows)
    return torch.cat(
        [model.joint_log_prob(rows)[:, : model.n_components].argmax(1) for rows in parts]
    )


def _spread(model: Mixture, problem: Problem, x: Tensor) -> float:
    """det(W)^(1/d) for the pooled within-cluster covariance W of the standardised sample `x`.

    Like the objective, its ranking survives any linear change of the columns. Where the rows are
    too few to estimate W, its diagonal stands in.
    """
    rows, (n, d) = problem.sample, x.shape
    labels, share = hard_labels(model, rows.x), rows.weights() / rows.weights().sum()
    residual = x - cluster_means(x, share, labels[None], model.n_components)[0][0][labels]
    if n > 2 * d + model.n_components:
        variances = torch.linalg.eigvalsh((residual.T * share) @ residual)
    else:
        variances = share @ residual.square()
    return float(variances.clamp_min(_RIDGE).log().mean().exp())


@torch.no_grad()
def _is_broken(model: Mixture | None) -> bool:
    if model is None:
        return True
    collapsed = model.components.degenerate()
    return collapsed is not None and bool(collapsed.any())
