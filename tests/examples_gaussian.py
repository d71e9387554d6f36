"""Gaussian mixtures with known parameters."""

from functools import partial

import torch

from admix import Mixture


def gaussian(covariance_type="full", **options):
    root = torch.randn(3, 3, 3, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    loc = [[-8.0, 0.0, 2.0], [0.0, 7.0, -3.0], [8.0, -2.0, 4.0]]
    covariance = root @ root.mT / 3 + 0.3 * torch.eye(3)
    return Mixture.gaussian(
        [0.2, 0.5, 0.3], loc, covariance, covariance_type=covariance_type, **options
    )


EXAMPLES = {
    "gaussian": gaussian,
    "gaussian-root": partial(gaussian, parameterization="root"),
    **{f"gaussian-{name}": partial(gaussian, name) for name in ("tied", "diag", "VEV", "EVE")},
}
