"""The data pass as chunked tensor ops, on any device. Chunks have their rows last."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from admix.kernels._centred import CentredSums
from admix.kernels._density import log_normaliser
from admix.kernels._engines import choose_engine
from admix.kernels._types import Components, Moments


def _slices(n: int, step: int) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, n, step))


class _Sweep:
    """Yields each chunk's ``log(weight * density) - peak``, as ``(..., k, n)``.

    Leaving out the highest peak keeps tiny distances apart when all peaks are equal, as in k-means.
    For Student t components, ``growth`` is the latest chunk's ``1 + mahalanobis**2 / df``.
    """

    def __init__(self, x: Tensor, c: Components, hard: bool) -> None:
        loc, scale = c.loc.double(), c.scale.double()
        df = None if c.df is None else c.df.double()
        peaks = c.log_weights + log_normaliser(
            Components(c.log_weights, loc, scale, c.diagonal, df)
        )
        self.peak = peaks.amax(-1)
        handicap = peaks - self.peak.unsqueeze(-1)
        base = handicap if df is None else torch.zeros_like(handicap)
        self.engine = choose_engine(x, loc, scale, base, diagonal=c.diagonal, hard=hard)
        self._x = x
        self._handicap = handicap.to(self.engine.dtype).unsqueeze(-1)
        self._df = None if df is None else df.to(self.engine.dtype).unsqueeze(-1)

    def __iter__(self) -> Iterator[tuple[slice, Tensor]]:
        n, d = self._x.shape
        for rows in _slices(n, self.engine.rows):
            self.engine.load(self._x[rows])
            joint = self.engine.scores()
            if self._df is not None:
                self._grow(joint, -2 / self._df)
                joint = torch.addcmul(self._handicap, self.log_growth, self._df + d, value=-0.5)
            yield rows, joint

    def _grow(self, scores: Tensor, factor: Tensor) -> None:
        if scores.dtype == torch.float64:
            self.growth = torch.addcmul(torch.ones_like(factor), scores, factor, out=scores)
            self.log_growth = self.growth.log()
        else:
            # log is faster than log1p, but a large df would magnify its rounding here.
            self.log_growth = scores.mul_(factor).clamp_min_(0).log1p()
            self.growth = scores.add_(1)


def _assign(joint: Tensor, temperature: float, cutoff: float) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's score, shares and their total. Overwrites ``joint``; drops shares to ``cutoff``."""
    if temperature == 0:
        top, index = joint.max(-2, keepdim=True)
        return top, joint.zero_().scatter_(-2, index, 1.0), torch.ones_like(top)
    top = joint.amax(-2, keepdim=True)
    joint -= top
    if temperature != 1:
        joint *= min(1 / temperature, torch.finfo(joint.dtype).max)
    # The clamp keeps exp, and the products after it, off their slow paths for tiny numbers.
    shares = torch.threshold_(joint.clamp_min_(math.log(cutoff / 2)).exp_(), cutoff, 0.0)
    total = shares.sum(-2, keepdim=True)
    return top.add_(total.log(), alpha=temperature), shares, total


def _below_rounding(x: Tensor) -> float:
    return torch.finfo(x.dtype).eps / 2


@torch.no_grad()
def accumulate(x: Tensor, weight: Tensor | None, c: Components, temperature: float) -> Moments:
    sweep = _Sweep(x, c, hard=temperature == 0)
    objective = sweep.peak * (len(x) if weight is None else 0)
    mass, log_scale = (objective.new_zeros(c.loc.shape[:-1]) for _ in range(2))
    for rows, joint in sweep:
        score, r, total = _assign(joint, temperature, _below_rounding(x))
        factor = total.reciprocal_()
        if weight is not None:
            w = weight[rows].to(r.dtype)
            factor *= w
            score *= w
            objective += sweep.peak * w.sum(dtype=torch.float64)
        objective += score.sum((-2, -1), dtype=torch.float64)
        r *= factor
        if c.df is not None:
            mass += r.sum(-1)
            log_scale -= sweep.log_growth.mul_(r).sum(-1)
            r /= sweep.growth
        sweep.engine.add(r)
    scaled_mass, first, second = sweep.engine.totals()
    if c.df is None:
        return Moments(objective, scaled_mass.clone(), first, second, scaled_mass, log_scale)
    peak_u = 1 + x.shape[1] / c.df.double()  # u = peak_u / growth
    first *= peak_u[..., None]
    second *= peak_u[..., None] if c.diagonal else peak_u[..., None, None]
    log_scale += mass * peak_u.log()
    return Moments(objective, mass, first, second, scaled_mass * peak_u, log_scale)


@torch.no_grad()
def weighted_moments(x: Tensor, r: Tensor, loc: Tensor, *, diagonal: bool) -> tuple[Tensor, Tensor]:
    """Float64 ``first`` and ``second`` of :class:`Moments`, for given ``r`` of ``(..., n, k)``."""
    sums = CentredSums(x, loc, diagonal)
    for rows in _slices(len(x), sums.rows):
        sums.load(x[rows])
        sums.add(r[..., rows, :].mT.to(x.dtype).contiguous())
    return sums.totals()[1:]


@torch.no_grad()
def log_density(x: Tensor, c: Components) -> Tensor:
    sweep, out = _Sweep(x, c, hard=False), x.new_empty(len(x))
    for rows, joint in sweep:
        out[rows] = _assign(joint, 1.0, _below_rounding(x))[0][0] + sweep.peak
    return out


@torch.no_grad()
def responsibilities(x: Tensor, c: Components, temperature: float) -> Tensor:
    out = x.new_empty(len(x), len(c.loc))
    for rows, joint in _Sweep(x, c, hard=temperature == 0):
        _, shares, total = _assign(joint, temperature, 16 * torch.finfo(x.dtype).tiny)
        out[rows] = shares.div_(total).mT
    return out


@torch.no_grad()
def labels(x: Tensor, c: Components) -> Tensor:
    out = x.new_empty(len(x), dtype=torch.int64)
    for rows, joint in _Sweep(x, c, hard=True):
        out[rows] = joint.max(0).indices
    return out
