"""P(U > 0) and the moments of (W, U) for q > 1, from one pass of quasi-Monte Carlo.

Genz's separation of variables draws each coordinate in turn inside the orthant. The weights of the
draws average to the probability, and the weighted draws give all the moments.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from admix.models.skew.latent import Latent, Posterior
from admix.models.skew.points import REPLICATES, uniforms
from admix.models.skew.proposal import Proposal, propose

_CPU_BLOCK, _DEVICE_BLOCK = 2**15, 2**21  # integrals times points, taken at once
_FAR_MARGIN = -5.0  # beyond it, erfinv has too few digits left
_ROOT_2 = math.sqrt(2)


@torch.no_grad()
def orthant(posterior: Posterior, keys: Tensor, n_points: int) -> Latent:
    """Estimates from `n_points` per row and component, randomised by `keys` `(k, n)`."""
    k, n, q = posterior.center.shape
    n_points = math.ceil(n_points / REPLICATES) * REPLICATES
    bound, keys = posterior.center.reshape(k * n, q), keys.reshape(-1)
    df, typical_w = None, bound.new_ones(k * n)
    if posterior.df is not None and posterior.rate is not None:
        df = posterior.df.expand(k, n).reshape(-1)
        typical_w = df / posterior.rate.reshape(-1)
    spread = posterior.spread.expand(k, n, q, q).reshape(k * n, q, q)
    proposal = propose(bound * typical_w.sqrt()[:, None], spread, df)

    log_chance, shares = bound.new_empty(k * n), bound.new_empty(k * n, REPLICATES)
    products, log_w = bound.new_empty(k * n, q + 1, q + 1), bound.new_empty(k * n)
    budget = _CPU_BLOCK * torch.get_num_threads() if bound.is_cpu else _DEVICE_BLOCK
    size = max(budget // n_points, 1)
    # Allocated once: fresh pages for every block would cost as much as the arithmetic.
    workspace = bound.new_empty(2, q + 1, min(size, k * n), n_points)
    for start in range(0, k * n, size):
        block = slice(start, start + size)
        log_chance[block], shares[block], products[block], log_w[block] = _integrate(
            Proposal(*(part[block] for part in proposal)),
            None if df is None else df[block],
            uniforms(keys[block], n_points, q + (df is not None)),
            workspace[:, :, : k * n - start],
        )

    error = ((shares * REPLICATES - 1).square().mean(1) / (REPLICATES - 1)).sqrt()
    # Back to (sqrt(W), sqrt(W) U), with U in its own order.
    units = torch.cat([typical_w.sqrt()[:, None], proposal.pivots], 1)
    products *= units[:, :, None] * units[:, None, :]
    place = torch.nn.functional.pad(proposal.order.argsort(1) + 1, (1, 0))
    products = products.take_along_dim(place[:, :, None], 1).take_along_dim(place[:, None, :], 2)
    products = products.view(k, n, q + 1, q + 1)
    return Latent(
        log_chance.view(k, n),
        (log_w + typical_w.log()).view(k, n),
        products[..., 0, 0],
        products[..., 0, 1:],
        products[..., 1:, 1:],
        error.view(k, n),
    )


def _integrate(
    proposal: Proposal, df: Tensor | None, coordinates: Iterator[Tensor], workspace: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The log probability, each replicate's share of it, the mean outer product of (radius, slack
    in each constraint), and the mean of log radius²."""
    (b, q), points = proposal.bound.shape, workspace.shape[-1]
    # draws[0] is the radius, and draws[1 + j] is z_j less its tilt.
    draws, slack = workspace
    if df is None:
        draws[0] = 1
        log_weight = draws.new_full((b, points), math.log(REPLICATES / points))
    else:
        draws[0], log_weight = _draw_radius(
            next(coordinates), df[:, None], proposal.radius[:, None]
        )
    slack[0] = draws[0]

    tilt = proposal.tilt
    slopes = torch.cat([proposal.bound[..., None], proposal.coupling], 2)
    offsets = tilt + (proposal.coupling @ tilt[..., None])[..., 0]
    for j, u in enumerate(coordinates):
        earlier = draws[: j + 1].transpose(0, 1)
        margin = torch.baddbmm(offsets[:, j, None, None], slopes[:, j, None, : j + 1], earlier)[
            :, 0
        ]
        log_weight += _draw_above(margin, u, out=draws[j + 1])
        torch.add(margin, draws[j + 1], out=slack[j + 1])
    log_weight -= (tilt[:, None] @ draws[1:].transpose(0, 1))[:, 0]

    top = log_weight.amax(1, keepdim=True)
    weight = log_weight.sub_(top).clamp_min_(-600).exp_()
    total = weight.sum(1, keepdim=True)
    log_chance = ((total / REPLICATES).log() + top)[:, 0] - tilt.square().sum(1) / 2
    shares = weight.div_(total).view(b, REPLICATES, -1).sum(2)
    log_w = weight.new_zeros(b)
    if df is not None:
        # The length of (chi, z) is chi(df + q) whatever its direction, so it is averaged exactly.
        squared = draws[0].square()
        length = draws[1:].add_(tilt.T[..., None]).square_().sum(0).addcmul_(squared, df[:, None])
        log_w = (weight * (squared / length).log()).sum(1) + ((df + q) / 2).digamma() + math.log(2)
        weight *= (df[:, None] + q) / length
    weighted = slack.mul_(weight.sqrt_()).transpose(0, 1)
    return log_chance, shares, weighted @ weighted.mT, log_w


def _draw_above(margin: Tensor, u: Tensor, out: Tensor) -> Tensor:
    """Draw standard normals above -margin into `out`, and return the log of their weights."""
    twice_chance = (margin * -(1 / _ROOT_2)).erfc_()
    torch.mul(u, twice_chance, out=out).sub_(1).erfinv_().mul_(-_ROOT_2)
    log_weight = twice_chance.log_().sub_(math.log(2))
    if not margin.amin() >= _FAR_MARGIN:
        # Far out, a Rayleigh tail stands in for the normal one, and the weight corrects for it.
        far = (margin.reshape(-1) < _FAR_MARGIN).nonzero()[:, 0]
        squared = margin.take(far).square_()
        drawn = torch.add(squared, u.take(far).log_(), alpha=-2).sqrt_()
        out.put_(far, drawn)
        log_weight.put_(far, -(squared + math.log(2 * math.pi)) / 2 - drawn.log())
    return log_weight


def _draw_radius(u: Tensor, df: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    """Draws of factor * chi(df) / sqrt(df), and their log weights as draws without the factor.

    torch has no gamma quantile. Wilson and Hilferty's cube of a normal is close, and weights that
    sum to one in each replicate make up the difference.
    """
    shape = df / 2
    mean, scale = 1 - 1 / (9 * shape), (9 * shape).rsqrt()
    normal = (u * (-mean / scale / _ROOT_2).erfc()).sub_(1).erfinv_().mul_(-_ROOT_2)
    root = torch.addcmul(mean, normal, scale).clamp_min_(1e-30)
    cube = root.pow(3)
    log_weight = root.log_().mul_(3 * shape - 1).addcmul_(cube, -shape)
    log_weight.addcmul_(normal, normal, value=0.5)
    log_weight = log_weight.view(len(u), REPLICATES, -1).log_softmax(2).view_as(u)
    log_weight.addcmul_(cube, shape * (1 - factor.square())).add_(df * factor.log())
    return cube.sqrt_().mul_(factor), log_weight
