"""Models of covariates and outcomes by class, when the assigned classes are sometimes wrong.

BCH (Bolck, Croon and Hagenaars, 2004) weights each row by the inverse of the error matrix. ML
(Vermunt, 2010) takes the assigned class as one more measurement of the true one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from admix.inference.coordinates import jacobians
from admix.inference.information import hessian_and_scores
from admix.models.linear_terms import LinearTerms

_CHUNK_ROWS = 2**14
_GRADIENT_PER_ROW = 1e-9
_FLAT = 1e-9  # curvature per row, in standardised units

LogDensities = Callable[[Tensor, Tensor], Tensor]
"""From parameters and rows `(n, m)` to log p(class, row) `(n, k)`."""


class Assigned(NamedTuple):
    labels: Tensor  # (n,)
    weight: Tensor  # (n,)
    errors: Tensor  # (k, k): the chance that class [t] is assigned to [s], at [t, s]
    shares: Tensor  # (k,): the classes' sizes

    def among(self, kept: Tensor) -> "Assigned":
        return self._replace(labels=self.labels[kept], weight=self.weight[kept])

    @property
    def bch_weights(self) -> Tensor:
        """`(n, k)`. Each row's add up to 1, and some are negative."""
        return self.errors.inverse()[self.labels]


class Estimates(NamedTuple):
    values: Tensor  # (k, m)
    covariance: Tensor  # (k m, k m)


def logit(assigned: Assigned, z: Tensor, terms: LinearTerms, by_ml: bool) -> Estimates:
    """Log odds against class 0, for an intercept and each covariate."""
    k = len(assigned.errors)

    def log_densities(slopes: Tensor, rows: Tensor) -> Tensor:
        return pad(rows @ slopes.view(k - 1, -1).T, (1, 0)).log_softmax(1)

    def natural(slopes: Tensor) -> Tensor:
        return pad(terms.coefficients(slopes.view(k - 1, -1)), (0, 0, 1, 0))

    start = z.new_zeros((k - 1) * (1 + z.shape[1]))
    return _maximized(assigned, terms(z), log_densities, start, natural, by_ml)


def bch_means(assigned: Assigned, y: Tensor) -> Estimates:
    """Of the columns `(n, m)`, with sandwich errors."""
    r, weight = assigned.bch_weights, assigned.weight
    r = r / (weight @ r)
    means = (r.T * weight) @ y
    covariance = y.new_zeros(means.numel(), means.numel())
    for own_r, own_y, own in zip(
        *(part.split(_CHUNK_ROWS) for part in (r, y, weight)), strict=True
    ):
        influence = (own_r[:, :, None] * (own_y[:, None] - means)).flatten(1)
        covariance += (influence.T * own) @ influence
    return Estimates(means, covariance)


def ml_means(assigned: Assigned, y: Tensor) -> Estimates:
    """Of one column `(n, 1)` that is normal in each class, with its own variance."""
    center, scale = y.mean(), y.std()
    y = (y - center) / scale

    def log_densities(raw: Tensor, rows: Tensor) -> Tensor:
        mean, log_sd = raw.view(2, -1)
        return assigned.shares.log() - ((rows - mean) / log_sd.exp()).square() / 2 - log_sd

    def natural(raw: Tensor) -> Tensor:
        return center + scale * raw.view(2, -1)[0, :, None]

    means = _by_assigned_class(assigned, y)[:, 0]
    start = torch.cat([means, torch.zeros_like(means)])
    return _maximized(assigned, y, log_densities, start, natural, by_ml=True)


def ml_probabilities(assigned: Assigned, indicators: Tensor) -> Estimates:
    """Of the levels of one column, given as indicators `(n, levels)`."""

    def log_chances(raw: Tensor) -> Tensor:
        return pad(raw.view(len(assigned.errors), -1), (1, 0)).log_softmax(1)

    def log_densities(raw: Tensor, rows: Tensor) -> Tensor:
        return assigned.shares.log() + rows @ log_chances(raw).T

    logs = (_by_assigned_class(assigned, indicators) + 0.01).log()
    start = (logs[:, 1:] - logs[:, :1]).flatten()
    return _maximized(
        assigned, indicators, log_densities, start, lambda raw: log_chances(raw).exp(), by_ml=True
    )


def _by_assigned_class(assigned: Assigned, y: Tensor) -> Tensor:
    return bch_means(assigned._replace(errors=torch.eye(len(assigned.errors)).to(y)), y).values


def _maximized(
    assigned: Assigned,
    rows: Tensor,
    log_densities: LogDensities,
    start: Tensor,
    natural: Callable[[Tensor], Tensor],
    by_ml: bool,
) -> Estimates:
    """ML's errors come from the information, and BCH's from the sandwich."""
    from scipy.optimize import minimize

    total = assigned.weight.sum()
    evidence = assigned.errors.T.log()[assigned.labels] if by_ml else assigned.bch_weights
    chunks = [part.split(_CHUNK_ROWS) for part in (rows, evidence, assigned.weight)]

    def derivatives(at: Tensor) -> list[Tensor]:
        """Minus the objective, its gradient and Hessian, and the scores' products, per row."""
        sums = []
        for x, given, weight in zip(*chunks, strict=True):

            def objective(step: Tensor, x: Tensor = x, given: Tensor = given) -> Tensor:
                joint = log_densities(at + step, x)
                return (joint + given).logsumexp(1) if by_ml else (joint * given).sum(1)

            hessian, scores = hessian_and_scores(objective, weight, len(at), given.numel())
            value = weight @ objective(torch.zeros_like(at))
            sums.append([-value, -scores @ weight, -hessian, (scores * weight) @ scores.T])
        return [torch.stack(parts).sum(0) / total for parts in zip(*sums, strict=True)]

    latest: dict[bytes, list[Tensor]] = {}

    def part(index: int) -> Callable[[np.ndarray], np.ndarray]:
        def at(point: np.ndarray) -> np.ndarray:
            if point.tobytes() not in latest:
                latest[point.tobytes()] = derivatives(torch.tensor(point))
            return latest[point.tobytes()][index].numpy()

        return at

    options = {"gtol": _GRADIENT_PER_ROW, "maxiter": 100, "max_trust_radius": 10}
    found = minimize(
        part(0), start, jac=part(1), hess=part(2), method="trust-exact", options=options
    )
    raw = torch.tensor(found.x, requires_grad=True)
    _, _, observed, outer = derivatives(raw.detach())
    curvatures, axes = torch.linalg.eigh(observed)
    inverse = axes / curvatures.clamp_min(_FLAT) @ axes.T
    covariance = (inverse if by_ml else inverse @ outer @ inverse) / total
    values = natural(raw)
    (slopes,) = jacobians(values.flatten(), [raw], len(raw))
    return Estimates(values.detach(), slopes @ covariance @ slopes.T)
