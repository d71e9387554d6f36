"""The best memberships under any smooth convex regulariser, for which there is no closed form."""

from collections.abc import Callable

import torch
from torch import Tensor

from admix.errors import FitError

Regularizer = Callable[[Tensor], Tensor]

_MOST_STEPS, _GAP, _FAILED_GAP = 200, 1e-10, 1e-4
_LEAST_SHARE, _LEAST_SCORE = 1e-30, -1e8
_LEAST_LOG_STEP = -20.0


@torch.inference_mode(False)
@torch.no_grad()
def maximize(scores: Tensor, cost: Regularizer) -> Tensor:
    """For each row of `(n, k)`, the r on the simplex with the most <r, scores> - cost(r), in float64.

    It takes Newton's steps in log r, each row with a damping of its own. A row is done when the
    duality gap shows that nothing is left to gain.
    """
    scores = (
        (scores - scores.amax(1, keepdim=True)).double().nan_to_num(0.0).clamp_min(_LEAST_SCORE)
    )
    plan, reach = torch.full_like(scores, 1 / scores.shape[1]), torch.ones_like(scores[:, 0])
    rows = torch.arange(len(scores), device=scores.device)
    for _ in range(_MOST_STEPS):
        r, own = plan[rows], scores[rows]
        before, slope, curvature = _derivatives(cost, r)
        ascent = own - slope
        gap = ascent.amax(1) - (r * ascent).sum(1)
        tried = (
            (r.log() + _step(r, ascent, curvature, reach[rows])).softmax(1).clamp_min(_LEAST_SHARE)
        )
        gain = ((tried - r) * own).sum(1) + before - cost(tried)
        is_better = gain >= -1e-14 * (1 + before.abs())
        plan[rows] = torch.where(is_better[:, None], tried, r)
        reach[rows] = (reach[rows] * torch.where(is_better, 4.0, 0.1)).clamp(1e-12, 1e10)
        if not len(rows := rows[~(gap <= _GAP)]):
            return plan
    if not (gap <= _FAILED_GAP).all():
        raise FitError(
            "The memberships under this regularizer did not converge. It must be convex, and finite "
            "and twice differentiable for positive memberships."
        )
    return plan


def _derivatives(cost: Regularizer, r: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Rows do not interact, so the derivatives of their sum are each row's own."""
    with torch.enable_grad():
        value = cost(r := r.clone().requires_grad_())
        (slope,) = torch.autograd.grad(value.sum(), r, create_graph=True)
        bent = slope + 0 * r  # so that a linear cost has a second derivative too
        columns = [
            torch.autograd.grad(own.sum(), r, retain_graph=True)[0] for own in bent.unbind(1)
        ]
    return value.detach(), slope.detach(), torch.stack(columns, 1)


def _step(r: Tensor, ascent: Tensor, curvature: Tensor, reach: Tensor) -> Tensor:
    """With a small reach it is a step of mirror ascent. A multiplier keeps the sum of r."""
    system = curvature * r[:, None] + torch.diag_embed((1 / reach)[:, None].expand_as(r))
    sides = torch.stack([ascent - (r * ascent).sum(1, keepdim=True), torch.ones_like(r)], 2)
    free, shift = torch.linalg.solve_ex(system, sides).result.unbind(2)
    multiplier = (r * free).sum(1, keepdim=True) / (r * shift).sum(1, keepdim=True)
    step = free - multiplier * shift
    # A share that grows does so as Newton's step says, and one that shrinks stays positive.
    return torch.where(step > 0, step.log1p(), step).clamp_min(_LEAST_LOG_STEP)
