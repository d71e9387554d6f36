"""The derivatives of the log-likelihood, summed over chunks of rows and over processes."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from admix.data.sampling import distinct
from admix.data.source import Rows, Source
from admix.inference.coordinates import Coordinates, jacobians
from admix.models.mixture import Mixture
from admix.models.statistics import sum_together
from admix.passes.chunks import chunks_for

_MERGED_ROWS = 2**16
_CHUNK_ROWS = 2048
_STEP = 1e-4  # of central differences, in standardised units


class Survey(NamedTuple):
    """What one plain pass tells."""

    log_likelihood: float
    total: float  # of the row weights
    mass: Tensor  # (k,): summed memberships, with the noise component's last
    is_used: Tensor  # by coordinate: whether any row's density depends on it


class Information(NamedTuple):
    """Over the coordinates that are used, p of them."""

    gradient: Tensor  # (p,)
    observed: Tensor  # (p, p): minus the Hessian
    outer: Tensor  # (p, p): the summed outer products of the rows' scores
    total: float


def merged_chunks(model: Mixture, source: Source) -> Iterator[Rows]:
    """This process's rows in float64, with equal ones merged and weightless ones left out."""
    for rows in source.replace(dtype=torch.float64).chunks(_MERGED_ROWS):
        rows = distinct(rows)
        rows = rows.select(rows.weights() > 0)
        own = Source.of(rows).replace(chunk_rows=_CHUNK_ROWS)
        yield from chunks_for(model.components, own, bool(rows.x.isnan().any()))


def survey(coordinates: Coordinates, source: Source) -> Survey:
    model, step = coordinates.model, coordinates.zero()
    value, mass = step.new_zeros(()), torch.zeros_like(model.logits)
    pull, generator = torch.zeros_like(step), torch.Generator().manual_seed(0)
    for rows in merged_chunks(model, source):
        joint = coordinates.at(step, partial(_joint, rows))
        log_prob = joint.logsumexp(1)
        value += rows.weights() @ log_prob.detach()
        mass += rows.weights() @ joint.detach().softmax(1)
        if log_prob.requires_grad:
            # Random factors, since the scores themselves cancel at a maximum.
            factors = torch.rand(len(log_prob), generator=generator).to(log_prob)
            pull += torch.autograd.grad(log_prob, step, factors)[0].abs()
    value, mass, pull = sum_together(source.peers, [value, mass, pull])
    total = sum(source.peers.gather(source.total_weight))
    return Survey(float(value), total, mass, pull != 0)


def information(coordinates: Coordinates, source: Source, used: Tensor) -> Information:
    """`used` marks the coordinates to differentiate by."""
    model, size = coordinates.model, int(used.sum())
    gradient = model.logits.new_zeros(size)
    observed, outer = gradient.new_zeros(size, size), gradient.new_zeros(size, size)
    is_exact = model.components.has_second_derivatives
    for rows in merged_chunks(model, source) if size else ():
        log_prob, weight = partial(_log_prob, coordinates, used, rows), rows.weights()
        if is_exact:
            try:
                cells = rows.x.numel() * model.n_components
                hessian, scores = hessian_and_scores(log_prob, weight, size, cells)
            except RuntimeError:  # some operation in the user's code has no second derivative
                is_exact = False
        if not is_exact:
            hessian, scores = _by_differences(log_prob, weight, size)
        gradient += scores @ weight
        observed -= (hessian + hessian.T) / 2
        outer += (scores * weight) @ scores.T
    gradient, observed, outer = sum_together(source.peers, [gradient, observed, outer])
    return Information(gradient, observed, outer, sum(source.peers.gather(source.total_weight)))


def _joint(rows: Rows, model: Mixture) -> Tensor:
    return model.given(rows).joint_log_prob(rows.x)


def _log_prob(coordinates: Coordinates, used: Tensor, rows: Rows, step: Tensor) -> Tensor:
    whole = step.new_zeros(len(used)).index_add(0, used.nonzero()[:, 0], step)
    return coordinates.at(whole, partial(_joint, rows)).logsumexp(1)


def hessian_and_scores(
    log_prob: Callable[[Tensor], Tensor], weight: Tensor, size: int, cells: int
) -> list[Tensor]:
    """The Hessian `(p, p)`, and the scores `(p, n)`: the gradient's derivatives by the weights."""
    step, weight = weight.new_zeros(size).requires_grad_(), weight.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(weight @ log_prob(step), step, create_graph=True)
    return jacobians(gradient, [step, weight], cells)


def _by_differences(
    log_prob: Callable[[Tensor], Tensor], weight: Tensor, size: int
) -> list[Tensor]:
    hessian, scores = weight.new_zeros(size, size), weight.new_zeros(size, len(weight))
    for j in range(size):
        for change in (_STEP, -_STEP):
            step = weight.new_zeros(size)
            step[j] = change
            values = log_prob(step.requires_grad_())
            hessian[j] += torch.autograd.grad(values, step, weight)[0] / (2 * change)
            scores[j] += values.detach() / (2 * change)
    return [hessian, scores]
