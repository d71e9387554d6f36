"""First partitions of a sample."""

from torch import Tensor


def standardize(x: Tensor, weight: Tensor) -> Tensor:
    """Columns with weighted mean 0 and variance 1, in float64. Gaps and constant columns become 0."""
    x = x.double()
    share = weight[:, None] * ~x.isnan()
    share = share / share.sum(0).clamp_min(1e-300)
    shifted = x - x.nanmedian(0).values
    centered = (shifted - (share * shifted.nan_to_num()).sum(0)).nan_to_num()
    return centered / (share * centered.square()).sum(0).sqrt().clamp_min(1e-300)
