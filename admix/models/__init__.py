"""Mixtures and their component families, as `nn.Module`s."""

from admix.models.assignment import register_regularizer
from admix.models.bayesian import BayesianGaussian
from admix.models.exponential_families import (
    Bernoulli,
    Binomial,
    Categorical,
    Exponential,
    Gamma,
    LogNormal,
    Multinomial,
    Poisson,
    Rayleigh,
)
from admix.models.factor import FactorAnalyzer
from admix.models.family import Family
from admix.models.gaussian import Gaussian
from admix.models.mixture import Mixture
from admix.models.product import Product
from admix.models.registry import register
from admix.models.regression import BinomialRegression, GaussianRegression, PoissonRegression
from admix.models.skew import SkewNormal, SkewT
from admix.models.student_t import StudentT

__all__ = [
    "BayesianGaussian",
    "Bernoulli",
    "Binomial",
    "BinomialRegression",
    "Categorical",
    "Exponential",
    "FactorAnalyzer",
    "Family",
    "Gamma",
    "Gaussian",
    "GaussianRegression",
    "LogNormal",
    "Mixture",
    "Multinomial",
    "Poisson",
    "PoissonRegression",
    "Product",
    "Rayleigh",
    "SkewNormal",
    "SkewT",
    "StudentT",
    "register",
    "register_regularizer",
]
