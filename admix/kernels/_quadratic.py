"""Distances and moments as two matrix products on the quadratic features ``(y, 1, y y')``.

Here ``y`` is a row less one centre common to all components. That saves forming each component's
offsets, but cancels when clusters are tight and far apart, so `choose_engine` checks first.
"""

import torch
from torch import Tensor

from admix.kernels._centred import move_origin
from admix.kernels._density import chunk_rows


class QuadraticPass:
    """A faster stand-in for ``CentredPass``, for few features or many components."""

    def __init__(
        self,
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
            lag = torch.arange(self._lags - 1, -1, -1, device=centre.device)
            lag = lag.repeat_interleave(d, output_size=self._lags * d)
            self._i = torch.arange(d, device=centre.device).repeat(self._lags)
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
