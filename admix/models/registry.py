"""The built-in families by name, imported when first used."""

from importlib import import_module

from admix.errors import InputError
from admix.models.family import Family

_FAMILIES = {
    "gaussian": "gaussian:Gaussian",
    "factor": "factor:FactorAnalyzer",
    "t": "student_t:StudentT",
    "skew-normal": "skew:SkewNormal",
    "skew-t": "skew:SkewT",
    "poisson": "exponential_families.poisson:Poisson",
    "exponential": "exponential_families.exponential:Exponential",
    "gamma": "exponential_families.gamma:Gamma",
    "bernoulli": "exponential_families.bernoulli:Bernoulli",
    "binomial": "exponential_families.binomial:Binomial",
    "categorical": "exponential_families.categorical:Categorical",
    "multinomial": "exponential_families.multinomial:Multinomial",
    "rayleigh": "exponential_families.rayleigh:Rayleigh",
    "log-normal": "exponential_families.log_normal:LogNormal",
    "product": "product:Product",
}

FAMILY_NAMES = tuple(_FAMILIES)


def family_class(name: str) -> type[Family]:
    """The class of a built-in family."""
    key = {"lognormal": "log-normal", "normal": "gaussian"}.get(name, name).replace("_", "-")
    if key not in _FAMILIES:
        raise InputError(f"Unknown family {name!r}. Use one of {', '.join(FAMILY_NAMES)}.")
    module, _, member = _FAMILIES[key].partition(":")
    found: type[Family] = getattr(import_module(f"admix.models.{module}"), member)
    return found
