"""The data pass as chunked tensor ops, on any device. Chunks are laid out with rows last."""

from collections.abc import Iterator

import torch
from torch import Tensor

from admix.kernels._density import (
    chunk_rows,
    inverse_scale,
    log_kernel,
    log_normaliser,
    offsets,
    whitened_norms,
)
from admix.kernels._types import Components, Moments


def _assign(joint: Tensor, temperature: float) -> tuple[Tensor, Tensor]:
    if temperature == 0:
        top, index = joint.max(-2, keepdim=True)
        return top.squeeze(-2), torch.zeros_like(joint).scatter_(-2, index, 1.0)
    top = joint.amax(-2, keepdim=True)
    r = (joint - top).div_(temperature).exp_()
    total = r.sum(-2, keepdim=True)
    return (top + temperature * total.log()).squeeze(-2), r.div_(total)


def _scores(x: Tensor, c: Components) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    wide = Components(
        c.log_weights, c.loc, c.scale.double(), c.diagonal, None if c.df is None else c.df.double()
    )
    inverse = inverse_scale(wide.scale, c.diagonal).to(x.dtype)
    peak = (c.log_weights + log_normaliser(wide)).to(x.dtype).unsqueeze(-1)
    df = None if c.df is None else c.df.to(x.dtype).unsqueeze(-1)
    loc = c.loc.to(x.dtype)
    step = chunk_rows(x, loc.numel(), at_least=16)
    for start in range(0, len(x), step):
        rows = slice(start, start + step)
        offset = offsets(x[rows], loc)
        distances = whitened_norms(offset, inverse, c.diagonal)
        yield rows, offset, distances, peak + log_kernel(distances, df, x.shape[1])


class _Sums:
    def __init__(self, x: Tensor, loc: Tensor, diagonal: bool) -> None:
        self.diagonal = diagonal
        self.shift = loc.to(x.dtype).double() - loc.double()
        self.first = torch.zeros_like(self.shift)
        self.mass = self.first.new_zeros(loc.shape[:-1])
        self.second = self.first.new_zeros(loc.shape if diagonal else (*loc.shape, loc.shape[-1]))

    def add(self, offset: Tensor, r: Tensor) -> None:
        weighted = offset * r.unsqueeze(-2)
        self.mass += r.sum(-1)
        self.first += weighted.sum(-1)
        self.second += (weighted * offset).sum(-1) if self.diagonal else weighted @ offset.mT

    def finish(self) -> tuple[Tensor, Tensor]:
        first = self.first + self.mass.unsqueeze(-1) * self.shift
        if self.diagonal:
            return first, self.second + self.shift * (first + self.first)
        second = self.second + self.shift.unsqueeze(-1) * (first + self.first).unsqueeze(-2)
        return first, 0.5 * (second + second.mT)


@torch.no_grad()
def accumulate(x: Tensor, weight: Tensor | None, c: Components, temperature: float) -> Moments:
    sums = _Sums(x, c.loc, c.diagonal)
    objective = sums.mass.new_zeros(c.loc.shape[:-2])
    mass, log_scale = torch.zeros_like(sums.mass), torch.zeros_like(sums.mass)
    for rows, offset, distances, joint in _scores(x, c):
        score, r = _assign(joint, temperature)
        if weight is not None:
            r *= weight[rows]
            score = score * weight[rows]
        objective += score.sum(-1, dtype=torch.float64)
        mass += r.sum(-1)
        if c.df is not None:
            df = c.df.to(x.dtype).unsqueeze(-1)
            u = (df + x.shape[1]) / (df + distances)
            log_scale += torch.xlogy(r, u).sum(-1)
            r *= u
        sums.add(offset, r)
    return Moments(objective, mass, *sums.finish(), sums.mass, log_scale)


@torch.no_grad()
def weighted_moments(x: Tensor, r: Tensor, loc: Tensor, *, diagonal: bool) -> tuple[Tensor, Tensor]:
    """Float64 ``first`` and ``second`` of :class:`Moments`, for given ``r`` of ``(..., n, k)``."""
    sums, centre = _Sums(x, loc, diagonal), loc.to(x.dtype)
    step = chunk_rows(x, loc.numel(), at_least=16)
    for start in range(0, len(x), step):
        rows = slice(start, start + step)
        sums.add(offsets(x[rows], centre), r[..., rows, :].mT.to(x.dtype).contiguous())
    return sums.finish()


@torch.no_grad()
def log_density(x: Tensor, c: Components) -> Tensor:
    out = x.new_empty(len(x))
    for rows, _, _, joint in _scores(x, c):
        out[rows] = _assign(joint, 1.0)[0]
    return out


@torch.no_grad()
def responsibilities(x: Tensor, c: Components, temperature: float) -> Tensor:
    out = x.new_empty(len(x), len(c.loc))
    for rows, _, _, joint in _scores(x, c):
        out[rows] = _assign(joint, temperature)[1].mT
    return out


@torch.no_grad()
def labels(x: Tensor, c: Components) -> Tensor:
    out = x.new_empty(len(x), dtype=torch.int64)
    for rows, _, _, joint in _scores(x, c):
        out[rows] = joint.max(0).indices
    return out
