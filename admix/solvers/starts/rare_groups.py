"""Small, far groups that a start's sample has missed."""

import copy

import torch
from torch import Tensor

from admix.data.problem import Problem
from admix.data.source import Rows, concatenate
from admix.models.mixture import Mixture
from admix.passes.scores import Scorer
from admix.solvers.settings import Settings
from admix.solvers.starts.in_turn import best_in_turn, started_copy
from admix.solvers.starts.partitions import standardize
from admix.solvers.starts.seeding import follow_first_process

_WORST_ROWS, _ROUNDS, _GIVEN_UP = 500, 4, 3
_HEATS = ((6, 2), (24, 1))


def seek_rare_groups(model: Mixture, problem: Problem, settings: Settings) -> None:
    """Move components to the rows of all the data that the model explains worst, while that gains."""
    sample, n_rows = problem.sample, problem.profile.n_rows
    if n_rows <= problem.sample_size or sample.known is not None or model.has_noise:
        return
    # The rows that a drawn row stands for; chance alone gains about that much per parameter.
    stands_for = n_rows / float(sample.weights().sum())
    for _ in range(_ROUNDS):
        scorer = Scorer(model, problem.source, backend=problem.backend, checked=True)
        worst, density = scorer.least_likely(min(_WORST_ROWS, problem.sample_size // 10))
        if float((density[-1] - density).sum()) < stands_for * model.n_parameters:
            return
        with torch.no_grad():
            usual = sample.select(model.log_prob(sample.x) > density[-1])
        in_rows = worst.weights() * (n_rows / problem.profile.total_weight)
        rows = concatenate(
            [worst._replace(weight=in_rows), usual._replace(weight=usual.weights() * stands_for)]
        )
        local, present = problem.on(rows), copy.deepcopy(model)
        moved = [started_copy(model, local, labels) for labels in _moves(model, rows, len(worst.x))]
        winner = best_in_turn([present, *moved], local, settings, _HEATS).model
        if problem.source.peers.first(winner is present):
            return
        model.load_state_dict(winner.state_dict())
        follow_first_process(model, problem)


@torch.no_grad()
def _moves(model: Mixture, rows: Rows, n_worst: int) -> list[Tensor]:
    """Partitions in which a component that is easily spared takes a knot of the first rows."""
    values, choices = model.joint_log_prob(rows.x).topk(2, dim=1)
    labels, fallback = choices.T
    loss = (values[:, 0] - values[:, 1]) * rows.weights()
    spare = (
        loss.new_zeros(model.n_components).index_add_(0, labels[n_worst:], loss[n_worst:]).argsort()
    )
    x = standardize(model.components.start_features(rows.x), rows.weights())[:n_worst]
    size = min(2 * model.components.rows_per_component() + 4, n_worst)
    near = torch.cdist(x, x).topk(size, largest=False)
    # Around the worst row, and where the worst rows lie closest for their distance from the rest.
    tightest = int((near.values[:, -1] / x.norm(dim=1)).argmin())
    return [
        torch.where(labels == given_up, fallback, labels).index_fill_(
            0, near.indices[seed], given_up
        )
        for given_up in spare[:_GIVEN_UP].tolist()
        for seed in dict.fromkeys([0, tightest])
    ]
