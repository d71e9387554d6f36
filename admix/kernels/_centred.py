"""Distances and moments from each component's own offsets, which cannot cancel."""

import torch
from torch import Tensor

from admix.kernels._density import chunk_rows, offsets


def move_origin(
    mass: Tensor, first: Tensor, second: Tensor, shift: Tensor, diagonal: bool
) -> tuple[Tensor, Tensor]:
    """From sums of ``r y`` and ``r y y'`` to those of ``y + shift``."""
    moved = first + mass.unsqueeze(-1) * shift
    if diagonal:
        return moved, second + shift * (first + moved)
    second = second + shift.unsqueeze(-1) * (first + moved).unsqueeze(-2)
    return moved, 0.5 * (second + second.mT)


class CentredSums:
    """Float64 sums about ``loc``, fed one chunk at a time. Chunks have their rows last."""

    def __init__(self, x: Tensor, loc: Tensor, diagonal: bool) -> None:
        d = loc.shape[-1]
        self.dtype = x.dtype
        # With fewer rows than this, a chunk would spend its time reading the parameters.
        self.rows = chunk_rows(x, loc.numel(), at_least=16 if diagonal else min(max(16, d), 256))
        self._diagonal = diagonal
        self._centre = loc.to(x.dtype)
        self._shift = self._centre.double() - loc.double()
        self._mass = self._shift.new_zeros(loc.shape[:-1])
        self._first = torch.zeros_like(self._shift)
        self._second = self._shift.new_zeros(loc.shape if diagonal else (*loc.shape, d))

    def load(self, chunk: Tensor) -> None:
        self._offset = offsets(chunk, self._centre)

    def add(self, r: Tensor) -> None:
        """Add the loaded chunk, weighted by ``r`` of ``(..., k, n)``."""
        weighted = self._offset * r.unsqueeze(-2)
        self._mass += r.sum(-1)
        self._first += weighted.sum(-1)
        if self._diagonal:
            self._second += weighted.mul_(self._offset).sum(-1)
        else:
            self._second += weighted @ self._offset.mT

    def totals(self) -> tuple[Tensor, Tensor, Tensor]:
        """The sums of ``r``, ``r (x - loc)`` and its outer product."""
        about_loc = move_origin(self._mass, self._first, self._second, self._shift, self._diagonal)
        return self._mass, *about_loc


class CentredPass(CentredSums):
    """Also scores the loaded chunk. ``inverse`` whitens, and ``base`` is ``(..., k)``."""

    def __init__(
        self, x: Tensor, loc: Tensor, inverse: Tensor, base: Tensor, diagonal: bool
    ) -> None:
        super().__init__(x, loc, diagonal)
        self._inverse = inverse.to(x.dtype).contiguous()
        self._base = base.to(x.dtype).unsqueeze(-1)

    def scores(self) -> Tensor:
        """``base - mahalanobis**2 / 2`` as ``(..., k, n)``."""
        if self._diagonal:
            white = self._offset * self._inverse.unsqueeze(-1)
        else:
            white = self._inverse @ self._offset
        return torch.sub(self._base, white.square_().sum(-2), alpha=0.5)
