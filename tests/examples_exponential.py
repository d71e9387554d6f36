"""Small, well-separated mixtures of the exponential families, for the tests of all families."""

from admix.models import exponential_families as families
from admix.models.gaussian import Gaussian
from admix.models.mixture import Mixture
from admix.models.product import Product

TWO, THREE = [0.4, 0.6], [0.3, 0.45, 0.25]


def poisson():
    rate = [[1.0, 20.0, 5.0], [12.0, 3.0, 0.5], [30.0, 35.0, 14.0]]
    return Mixture(families.Poisson.from_parameters(rate), THREE)


def exponential():
    rate = [[0.1, 20.0, 0.2, 8.0], [10.0, 0.2, 15.0, 0.1]]
    return Mixture(families.Exponential.from_parameters(rate), TWO)


def gamma():
    concentration, rate = [[4.0, 30.0], [25.0, 3.0]], [[4.0, 3.0], [2.0, 2.5]]
    return Mixture(families.Gamma.from_parameters(concentration, rate), TWO)


def bernoulli():
    probs = [[0.9, 0.85, 0.9, 0.1, 0.15, 0.1, 0.8, 0.1], [0.1, 0.1, 0.2, 0.9, 0.9, 0.85, 0.1, 0.9]]
    return Mixture(families.Bernoulli.from_parameters(probs), TWO)


def binomial():
    probs = [[0.1, 0.8, 0.3], [0.7, 0.2, 0.8]]
    return Mixture(families.Binomial.from_parameters(probs, [10, 20, 6]), TWO)


def categorical():
    probs = [
        [[0.85, 0.1, 0.05], [0.05, 0.15, 0.8]],
        [[0.9, 0.1], [0.1, 0.9]],
        [[0.05, 0.05, 0.5, 0.4], [0.6, 0.3, 0.05, 0.05]],
        [[0.05, 0.9, 0.05], [0.5, 0.05, 0.45]],
        [[0.1, 0.9], [0.9, 0.1]],
    ]
    return Mixture(families.Categorical.from_parameters(probs), TWO)


def multinomial():
    probs = [[0.5, 0.3, 0.1, 0.05, 0.05], [0.05, 0.1, 0.15, 0.3, 0.4]]
    return Mixture(families.Multinomial.from_parameters(probs, 25), TWO)


def rayleigh():
    scale = [[0.5, 9.0, 1.0], [6.0, 0.8, 12.0]]
    return Mixture(families.Rayleigh.from_parameters(scale), TWO)


def log_normal():
    loc, scale = [[0.0, 2.0], [2.0, -0.5]], [[0.3, 0.4], [0.25, 0.5]]
    return Mixture(families.LogNormal.from_parameters(loc, scale), TWO)


def product():
    covariance = [[[1.0, 0.5], [0.5, 1.0]], [[0.6, -0.2], [-0.2, 1.2]]]
    parts = [
        (Gaussian.from_parameters([[0.0, 0.0], [5.0, -4.0]], covariance), [3, 0]),
        (families.Poisson.from_parameters([2.0, 11.0]), [1]),
        (families.Categorical.from_parameters([[[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]]]), [2]),
    ]
    return Mixture(Product.from_parameters(parts), TWO)


EXAMPLES = {
    "poisson": poisson,
    "exponential": exponential,
    "gamma": gamma,
    "bernoulli": bernoulli,
    "binomial": binomial,
    "categorical": categorical,
    "multinomial": multinomial,
    "rayleigh": rayleigh,
    "log-normal": log_normal,
    "product": product,
}
