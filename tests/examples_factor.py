"""Factor analysers for the tests that every family goes through."""

from functools import partial

import torch

from admix.models import Mixture
from admix.models.factor import FactorAnalyzer


def factor_mixture(k=2, d=6, q=2, separation=8.0, **options):
    generator = torch.Generator().manual_seed(3)
    family = FactorAnalyzer(k, d, q, **options).double()
    with torch.no_grad():
        family.loc.normal_(generator=generator).mul_(separation)
        family.loadings.normal_(generator=generator)
        family.log_noise.uniform_(-1.0, 0.0, generator=generator)
    weights = torch.arange(2.0, k + 2).double()
    return Mixture(family, weights / weights.sum())


EXAMPLES = {
    "factor": factor_mixture,
    "factor-shared": partial(factor_mixture, k=3, shared_loadings=True, shared_noise=True),
}
