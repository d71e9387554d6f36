"""Distances and moments as matrix products with all components stacked, for many features.

Rows are ``(1, y)``, with ``y`` a row less one common centre, so it cancels as `QuadraticPass` does.
The triangles are covered in bands of features, which saves up to half of the arithmetic.
"""

from itertools import pairwise

import torch
from torch import Tensor

from admix.kernels._centred import move_origin
from admix.kernels._density import chunk_rows

_LEAST_BAND, _MOST_BANDS = 8, 6
_SPARSE_SHARE = 0.4


class StackedPass:
    """A faster stand-in for ``CentredPass`` with full covariances."""

    def __init__(self, centre: Tensor, mean: Tensor, inverse: Tensor, base: Tensor) -> None:
        d = len(centre)
        self.dtype = centre.dtype
        self._centre, self._mean = centre, mean
        self._base = base.to(self.dtype).reshape(-1, 1)
        inverse = inverse.expand(*mean.shape, d).flatten(0, -3)
        affine = torch.cat([-inverse @ mean.reshape(-1, d, 1), inverse], -1).transpose(0, 1)
        count = min(max(d // _LEAST_BAND, 1), _MOST_BANDS)
        edges = [d * band // count for band in range(count + 1)]
        self._bands = list(pairwise(edges))
        self._whiten = [
            affine[begin:end, :, : end + 1].flatten(0, 1).to(self.dtype)
            for begin, end in self._bands
        ]
        self._sums = torch.zeros_like(affine, memory_format=torch.contiguous_format)
        self._mass = self._sums.new_zeros(len(inverse))
        self.rows = chunk_rows(centre, len(self._whiten[-1]), at_least=256)
        self._y = centre.new_empty(0, 0)

    def load(self, chunk: Tensor) -> None:
        n, d = chunk.shape
        if len(self._y) != n:
            self._y = self._centre.new_ones(n, 1 + d)
            widest = max(end - begin for begin, end in self._bands)
            self._buffer = self._centre.new_empty(widest, len(self._mass), n)
        torch.sub(chunk, self._centre, out=self._y[:, 1:])

    def scores(self) -> Tensor:
        scores = self._base
        for (begin, end), whiten in zip(self._bands, self._whiten, strict=True):
            white = self._buffer[: end - begin]
            torch.mm(whiten, self._y[:, : end + 1].mT, out=white.flatten(0, 1))
            scores = torch.sub(scores, white.square_().sum(0), alpha=0.5)
        return scores.unflatten(0, self._mean.shape[:-1])

    def add(self, r: Tensor) -> None:
        r = r.flatten(0, -2)
        self._mass += r.sum(-1)
        # Counting would make a GPU wait.
        if r.is_cpu and r[:, ::16].count_nonzero() < _SPARSE_SHARE * r.numel() / 16:
            self._add_listed(r)
        else:
            self._add_all(r)

    def _add_all(self, r: Tensor) -> None:
        features = self._y[:, 1:].mT.contiguous()
        for begin, end in self._bands:
            weighted = torch.mul(features[begin:end, None], r, out=self._buffer[: end - begin])
            self._sums[begin:end, :, : end + 1] += weighted @ self._y[:, : end + 1]

    def _add_listed(self, r: Tensor) -> None:
        """Each component reads only the rows that it has a share in."""
        products = []
        for shares in r:
            rows = shares.nonzero()[:, 0]
            own = self._y.index_select(0, rows).mul_(shares[rows, None].sqrt_())
            products.append(own.mT @ own)
        self._sums += torch.stack(products, 1)[1:]

    def totals(self) -> tuple[Tensor, Tensor, Tensor]:
        shape = self._mean.shape[:-1]
        mass, sums = self._mass.reshape(shape), self._sums.transpose(0, 1).unflatten(0, shape)
        first, lower = sums[..., 0], sums[..., 1:].tril()
        second = lower + lower.tril(-1).mT
        return mass, *move_origin(mass, first, second, -self._mean, diagonal=False)
