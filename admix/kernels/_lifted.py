"""Distances and moments as two matrix products on the lifted features ``(y, 1, y y')``.

Here ``y`` is a row less one centre common to all components. That saves forming each component's
offsets, but cancels when clusters are tight and far apart, so `LiftedPass.if_safe` checks first.
"""

from typing import Self

import torch
from torch import Tensor

from admix.kernels._centred import move_origin
from admix.kernels._density import chunk_rows

# How large the terms of a squared distance may be. Its error is at most this times eps.
_MAX_CANCELLATION = {torch.float32: 3e2, torch.float64: 1e7}
_MIN_OFFSETS = 2**17  # for fewer values of x - loc, the set-up costs more than it saves


def _pays(n: int, loc: Tensor, diagonal: bool) -> bool:
    d = loc.shape[-1]
    k = loc.numel() // d
    return n * k * d >= _MIN_OFFSETS and (diagonal or d <= min(8 * k, 128))


class LiftedPass:
    """A faster stand-in for ``CentredPass``."""

    @classmethod
    def if_safe(
        cls, x: Tensor, loc: Tensor, scale: Tensor, inverse: Tensor, base: Tensor, diagonal: bool
    ) -> Self | None:
        """The pass, in float64 if float32 would cancel; ``None`` if that would too, or is slower."""
        if x.is_meta or not _pays(len(x), loc, diagonal):
            return None
        centre = loc.flatten(0, -2).mean(0).to(x.dtype)
        mean = loc - centre
        if diagonal:
            precision = inverse.square().expand_as(loc)
            terms = (precision * mean.square()).sum(-1)
        else:
            precision = (inverse.mT @ inverse).expand(*loc.shape, -1)
            reach = mean.abs() + scale.tril().square().sum(-1).sqrt()
            terms = torch.einsum("...i,...ij,...j->...", reach, precision.abs(), reach)
        cancellation = terms.max().item()  # the pass's only wait for the device
        for dtype in (x.dtype, torch.float64):
            if cancellation <= _MAX_CANCELLATION[dtype]:
                return cls(x, centre.to(dtype), mean, precision, base, diagonal)
        return None

    def __init__(
        self,
        x: Tensor,
        centre: Tensor,
        mean: Tensor,
        precision: Tensor,
        base: Tensor,
        diagonal: bool,
    ) -> None:
        d = len(centre)
        self.dtype = centre.dtype
        self._centre, self._mean, self._diagonal = centre.unsqueeze(-1), mean, diagonal
        # The products y[i] * y[(i - lag) % d] reach every pair, and take a single multiplication.
        self._lags = 1 if diagonal else d // 2 + 1
        if diagonal:
            linear, quadratic = precision * mean, precision
        else:
            lag = torch.arange(self._lags - 1, -1, -1, device=x.device).repeat_interleave(d)
            self._i = torch.arange(d, device=x.device).repeat(self._lags)
            self._j = (self._i - lag) % d
            linear = (precision @ mean.unsqueeze(-1)).squeeze(-1)
            # Off the diagonal a product stands for two, unless its lag lists it twice.
            quadratic = precision[..., self._i, self._j] * (1 + (2 * lag % d != 0))
        constant = base - 0.5 * (linear * mean).sum(-1)
        coefficients = torch.cat([linear, constant.unsqueeze(-1), -0.5 * quadratic], -1)
        self._coefficients = coefficients.flatten(0, -2).to(self.dtype)
        self._sums = torch.zeros_like(self._coefficients, dtype=torch.float64)
        self.rows = chunk_rows(centre, sum(self._coefficients.shape), at_least=256)
        self._buffer = centre.new_empty(0, 0)

    def load(self, chunk: Tensor) -> None:
        n, d = chunk.shape
        # The features follow a copy of the end of y, so that each lag is a window on one buffer.
        wrap = self._lags - 1
        if self._buffer.shape[1] != n:
            self._buffer = self._centre.new_empty(wrap + self._coefficients.shape[1], n)
            self._features = self._buffer[wrap:]
            self._features[d] = 1
        y = torch.sub(chunk.mT, self._centre, out=self._features[:d])
        self._buffer[:wrap] = y[d - wrap :]
        lagged = self._buffer.as_strided((self._lags, d, n), (n, n, 1))
        torch.mul(lagged, y, out=self._features[d + 1 :].view_as(lagged))

    def scores(self) -> Tensor:
        return (self._coefficients @ self._features).unflatten(0, self._mean.shape[:-1])

    def add(self, r: Tensor) -> None:
        self._sums += r.flatten(0, -2) @ self._features.mT

    def totals(self) -> tuple[Tensor, Tensor, Tensor]:
        d = len(self._centre)
        sums = self._sums.unflatten(0, self._mean.shape[:-1])
        mass, first, second = sums[..., d].clone(), sums[..., :d], sums[..., d + 1 :]
        if not self._diagonal:
            products, second = second, sums.new_empty(*first.shape, d)
            second[..., self._i, self._j] = products
            second[..., self._j, self._i] = products
        return mass, *move_origin(mass, first, second, -self._mean, self._diagonal)
