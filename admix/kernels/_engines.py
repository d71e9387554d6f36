"""Which form of the tensor pass suits a problem."""

import torch
from torch import Tensor

from admix.kernels._centred import CentredPass
from admix.kernels._density import inverse_scale
from admix.kernels._quadratic import QuadraticPass
from admix.kernels._stacked import StackedPass

# How large the terms of a squared distance may be. Its error is at most this times eps.
_MAX_CANCELLATION = {torch.float32: 3e2, torch.float64: 1e7}
_MIN_OFFSETS = 2**17  # for fewer values of x - loc, the set-up costs more than it saves


def choose_engine(
    x: Tensor, loc: Tensor, scale: Tensor, base: Tensor, *, diagonal: bool, hard: bool
) -> CentredPass | QuadraticPass | StackedPass:
    """One of the passes about a common centre, in float64 if float32 would cancel, where safe."""
    inverse = inverse_scale(scale, diagonal)
    # A common centre would break ties at random, and k-means gives no scale to judge them by.
    if hard or x.is_meta or len(x) * loc.numel() < _MIN_OFFSETS:
        return CentredPass(x, loc, inverse, base, diagonal)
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
    dtype = x.dtype if cancellation <= _MAX_CANCELLATION[x.dtype] else torch.float64
    if not cancellation <= _MAX_CANCELLATION[dtype]:
        return CentredPass(x, loc, inverse, base, diagonal)
    if diagonal or len(centre) <= min(max(3 * terms.numel(), 14), 100):
        return QuadraticPass(centre.to(dtype), mean, precision, base, diagonal)
    return StackedPass(centre.to(dtype), mean, inverse, base)
