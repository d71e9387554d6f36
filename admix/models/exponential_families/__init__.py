"""Families for counts, categories and positive measurements."""

from admix.models.exponential_families.bernoulli import Bernoulli
from admix.models.exponential_families.binomial import Binomial
from admix.models.exponential_families.categorical import Categorical
from admix.models.exponential_families.exponential import Exponential
from admix.models.exponential_families.gamma import Gamma
from admix.models.exponential_families.log_normal import LogNormal
from admix.models.exponential_families.multinomial import Multinomial
from admix.models.exponential_families.poisson import Poisson
from admix.models.exponential_families.rayleigh import Rayleigh

__all__ = [
    "Bernoulli",
    "Binomial",
    "Categorical",
    "Exponential",
    "Gamma",
    "LogNormal",
    "Multinomial",
    "Poisson",
    "Rayleigh",
]
